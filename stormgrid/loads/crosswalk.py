"""Which label becomes which row of the coefficient table."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stormgrid.errors import InputError, listing, suggestion, warn
from stormgrid.io.names import normalise_name, whole_if_possible
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.legend import CLUSTER, Label, Legend
from stormgrid.landuse.stored_rows import StoredRow, StoredRows, with_stored_rows
from stormgrid.loads.coefficients import Coefficients, load_coefficients, plain_code

_BY_CODE = "code"
_VAGUE_WORDS = {"", "and", "or", "land", "open", "area", "areas"}

Classes = Mapping[Any, Any]  # a label, to the name or code of a row


@dataclass(frozen=True)
class Crosswalk:
    table: Coefficients
    legend: Legend
    rows: tuple[int | None, ...]  # per class; None for a code that the table calls missing
    matched_by: tuple[str, ...]
    added: dict[str, int] = field(default_factory=dict)  # by the names that they were added under
    n_mapped: int | None = None  # how many classes there were before scenarios added theirs

    @property
    def row_names(self) -> list[str]:
        return ["missing" if row is None else self.table.row_name(row) for row in self.rows]

    @property
    def used_rows(self) -> list[int]:
        return [row for row in self.rows if row is not None]

    @property
    def stored_rows(self) -> StoredRows:
        """What a map keeps, so that its labels mean the same when it is used again."""
        pairs = zip(self.legend.labels, self.rows, strict=True)
        return {label: stored_row(self.table, row) for label, row in pairs if row is not None}

    @property
    def variable(self) -> Variable:
        """The `land_use` variable of a map of these classes."""
        return with_stored_rows(self.legend.layer(self.row_names), self.stored_rows)

    def per_class(self, column: np.ndarray) -> np.ndarray:
        """A table's last axis in class order, with one more entry, NaN, for gaps."""
        padded = np.concatenate([column, np.full((*column.shape[:-1], 1), np.nan)], axis=-1)
        return padded[..., [-1 if row is None else row for row in (*self.rows, None)]]

    @property
    def row_indices(self) -> np.ndarray:
        """Each class's row, and then the gap's. Gaps point past the table's last row."""
        return np.array(
            [len(self.table.codes) if r is None else r for r in (*self.rows, None)], np.uint16
        )

    @property
    def renumbered_rows(self) -> StoredRows:
        """The stored rows of the labels that are not simply their row's code."""
        by_code = zip(self.legend.labels, self.matched_by, strict=True)
        own_codes = {label for label, how in by_code if how == _BY_CODE}
        return {label: row for label, row in self.stored_rows.items() if label not in own_codes}

    def without_scenario_rows(self) -> "Crosswalk":
        """Just the classes that the map holds before any scenario. They come first."""
        kept = slice(self.n_mapped)
        legend = Legend(self.legend.labels[kept])
        return Crosswalk(self.table, legend, self.rows[kept], self.matched_by[kept])

    def with_scenario_rows(self, rows: Iterable[int]) -> "Crosswalk":
        """With a new class for each of these rows that no class has yet."""
        extended = self
        for row in dict.fromkeys(rows):
            if row not in extended.rows:
                extended = extended.with_class(self.table.row_name(row), row)
        return replace(extended, n_mapped=len(self.rows))

    def with_class(self, name: str, row: int) -> "Crosswalk":
        legend = self.legend.extended(name, name if name.isdecimal() else self.table.codes[row])
        return Crosswalk(
            self.table,
            legend,
            (*self.rows, row),
            (*self.matched_by, "added"),
            self.added | {_key(name): len(self.rows)},
        )

    def classes_named(self, name: Any) -> list[int]:
        """The class with this label, or else all that were joined to a row of this name or code."""
        key = _key(name)
        own = [at for at, label in enumerate(self.legend.labels) if _key(label) == key]
        by_name = [
            at
            for at, row in enumerate(self.row_names)
            if normalise_name(row) == normalise_name(name)
        ]
        codes = [None if row is None else self.table.codes[row] for row in self.rows]
        by_code = [
            at for at, code in enumerate(codes) if code == key and self.table.standard_legend
        ]
        return own or ([self.added[key]] if key in self.added else by_name or by_code)

    def records(self) -> list[dict[str, Any]]:
        runoff = self.per_class(self.table.runoff_coefficient)
        return [
            {
                "label": self.legend.labels[at],
                "code": int(code),
                "row": self.row_names[at],
                "row_code": None if row is None else self.table.codes[row] or None,
                "matched_by": self.matched_by[at],
                "runoff_coefficient": None if np.isnan(runoff[at]) else round(float(runoff[at]), 6),
            }
            for at, (code, row) in enumerate(zip(self.legend.codes, self.rows, strict=True))
        ]

    def warn_of_doubts(self) -> None:
        table = self.table
        if table.caveat:
            warn(table.caveat)
        used = sorted({row for row in self.used_rows if table.runoff_coefficient[row]})
        for pollutant, values in zip(table.pollutants, table.concentration_mg_l, strict=True):
            if blank := [table.row_name(row) for row in used if np.isnan(values[row])]:
                warn(
                    f"The table has no {pollutant} for {listing(blank)}. That load is unknown "
                    "there, and so is the total of each watershed that holds such land."
                )


