"""A pandas DataFrame as CSV text, so that it meets the same checks as a file."""

import csv
import io
from datetime import datetime, time
from typing import Any

import pandas as pd

from stormgrid.errors import InputError
from stormgrid.io.tables.xlsx import too_many_cells, unambiguous


def frame_as_csv(frame: pd.DataFrame, subject: str, most_cells: int) -> str:
    """A DataFrame as CSV text, so that it meets the same checks as a file.

    The header is line 1. An index that holds data comes first, and row numbers are left out.
    """
    if frame.columns.nlevels > 1:
        raise InputError(
            f"{subject} has {frame.columns.nlevels} levels of column names. "
            "Give each column one name."
        )
    if frame.size > most_cells:
        raise too_many_cells(subject, most_cells)
    levels = [frame.index.get_level_values(at) for at in range(frame.index.nlevels)]
    columns = [(level.name, level) for level in levels if _holds_data(level, frame.columns)]
    columns += frame.items()
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerow(_text(name) for name, _ in columns)
    # `.array` keeps each value's own type, so a float32 0.1 does not become 0.10000000149.
    writer.writerows(zip(*(map(_text, values.array) for _, values in columns), strict=True))
    return buffer.getvalue()


def _holds_data(level: pd.Index, headings: pd.Index) -> bool:
    if level.name is not None:
        return level.name not in headings  # `set_index(drop=False)` leaves it in both places
    if any(isinstance(label, str) for label in level):
        return True
    return set(map(str, level)) <= set(map(str, headings))  # an error matrix of numbered classes


def _text(value: Any) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, datetime):
        return value.date().isoformat() if value.time() == time(0) else value.isoformat(" ")
    if pd.api.types.is_number(value):
        return unambiguous(str(value))
    return str(value)
