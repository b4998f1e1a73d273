"""Each label's row of the coefficient table, for accuracy over the rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stormgrid.accuracy.rows import Row, by_row
from stormgrid.io.names import normalise_name
from stormgrid.landuse.legend import Label
from stormgrid.landuse.stored_rows import StoredRow, StoredRows
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.crosswalk import Crosswalk


def table_row(table: Coefficients, row: int | None) -> Row | None:
    return None if row is None else Row(row, table.row_name(row))


def joined_rows(crosswalk: Crosswalk, labels: Sequence[Label]) -> list[Row | None]:
    row_of = dict(zip(crosswalk.legend.labels, crosswalk.rows, strict=True))
    return [table_row(crosswalk.table, row_of.get(label)) for label in labels]


def agreement_by_row(matrix: np.ndarray, crosswalk: Crosswalk) -> dict[str, Any]:
    """The overall figures of `by_row`, for a matrix of the map's classes and then any other."""
    labels = crosswalk.legend.labels
    merged = by_row(matrix, (*labels, "other"), [*joined_rows(crosswalk, labels), None])
    kept = "overall_accuracy", "kappa"
    return {key: {name: figures[name] for name in kept} for key, figures in merged.items()}


def remembered_rows(stored: StoredRows, labels: Sequence[Label]) -> list[Row | None]:
    """The rows that a map or a model has kept, for when no table is at hand."""
    return [_remembered(stored.get(label, StoredRow("", ""))) for label in labels]


def _remembered(row: StoredRow) -> Row | None:
    key = row.code or normalise_name(row.name)
    return Row(key, row.name or f"class_{row.code}") if key else None