def make_crosswalk(
    legend: Legend,
    table: Coefficients,
    classes: Classes | None = None,
    names: Sequence[str] | None = None,
    stored: StoredRows | None = None,
) -> Crosswalk:
    """Match by `classes`, then by the rows that were `stored`, then by code, then by name."""
    chosen, stored = _chosen_rows(table, classes or {}), stored or {}
    found = [
        _match(label, name, stored.get(label), table, chosen)
        for label, name in zip(legend.labels, names or [""] * len(legend), strict=True)
    ]
    if unmatched := [label for label, match in zip(legend.labels, found, strict=True) if not match]:
        raise _unmatched_error(unmatched, table, stored)
    rows, matched_by = zip(*filter(None, found), strict=True)
    return Crosswalk(table, legend, rows, matched_by)


def missing_codes(
    table: Coefficients, classes: Classes | None, stored: StoredRows | None = None
) -> tuple[int, ...]:
    """Codes that the table's legend keeps for "no data", unless the user gave them a row."""
    given = {*_chosen_rows(table, classes or {}), *map(str, stored or ())}
    return tuple(code for code in table.missing_codes if str(code) not in given)


def missing_codes_of_likely_legend(labels: Sequence[Label]) -> tuple[int, ...]:
    """For when no table is named: NLCD's code for "no data", if the other labels are all NLCD's."""
    nlcd = load_coefficients("nlcd")
    others = [str(label) for label in labels if label not in nlcd.missing_codes]
    is_nlcd = len(others) > 1 and set(others) <= set(nlcd.codes)
    return tuple(code for code in nlcd.missing_codes if is_nlcd and code in labels)


def stored_row(table: Coefficients, row: int) -> StoredRow:
    """A code that is of no standard legend means nothing to another table, so it is not kept."""
    return StoredRow(table.names[row], table.codes[row] if table.standard_legend else "")


def chosen_for(legend: Legend, classes: Classes) -> dict[Label, Any]:
    """What `classes` gives each of the legend's labels that it names."""
    by_key = {_key(label): row for label, row in classes.items()}
    keys = {label: _chosen_key(label, by_key) for label in legend.labels}
    return {label: by_key[key] for label, key in keys.items() if key is not None}


def rows_given(legend: Legend, classes: Classes, table: Coefficients | None) -> StoredRows:
    """The rows that `classes` gives the labels. With no table, they are kept as written."""
    rows = {}
    for label, given in chosen_for(legend, classes).items():
        if table:
            rows[label] = stored_row(table, find_row(table, given, f"`classes` maps {label!r} to"))
        elif _key(given).isdecimal():
            rows[label] = StoredRow("", _key(given))
        else:
            rows[label] = StoredRow(str(given), "")
    return rows


def unused_classes(crosswalk: Crosswalk, classes: Classes) -> list[Any]:
    """The labels of `classes` that are no class of the crosswalk."""
    keys = {_key(label): label for label in classes}
    used = {_chosen_key(label, keys) for label in crosswalk.legend.labels} | crosswalk.added.keys()
    return [label for key, label in keys.items() if key not in used]


