"""Which label becomes which row of the coefficient table."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stormgrid.errors import InputError, listing, warn
from stormgrid.io.names import normalise_name
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.clues import Clues
from stormgrid.landuse.legend import Label, Legend
from stormgrid.landuse.stored_rows import StoredRow, StoredRows, with_stored_rows
from stormgrid.loads.coefficients import Coefficients, load_coefficients
from stormgrid.loads.join import (
    BY_CODE,
    MISSING,
    NO_CLUES,
    Classes,
    Join,
    chosen_key,
    chosen_rows,
    find_row,
    label_key,
    row_by_name,
    unmatched_error,
)
from stormgrid.loads.legends import NLCD, contradict, covers


@dataclass(frozen=True)
class Crosswalk:
    table: Coefficients
    legend: Legend
    rows: tuple[int | None, ...]  # per class; None for a code that the table calls missing
    matched_by: tuple[str, ...]
    added: dict[str, int] = field(default_factory=dict)  # by the names that they were added under
    n_mapped: int | None = None  # how many classes there were before scenarios added theirs
    map_names: dict[Label, str] = field(default_factory=dict)  # what the map calls its labels

    @property
    def row_names(self) -> list[str]:
        return [MISSING if row is None else self.table.row_name(row) for row in self.rows]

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
        gap = len(self.table.codes)
        return np.array([gap if row is None else row for row in (*self.rows, None)], np.uint16)

    @property
    def renumbered_rows(self) -> StoredRows:
        """The stored rows of the labels that are not simply their row's code."""
        by_code = zip(self.legend.labels, self.matched_by, strict=True)
        own_codes = {label for label, how in by_code if how == BY_CODE}
        return {label: row for label, row in self.stored_rows.items() if label not in own_codes}

    def without_scenario_rows(self) -> "Crosswalk":
        """Just the classes that the map holds before any scenario. They come first."""
        kept = slice(self.n_mapped)
        legend = Legend(self.legend.labels[kept])
        rows, matched_by = self.rows[kept], self.matched_by[kept]
        return Crosswalk(self.table, legend, rows, matched_by, map_names=self.map_names)

    def with_scenario_rows(self, rows: Iterable[int]) -> "Crosswalk":
        """The crosswalk with a new class for each of these rows that no class has yet."""
        extended = self
        for row in dict.fromkeys(rows):
            if row not in extended.rows:
                extended = extended.with_class(self.table.row_name(row), row)
        return replace(extended, n_mapped=len(self.rows))

    def with_class(self, name: str, row: int) -> "Crosswalk":
        legend = self.legend.extended(name, name if name.isdecimal() else self.table.codes[row])
        rows, matched_by = (*self.rows, row), (*self.matched_by, "added")
        added = self.added | {label_key(name): len(self.rows)}
        return Crosswalk(self.table, legend, rows, matched_by, added, map_names=self.map_names)

    def classes_named(self, name: Any) -> list[int]:
        """The class with this label, or else all that were joined to a row of this name or code."""
        key = label_key(name)
        own = _positions(key, map(label_key, self.legend.labels))
        by_name = _positions(normalise_name(name), map(normalise_name, self.row_names))
        codes = [None if row is None else self.table.codes[row] for row in self.rows]
        by_code = _positions(key, codes) if self.table.standard_legend else []
        return own or ([self.added[key]] if key in self.added else by_name or by_code)

    def row_of_label(self, given: Any) -> int | None:
        """The row of the map's own label. A row's name keeps meaning that row."""
        key = label_key(given)
        if not key.isdecimal() and key in map(label_key, self.table.names):
            return None
        pairs = zip(self.legend.labels, self.rows[: self.n_mapped], strict=False)
        return next((row for label, row in pairs if label_key(label) == key), None)

    def is_row(self, given: Any, row: int) -> bool:
        """Whether this is also the row's own code or name."""
        return label_key(given) == self.table.codes[row] or row_by_name(given, self.table) == row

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
            | ({"map_name": self.map_names.get(self.legend.labels[at])} if self.map_names else {})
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


def _positions(wanted: str, keys: Iterable[str | None]) -> list[int]:
    return [at for at, key in enumerate(keys) if key == wanted]


def make_crosswalk(
    legend: Legend,
    table: Coefficients,
    classes: Classes | None = None,
    names: Sequence[str] | None = None,
    stored: StoredRows | None = None,
    *,
    clues: Clues = NO_CLUES,
    stated: str | None = None,
) -> Crosswalk:
    """Match by `classes`, then by the rows that were `stored`, then by code, then by name.

    A code is read in the legend that is `stated`, or else in the one that the `clues` point to.
    """
    join = Join.of(legend, table, classes, names, stored, clues=clues, stated=stated)
    found = [join.match(label) for label in legend.labels]
    if unmatched := [label for label, match in zip(legend.labels, found, strict=True) if not match]:
        raise unmatched_error(unmatched, join)
    rows, matched_by = zip(*filter(None, found), strict=True)
    own_names = {k: name for k, name in join.names.items() if k in legend.labels}
    own_names = {k: name for k, name in own_names.items() if k not in join.stored}
    crosswalk = Crosswalk(table, legend, rows, matched_by, map_names=own_names)
    _warn_of_legend(crosswalk, join, clues, stated)
    return crosswalk


