"""Accuracy over the coefficient table's rows, where confusion that changes no load is no error."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from stormgrid.accuracy.matrix import describe_matrix

BY_ROW = "by_row"


class Row(NamedTuple):
    key: Hashable  # two rows may have one name
    name: str


def by_row(matrix: Any, labels: Sequence[Any], rows: Sequence[Row | None]) -> dict[str, Any]:
    """The figures over rows, under `BY_ROW`, if labels share any. A rowless label stands alone."""
    own = [row or Row(("alone", at), str(labels[at])) for at, row in enumerate(rows)]
    names = {row.key: row.name for row in own}
    if matrix is None or len(names) == len(labels):
        return {}
    merge = np.array([[row.key == key for row in own] for key in names], np.int64)
    figures = describe_matrix(merge @ np.asarray(matrix) @ merge.T, list(names.values()))
    members = [list(compress(labels, is_member)) for is_member in merge]
    return {BY_ROW: figures | {"labels": members}}


def with_area_weighting(figures: dict[str, Any]) -> dict[str, Any]:
    """Add the rows' accuracy by area. The strata stay the mapped classes, as they were sampled."""
    if not (figures.get(BY_ROW) and figures.get("areas")):
        return figures
    row_of = {label: at for at, own in enumerate(figures[BY_ROW]["labels"]) for label in own}
    rows = np.array([row_of[label] for label in figures["classes"]])
    matrix, area = np.array(figures["matrix"]), np.array(figures["areas"]["mapped_area"])
    is_mapped = area > 0
    right = (matrix * np.equal.outer(rows, rows))[is_mapped].sum(axis=1)
    accuracy = np.average(right / matrix[is_mapped].sum(axis=1), weights=area[is_mapped])
    return figures | {BY_ROW: figures[BY_ROW] | {"area_weighted_accuracy": float(accuracy)}}


def leading(figures: Mapping[str, Any]) -> Mapping[str, Any]:
    """The figures to show first: those over the rows, where there are any."""
    return figures.get(BY_ROW) or figures
