"""Find the row of a coefficient table for one label, or say why it has none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from stormgrid.errors import InputError, listing, suggestion, warn
from stormgrid.io.names import normalise_name, whole_if_possible
from stormgrid.landuse.clues import Clues
from stormgrid.landuse.legend import CLUSTER, Label, Legend
from stormgrid.landuse.stored_rows import StoredRow, StoredRows
from stormgrid.loads.cells import plain_code
from stormgrid.loads.coefficients import BUILT_IN, Coefficients, load_coefficients
from stormgrid.loads.legends import LEGENDS, NLCD, Reading, identify, known_legend, likeness

BY_CODE = "code"
MISSING = "missing"
NO_CLUES = Clues()
_VAGUE_WORDS = {"", "and", "or", "land", "open", "area", "areas"}
Classes = Mapping[Any, Any]  # a label, to the name or code of a row


@dataclass(frozen=True)
class Join:
    """All that decides a label's row."""

    table: Coefficients
    chosen: dict[str, int]
    stored: StoredRows
    names: dict[Label, str]
    reading: Reading | None  # None where the table's codes are the user's, and so the map's

    @classmethod
    def of(
        cls,
        legend: Legend,
        table: Coefficients,
        classes: Classes | None = None,
        names: Sequence[str] | None = None,
        stored: StoredRows | None = None,
        *,
        clues: Clues = NO_CLUES,
        stated: str | None = None,
    ) -> "Join":
        chosen, stored = chosen_rows(table, classes or {}), stored or {}
        named = dict(clues.names)
        for label, name in zip(legend.labels, names or (), strict=False):
            if isinstance(label, int) and name not in ("", f"class_{label}"):
                named[label] = name
        given = {k: row.name for k, row in stored.items() if isinstance(k, int)}
        given |= {int(k): table.names[row] for k, row in chosen.items() if k.isdecimal()}
        codes = [label for label in legend.labels if isinstance(label, int)]
        own_names = {code: name for code, name in named.items() if code not in stored}
        reading = identify(codes, replace(clues, names=own_names), given, stated)
        if table.name not in BUILT_IN:
            applies = stated is not None and _has_nlcd_rows(table)
        else:  # a table with no codes takes no map on the strength of its numbers alone
            applies = table.standard_legend or stated is not None or reading.is_by_names
        return cls(table, chosen, stored, dict(named.items()), reading if applies else None)

    def match(self, label: Label) -> tuple[int | None, str] | None:
        """The label's row and how it was found; None if it has none."""
        table, name = self.table, self.names.get(label, "")
        if (key := chosen_key(label, self.chosen)) is not None:
            return self.chosen[key], "classes"
        if label in self.stored:
            if (row := _carried_row(label, self.stored[label], table)) is not None:
                return row, "stored row"
        elif label in table.missing_codes or name == MISSING:
            return None, BY_CODE
        elif self.reading and isinstance(label, int):
            if found := self._through_legend(label, self.reading):
                return found
        elif table.standard_legend and (row := row_by_code(label, table)) is not None:
            return row, BY_CODE
        text = label if isinstance(label, str) else name
        if text and (row := row_by_name(text, table)) is not None:
            return row, "name"
        if self.reading and (legend := self.reading.legend) and self.reading.is_stated:
            alike = (code for code, known in legend.names.items() if likeness(text, known) == 1)
            return next((self._through_legend(code, self.reading) for code in alike), None)
        return None

    def _through_legend(self, code: int, reading: Reading) -> tuple[int | None, str] | None:
        legend = reading.legend or known_legend(NLCD)
        is_own_code = legend.key == NLCD and self.table.standard_legend
        how = BY_CODE if is_own_code else f"legend {legend.key}"
        if reading.legend and code in legend.missing:
            return None, how
        name = reading.row_of(code)
        row = None if name is None else _row_for_nlcd(name, self.table)
        return None if row is None else (row, how)


def _row_for_nlcd(name: str, table: Coefficients) -> int | None:
    nlcd = known_legend(NLCD)
    if table.name in nlcd.onto:
        return row_by_name(nlcd.onto[table.name][name], table)
    row = row_by_name(name, table)
    code = next(code for code, each in nlcd.rows.items() if each == name)
    return row_by_code(code, table) if row is None else row


def _has_nlcd_rows(table: Coefficients) -> bool:
    """Whether nearly all NLCD's rows are there. Ice may be absent; NLCD 1992 shares only 12."""
    rows = known_legend(NLCD).rows.values()
    return sum(_row_for_nlcd(row, table) is not None for row in rows) > 12


def label_key(value: Any) -> str:
    return plain_code(" ".join(str(whole_if_possible(value)).split()))