def _warn_of_legend(crosswalk: Crosswalk, join: Join, clues: Clues, stated: str | None) -> None:
    table, reading = join.table, join.reading
    matches = zip(crosswalk.legend.labels, crosswalk.rows, crosswalk.matched_by, strict=True)
    by_number = {
        label: row
        for label, row, how in matches
        if row is not None and (how == BY_CODE or how.startswith("legend"))
        if clues.is_counted or not clues.codes or label in clues.codes
    }
    if reading and reading.legend and reading.remark and by_number:
        warn(reading.remark)
    if not reading and stated is not None:
        warn(f"`legend` is not used, because the table {table.name} has classes of its own.")
    for label, row in by_number.items():
        if not reading and contradict(name := join.names.get(label, ""), table.names[row]):
            warn(
                f"The map calls {label} {name!r}, but the table's row with that code is "
                f"{table.names[row]!r}. If that is other land, map it under [land_use.classes]."
            )
    for code in table.missing_codes:
        if covers(name := clues.names.get(code, "")) and str(code) not in join.chosen:
            warn(
                f"The map calls {code} {name!r}, but the table {table.name} takes {code} for no "
                "data. To count that land, map it under [land_use.classes]."
            )


def rows_of_legend(legend: Legend, clues: Clues, stated: str | None) -> StoredRows:
    """What a model must keep of its labels' meaning, since it will not have their file."""
    nlcd = load_coefficients(NLCD)
    join = Join.of(legend, nlcd, clues=clues, stated=stated)
    rows: StoredRows = {}
    by_codes_alone = Join.of(legend, nlcd)
    for label in (each for each in legend.labels if isinstance(each, int)):
        row, how = join.match(label) or (None, None)
        if row is not None and (stated or (row, how) != by_codes_alone.match(label)):
            rows[label] = stored_row(nlcd, row)
        elif how is None and label in clues.names and str(label) in nlcd.codes:
            rows[label] = StoredRow(clues.names[label], "")
    return rows


def missing_codes(
    table: Coefficients, classes: Classes | None, stored: StoredRows | None = None
) -> tuple[int, ...]:
    """Codes that the table's legend keeps for "no data", unless the user gave them a row."""
    given = {*chosen_rows(table, classes or {}), *map(str, stored or ())}
    return tuple(code for code in table.missing_codes if str(code) not in given)


def missing_codes_of_likely_legend(labels: Sequence[Label]) -> tuple[int, ...]:
    """NLCD's code for "no data" if the other labels are all NLCD's, for when no table is named."""
    nlcd = load_coefficients("nlcd")
    others = [str(label) for label in labels if label not in nlcd.missing_codes]
    is_nlcd = len(others) > 1 and set(others) <= set(nlcd.codes)
    return tuple(code for code in nlcd.missing_codes if is_nlcd and code in labels)


def stored_row(table: Coefficients, row: int) -> StoredRow:
    """A row as a map keeps it. A code of no standard legend means nothing elsewhere, so it goes."""
    return StoredRow(table.names[row], table.codes[row] if table.standard_legend else "")


def chosen_for(legend: Legend, classes: Classes) -> dict[Label, Any]:
    """What `classes` gives each of the legend's labels that it names."""
    by_key = {label_key(label): row for label, row in classes.items()}
    keys = {label: chosen_key(label, by_key) for label in legend.labels}
    return {label: by_key[key] for label, key in keys.items() if key is not None}


def rows_given(legend: Legend, classes: Classes, table: Coefficients | None) -> StoredRows:
    """The rows that `classes` gives the labels. With no table, they are kept as written."""
    rows = {}
    for label, given in chosen_for(legend, classes).items():
        if table:
            rows[label] = stored_row(table, find_row(table, given, f"`classes` maps {label!r} to"))
        elif label_key(given).isdecimal():
            rows[label] = StoredRow("", label_key(given))
        else:
            rows[label] = StoredRow(str(given), "")
    return rows


def unused_classes(crosswalk: Crosswalk, classes: Classes) -> list[Any]:
    """The labels of `classes` that are no class of the crosswalk."""
    keys = {label_key(label): label for label in classes}
    used = {chosen_key(label, keys) for label in crosswalk.legend.labels} | crosswalk.added.keys()
    return [label for key, label in keys.items() if key not in used]


def joinable_codes(
    table: Coefficients,
    classes: Classes | None,
    stored: StoredRows | None = None,
    clues: Clues = NO_CLUES,
    stated: str | None = None,
) -> Legend:
    """Every number that has a row: the legend for a map whose pixels cannot be looked at yet."""
    keys = {*chosen_rows(table, classes or {}), *map(str, [*table.missing_codes, *(stored or ())])}
    join = Join.of(Legend(()), table, classes, None, stored, clues=clues, stated=stated)
    if join.reading is None:
        keys |= set(table.codes) if table.standard_legend else set()
    elif legend := join.reading.legend:
        keys |= {str(code) for code in legend.rows if join.match(code)}
        keys |= {str(code) for code in legend.missing if code in clues.codes}
    else:  # so that those without a row are refused now, and with the reason
        keys |= set(map(str, clues.codes or clues.names))
    keys |= {str(code) for code in clues.names if join.match(code)}
    codes = sorted(int(key) for key in keys if key.removeprefix("-").isdecimal())
    if not codes:
        raise InputError(
            f"The land use is bare numbers, which the table {table.name} cannot be joined to. "
            f"Map each to a row, such as `classes={{1: {table.row_name(0)!r}}}`."
        )
    return Legend(tuple(codes))
