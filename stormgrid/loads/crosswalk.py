"""Which label becomes which row of the coefficient table."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stormgrid.errors import InputError, listing, suggestion, warn
from stormgrid.io.names import normalise_name, whole_if_possible
from stormgrid.landuse.legend import CLUSTER, Label, Legend
from stormgrid.loads.coefficients import Coefficients, plain_code

Classes = Mapping[Any, Any]  # a label, to the name or code of a row


@dataclass(frozen=True)
class Crosswalk:
    table: Coefficients
    legend: Legend
    rows: tuple[int | None, ...]  # per class; None for a code that the table calls missing
    matched_by: tuple[str, ...]
    added: dict[str, int] = field(default_factory=dict)  # by the names that they were added under

    @property
    def row_names(self) -> list[str]:
        return ["missing" if row is None else self.table.row_name(row) for row in self.rows]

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

    def with_rows(self, rows: Iterable[int]) -> "Crosswalk":
        """With a new class for each of these rows that no class has yet."""
        join = self
        for row in dict.fromkeys(rows):
            if row not in join.rows:
                join = join.with_class(self.table.row_name(row), row)
        return join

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

    def warn_of_blanks(self) -> None:
        table = self.table
        used = sorted(
            {row for row in self.rows if row is not None and table.runoff_coefficient[row]}
        )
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
) -> Crosswalk:
    """Match by `classes` first, then by code where that is safe, then by name."""
    chosen = _chosen_rows(table, classes or {})
    found = [
        _match(label, name, table, chosen)
        for label, name in zip(legend.labels, names or [""] * len(legend), strict=True)
    ]
    if unmatched := [label for label, match in zip(legend.labels, found, strict=True) if not match]:
        raise _unmatched_error(unmatched, table)
    rows, matched_by = zip(*filter(None, found), strict=True)
    return Crosswalk(table, legend, rows, matched_by)


def missing_codes(table: Coefficients, classes: Classes | None) -> tuple[int, ...]:
    """Codes that the table's legend keeps for "no data", unless the user gave them a row."""
    chosen = _chosen_rows(table, classes or {})
    return tuple(code for code in table.missing_codes if str(code) not in chosen)


def joinable_codes(table: Coefficients, classes: Classes | None) -> Legend:
    """Every number that has a row: the legend for a map whose pixels cannot be looked at yet."""
    keys = {*_chosen_rows(table, classes or {}), *map(str, table.missing_codes)}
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


def _match(
    label: Label, name: str, table: Coefficients, chosen: dict[str, int]
) -> tuple[int | None, str] | None:
    if _key(label) in chosen:
        return chosen[_key(label)], "classes"
    if (number := str(label).removeprefix(f"{CLUSTER} ")) in chosen:
        return chosen[number], "classes"
    if label in table.missing_codes:
        return None, "code"
    if table.standard_legend and (row := _by_code(label, table)) is not None:
        return row, "code"
    text = label if isinstance(label, str) else name
    if text and (row := _by_name(text, table)) is not None:
        return row, "name"
    return None


def _unmatched_error(labels: list[Label], table: Coefficients) -> InputError:
    rows = [table.row_name(row) for row in range(len(table.codes))]
    why = ""
    if not table.standard_legend and isinstance(labels[0], int):
        why = " Its numbers are no standard legend, so a bare number is never joined to it."
    gap = " If a value means no data, set `nodata`." if isinstance(labels[0], int) else ""
    return InputError(
        f"The land-use classes {listing(labels, most=30)} have no row in the coefficient table "
        f'{table.name}.{why} Map each under [land_use.classes], such as "{labels[0]}" = '
        f'"{rows[0]}", or pass `classes` in Python.{gap} The rows are {listing(rows, most=20)}.'
    )