def joinable_codes(
    table: Coefficients, classes: Classes | None, stored: StoredRows | None = None
) -> Legend:
    """Every number that has a row: the legend for a map whose pixels cannot be looked at yet."""
    keys = {*_chosen_rows(table, classes or {}), *map(str, [*table.missing_codes, *(stored or ())])}
    keys |= set(table.codes) if table.standard_legend else set()
    codes = sorted(int(key) for key in keys if key.removeprefix("-").isdecimal())
    if not codes:
        raise InputError(
            f"The land use is bare numbers, which the table {table.name} cannot be joined to. "
            f"Map each to a row, such as `classes={{1: {table.row_name(0)!r}}}`."
        )
    return Legend(tuple(codes))


def _key(value: Any) -> str:
    return plain_code(" ".join(str(whole_if_possible(value)).split()))


def _by_code(value: Any, table: Coefficients) -> int | None:
    return table.codes.index(_key(value)) if _key(value) and _key(value) in table.codes else None


def _by_name(value: Any, table: Coefficients) -> int | None:
    rows = [
        row
        for row, name in enumerate(table.names)
        if name and normalise_name(name) == normalise_name(value)
    ]
    if len(rows) > 1:
        raise InputError(
            f"The table {table.name} has {len(rows)} rows named {value!r}. "
            "Rename one, or map the label to a code under [land_use.classes]."
        )
    return rows[0] if rows else None


def find_row(table: Coefficients, target: Any, subject: str) -> int:
    row = _by_code(target, table)
    row = _by_name(target, table) if row is None else row
    if row is None:
        known = table.codes if _key(target).isdecimal() else table.names
        raise InputError(
            f"{subject} {target!r}, which is no row of the table {table.name}. "
            f"{suggestion(str(target), filter(None, known))}"
        )
    return row


def _chosen_rows(table: Coefficients, classes: Classes) -> dict[str, int]:
    return {_key(k): find_row(table, row, f"`classes` maps {k!r} to") for k, row in classes.items()}


def _chosen_key(label: Label, chosen: Mapping[str, Any]) -> str | None:
    """A cluster may be named by its number alone."""
    spellings = _key(label), str(label).removeprefix(f"{CLUSTER} ")
    return next((key for key in spellings if key in chosen), None)


def _match(
    label: Label, name: str, stored: StoredRow | None, table: Coefficients, chosen: dict[str, int]
) -> tuple[int | None, str] | None:
    """The label's row and how it was found; None if it has none."""
    if (key := _chosen_key(label, chosen)) is not None:
        return chosen[key], "classes"
    if stored:
        if (row := _carried_row(label, stored, table)) is not None:
            return row, "stored row"
    elif label in table.missing_codes:
        return None, _BY_CODE
    elif table.standard_legend and (row := _by_code(label, table)) is not None:
        return row, _BY_CODE
    text = label if isinstance(label, str) else name
    if text and (row := _by_name(text, table)) is not None:
        return row, "name"
    return None


def _carried_row(label: Label, stored: StoredRow, table: Coefficients) -> int | None:
    """The row that stands for one which may be of another table."""
    nlcd = load_coefficients("nlcd")
    in_nlcd = _by_name(stored.name, nlcd)
    code = stored.code or ("" if in_nlcd is None else nlcd.codes[in_nlcd])
    by_code = _by_code(code or label, table) if table.standard_legend else None
    name_there = "" if by_code is None else table.names[by_code]
    if stored.name and normalise_name(name_there) == normalise_name(stored.name):
        return by_code  # also where several rows have that name
    if stored.name and (row := _by_name(stored.name, table)) is not None:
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


def _unmatched_error(labels: list[Label], table: Coefficients, stored: StoredRows) -> InputError:
    rows = [table.row_name(row) for row in range(len(table.codes))]
    first, why, nodata_hint = labels[0], "", ""
    if first in stored:
        meant = stored[first].name or stored[first].code
        why = f" Where it comes from, {first!r} stood for the row {meant!r}."
    elif isinstance(first, int):
        nodata_hint = " If a value means no data, set `nodata`."
        if not table.standard_legend:
            why = " Its numbers are no standard legend, so a bare number is never joined to it."
    return InputError(
        f"The land-use classes {listing(labels, most=30)} have no row in the coefficient table "
        f'{table.name}.{why} Map each under [land_use.classes], such as "{first}" = "{rows[0]}", '
        f"or pass `classes` in Python.{nodata_hint} The rows are {listing(rows, most=20)}."
    )
