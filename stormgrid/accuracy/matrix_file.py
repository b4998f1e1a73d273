"""An error matrix, or just its totals, from a table."""

import re
from typing import NamedTuple

import numpy as np

from stormgrid.errors import InputError, listing, warn
from stormgrid.io.names import normalise_name
from stormgrid.io.tables.read import Table, TableSource, read_table

_TOTALS = ("correct", "map_total", "reference_total")
_SUMS = {"total", "totals", "sum", "all", "row_total", "column_total", "grand_total"}
_AREAS = dict.fromkeys(("area_ha", "mapped_ha", "ha"), "ha")  # each heading's unit
_AREAS |= {"pixels": "pixels", "area": "", "mapped_area": ""}
_RULE = (
    "Head the first column `reference\\map` or `map\\reference` (rows first), and the others "
    "with the classes that the rows name. Or give `name, reference_total, map_total, correct`."
)


class MatrixFile(NamedTuple):
    labels: list[str]
    counts: np.ndarray  # mapped classes in rows; or the three rows of `_TOTALS`
    is_totals: bool = False
    mapped_area: np.ndarray | None = None
    area_unit: str = ""


def read_matrix(source: TableSource) -> MatrixFile:
    """Read a matrix. Rows are mapped classes, unless the corner or index name says otherwise."""
    table = read_table(
        source, "matrix", lambda cells: sum(map(bool, cells[1:])) > 1, _RULE, corner="?"
    )
    table = _names_first(table.with_units_in_header())
    keys = list(map(normalise_name, table.header))
    of_classes = [row for row in table.rows if normalise_name(row[1][0]) not in _SUMS]
    rows = {normalise_name(row[1][0]): row for row in of_classes}
    if len(rows) < len(of_classes):
        raise InputError(f"{table.subject} names a class in two rows. Keep one.")
    if set(_TOTALS) <= set(keys):
        totals = np.array(
            [[_count(table, row, keys.index(key)) for row in rows.values()] for key in _TOTALS]
        )
        if totals[1].sum() != totals[2].sum() or not totals.any() or (totals[0] > totals[1:]).any():
            raise InputError(
                f"{table.subject} does not add up. Both totals must have one sum, "
                "and none may be below `correct`."
            )
        return MatrixFile([cells[0] for _, cells in rows.values()], totals, is_totals=True)

    area = next((key for key in keys[1:] if key in _AREAS and key not in rows), None)
    columns = [at for at, key in enumerate(keys) if at and key not in _SUMS and key != area]
    if sorted(keys[at] for at in columns) != sorted(rows):
        raise InputError(
            f"{table.subject} has the rows {listing(rows)} and the columns "
            f"{listing(keys[1:])}. {_RULE}"
        )
    ordered = [rows[keys[at]] for at in columns]
    counts = np.array([[_count(table, row, at) for at in columns] for row in ordered])
    if not counts.any():
        raise InputError(f"{table.subject} holds only zeros. Give counts of pixels or points.")
    counts = counts.T if _rows_are_reference(table) else counts
    areas = np.array([_count(table, row, keys.index(area)) for row in ordered]) if area else None
    labels = [table.header[at] for at in columns]
    return MatrixFile(labels, counts, mapped_area=areas, area_unit=_AREAS[area] if area else "")


def _names_first(table: Table) -> Table:
    """The table with its column of class names in front, and without columns of remarks."""
    texts = [at for at in range(len(table.header)) if table.is_text(at)]
    keys = set(map(normalise_name, table.header))
    named = [at for at in texts if normalise_name(table.rows[0][1][at]) in keys]
    if not named and "correct" in keys:  # a table of totals has no classes among its headings
        named = texts
    first = named[0] if named else 0
    order = [first, *(at for at in range(len(table.header)) if at != first and at not in texts)]
    rows = [(line, [cells[at] for at in order]) for line, cells in table.rows]
    return Table(table.subject, [table.header[at] for at in order], rows)


def _count(table: Table, row: tuple[int, list[str]], column: int) -> float:
    value = table.number(row, column)
    if not value >= 0:
        raise InputError(
            f"{table.subject}, line {row[0]}, has {row[1][column]!r} under "
            f"{table.header[column]!r}. Give a count of 0 or more."
        )
    return value


def _rows_are_reference(table: Table) -> bool:
    corner = table.header[0].casefold()
    first = re.search(r"(ref|tru|actual|observ|ground)|map|predict|classified", corner)
    if first is None:
        warn(
            f"{table.subject} does not say what its rows are, so they are read as mapped classes. "
            "If they are reference classes, head the first column `reference\\map`: "
            "user's and producer's accuracy would swap."
        )
    return bool(first and first[1])