def row_by_code(value: Any, table: Coefficients) -> int | None:
    key = label_key(value)
    return table.codes.index(key) if key and key in table.codes else None


def row_by_name(value: Any, table: Coefficients) -> int | None:
    key = normalise_name(value)
    rows = [row for row, name in enumerate(table.names) if name and normalise_name(name) == key]
    if len(rows) > 1:
        raise InputError(
            f"The table {table.name} has {len(rows)} rows named {value!r}. "
            "Rename one, or map the label to a code under [land_use.classes]."
        )
    return rows[0] if rows else None


def find_row(table: Coefficients, target: Any, subject: str) -> int:
    row = row_by_code(target, table)
    row = row_by_name(target, table) if row is None else row
    if row is None:
        if label_key(target).isdecimal():  # a number that is spelled alike is no likelier
            hint = f"The rows are {listing(map(table.row_name, range(len(table.codes))), most=30)}."
        else:
            hint = suggestion(str(target), filter(None, table.names))
        raise InputError(f"{subject} {target!r}, which is no row of the table {table.name}. {hint}")
    return row


def chosen_rows(table: Coefficients, classes: Classes) -> dict[str, int]:
    return {
        label_key(k): find_row(table, row, f"`classes` maps {k!r} to") for k, row in classes.items()
    }


def chosen_key(label: Label, chosen: Mapping[str, Any]) -> str | None:
    """The key under which a label was given a row. A cluster may go by its number alone."""
    spellings = label_key(label), str(label).removeprefix(f"{CLUSTER} ")
    return next((key for key in spellings if key in chosen), None)


def _carried_row(label: Label, stored: StoredRow, table: Coefficients) -> int | None:
    """The row that stands for one which may be of another table."""
    nlcd = load_coefficients("nlcd")
    in_nlcd = row_by_name(stored.name, nlcd)
    code = stored.code or ("" if in_nlcd is None else nlcd.codes[in_nlcd])
    by_code = row_by_code(code or label, table) if table.standard_legend else None
    name_there = "" if by_code is None else table.names[by_code]
    if stored.name and normalise_name(name_there) == normalise_name(stored.name):
        return by_code  # also where several rows have that name
    if stored.name and (row := row_by_name(stored.name, table)) is not None:
        return row
    if by_code is None or _share_a_word(stored.name, name_there):
        return by_code
    if not code:
        return None
    if not stored.name or not name_there:
        return by_code
    if in_nlcd is None:
        return None
    warn(
        f"The label {label!r} was NLCD's {stored.name!r}, and takes the row with its code, "
        f"{name_there!r}. If that is another land use, map it under [land_use.classes]."
    )
    return by_code


def _share_a_word(first: str, second: str) -> bool:
    first_words, second_words = (set(normalise_name(n).split("_")) for n in (first, second))
    return bool(first_words & second_words - _VAGUE_WORDS)


def _why_not_by_number(labels: list[Label], join: Join) -> str:
    reading = join.reading
    settle = f" If it is in a published legend, set `legend` to it: {listing(LEGENDS)}."
    if reading is None:
        never = " Its numbers are no standard legend, so a bare number is never joined to it."
        return "" if join.table.standard_legend else never + settle
    if reading.legend is None:
        return f" {reading.remark} So no code is joined by its number.{settle}"
    legend = reading.legend
    if disputed := [code for code in labels if isinstance(code, int) and reading.disputes(code)]:
        return f" In {legend.title}, {disputed[0]} is {legend.names[disputed[0]]!r}."
    return f" The map was read as {legend.title}.{'' if reading.is_stated else settle}"


def unmatched_error(labels: list[Label], join: Join) -> InputError:
    table, stored = join.table, join.stored
    rows = [table.row_name(row) for row in range(len(table.codes))]
    first, why, nodata_hint = labels[0], "", ""
    if first in stored:
        meant = stored[first].name or stored[first].code
        why = f" Where it comes from, {first!r} stood for the row {meant!r}."
    elif isinstance(first, int):
        nodata_hint = " If a value means no data, set `nodata`."
        why = _why_not_by_number(labels, join)
    if named := [f"{label} is {join.names[label]!r}" for label in labels if label in join.names]:
        why = f" In the map, {', '.join(named[:30])}.{why}"
    return InputError(
        f"The land-use classes {listing(labels, most=30)} have no row in the coefficient table "
        f'{table.name}.{why} Map each under [land_use.classes], such as "{first}" = "{rows[0]}", '
        f"or pass `classes` in Python.{nodata_hint} The rows are {listing(rows, most=20)}."
    )
