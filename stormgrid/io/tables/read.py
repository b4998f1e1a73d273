"""Tables as people save them: CSV, TSV, xlsx or a DataFrame, in any common number style."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime, time
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from stormgrid.errors import InputError, listing
from stormgrid.io.storage.files import decode_text, read_bytes
from stormgrid.io.storage.urls import redact
from stormgrid.io.tables.margins import is_row_of_units, is_summary, with_unit
from stormgrid.io.tables.xlsx import read_sheets, too_many_cells, unambiguous

_MOST_MB = 20
MOST_CELLS = 1_000_000
_MOST_TITLE_ROWS = 500
_BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "\u2013", "\u2014"}
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a decimal, or thousands?

TableSource: TypeAlias = str | Path | pd.DataFrame
NumberedCells = tuple[int, list[str]]  # the line number, and the cells


@dataclass(frozen=True)
class Table:
    """Trimmed text cells under a header, without empty rows or columns."""

    subject: str  # "The coefficient table x.csv", to begin a message with
    header: list[str]
    rows: list[NumberedCells]
    decimal_mark: str | None = None  # where it is known beforehand
    units: tuple[str, ...] = ()  # the row under the header, if it holds units

    def number(self, row: NumberedCells, column: int, below_1000: bool = False) -> float:
        """A cell as a number. A blank is NaN, and `42%` is 0.42."""
        line, cell = row[0], row[1][column]
        if cell.casefold() in _BLANKS:
            return np.nan
        place = f"{self.subject}, line {line}, has {cell!r} under {self.header[column]!r}"
        text = re.sub(r"(?<=\d)[ '\u2019](?=\d{3}\b)", "", cell.removesuffix("%").strip())
        text = text.replace("\u2212", "-")
        decimal = _decimal_mark(text) or self._decimal_mark
        if below_1000 and _EITHER_WAY.fullmatch(text):
            decimal = text[-4]
        if decimal is None and _EITHER_WAY.fullmatch(text):
            raise InputError(
                f"{place}, which could be a decimal or thousands. "
                "Write it without a thousands separator, or with more or fewer decimals."
            )
        grouping = "." if decimal == "," else ","
        text = re.sub(rf"(?<=\d)[{grouping}](?=\d{{3}}(\D|$))", "", text)
        text = text.replace(decimal or ".", ".")
        if not NUMBER.fullmatch(text) or not np.isfinite(float(text)):
            raise InputError(f"{place}, which is not a number. Give one, or leave it blank.")
        return float(text) / 100 if cell.endswith("%") else float(text)

    def is_text(self, column: int) -> bool:
        """Whether a column holds words, and no cell that even begins like a number."""
        filled = [row[column] for _, row in self.rows if row[column].casefold() not in _BLANKS]
        return bool(filled) and not any(re.match(r"\W*\d", cell) for cell in filled)

    def with_units_in_header(self) -> "Table":
        """The table, with each unit from under the header put in brackets after its heading."""
        header = list(self.header)
        for at, unit in enumerate(self.units):
            if not self.is_text(at):
                header[at] = with_unit(header[at], unit, self.subject)
        return replace(self, header=header, units=())

    def without_summaries(self, needed: Iterable[int]) -> "Table":
        """The table, without rows headed Total or Mean that lack a figure that every record has."""
        columns = list(needed)
        rows = [
            (line, cells)
            for line, cells in self.rows
            if not is_summary(next(filter(None, cells), ""))
            or all(re.search(r"\d", cells[at]) for at in columns)
        ]
        return replace(self, rows=rows or self.rows)

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark that the table's unambiguous numbers use."""
        numbers = (c for _, row in self.rows for c in row if re.fullmatch(r"[+-]?[\d.,]+ ?%?", c))
        marks = {_decimal_mark(number.rstrip(" %")) for number in numbers} - {None}
        return self.decimal_mark or (marks.pop() if len(marks) == 1 else None)


def _decimal_mark(number: str) -> str | None:
    marks = re.findall(r"[.,]", number)
    if not marks or _EITHER_WAY.fullmatch(number):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:  # 1,234,567
        return "." if marks[0] == "," else ","
    return marks[-1]


def table_name(source: TableSource) -> str:
    """What messages and records call a table: its path without any token, or "(DataFrame)"."""
    return "(DataFrame)" if isinstance(source, pd.DataFrame) else redact(str(source))


def read_table(
    source: TableSource,
    role: str,
    is_header: Callable[[list[str]], bool],
    header_rule: str,
    corner: str = "",
) -> Table:
    """Read from the first row that `is_header` accepts, so that titles above it are skipped.

    `corner` stands in for a blank heading over the first column that has data. A DataFrame is
    read as its CSV would be, except that its numbers are never ambiguous.
    """
    subject = f"The {role} {table_name(source)}"
    found = _find_table(source, role, subject, is_header)
    if found is None:
        raise InputError(f"{subject} has no header row. {header_rule}")
    (_, header), *rows = _trimmed(_within_limit(found, subject))
    first = min(_first_filled(cells) for cells in (header, *(cells for _, cells in rows)))
    header[first] = header[first] or corner
    return _under_header(subject, header, rows)


def _find_table(
    source: TableSource, role: str, subject: str, is_header: Callable[[list[str]], bool]
) -> Iterator[NumberedCells] | None:
    """The rows from the header on, or None if there is no header."""
    if isinstance(source, pd.DataFrame):
        text = _frame_as_csv(source, subject)
        if len(text) > _MOST_MB * 1e6:
            raise InputError(
                f"{subject} holds over {_MOST_MB} MB of text, which is the limit. "
                "Pass just the columns that are needed."
            )
        return _from_header(_split(text, ",", subject), is_header)
    data = read_bytes(source, role, _MOST_MB)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{subject} is an old Excel file. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return _find_in_workbook(data, subject, is_header)
    text = decode_text(data, subject)
    for separator in ",;\t|":  # only the right one yields a header
        if rows := _from_header(_split(text, separator, subject), is_header):
            return rows
    return None


def _find_in_workbook(
    data: bytes, subject: str, is_header: Callable[[list[str]], bool]
) -> Iterator[NumberedCells] | None:
    sheets = read_sheets(data, subject, MOST_CELLS).items()
    found = {name: rows for name, sheet in sheets if (rows := _from_header(sheet, is_header))}
    if len(found) > 1:
        raise InputError(
            f"{subject} has such a table on each of the sheets {listing(found)}. "
            "Keep one, or hide the others."
        )
    return next(iter(found.values()), None)


def _within_limit(rows: Iterable[NumberedCells], subject: str) -> list[NumberedCells]:
    """The rows, unless they have too many cells. A short one counts as padded to the header."""
    kept, n_cells = [], 0
    for line, cells in rows:
        kept.append((line, cells))
        _, header = kept[0]
        n_cells += max(len(cells), len(header))
        if n_cells > MOST_CELLS:
            raise too_many_cells(subject, MOST_CELLS)
    return kept


def _first_filled(cells: list[str]) -> int:
    return next(at for at, cell in enumerate(cells) if cell)


def _from_header(
    rows: Iterable[NumberedCells], is_header: Callable[[list[str]], bool]
) -> Iterator[NumberedCells] | None:
    rest = iter(rows)
    for row in _trimmed(islice(rest, _MOST_TITLE_ROWS)):
        if is_header(row[1]):
            return chain([row], rest)
    return None


def _trimmed(rows: Iterable[NumberedCells]) -> Iterator[NumberedCells]:
    return ((line, cells) for line, raw in rows if any(cells := list(map(trim_cell, raw))))


def trim_cell(cell: str) -> str:
    cell = re.sub(r"[\0\u200b\u200e\u200f\ufeff]", "", unicodedata.normalize("NFC", cell))
    cell = " ".join(cell.split())
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _split(text: str, separator: str, subject: str) -> Iterator[NumberedCells]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in filter(any, reader):
            if len(cells) > MOST_CELLS:
                raise too_many_cells(subject, MOST_CELLS)
            yield reader.line_num, cells
    except csv.Error:
        raise InputError(
            f"{subject}, near line {reader.line_num}, has a cell of over 100,000 characters. "
            "Check for a quote that is never closed."
        ) from None


def _under_header(subject: str, header: list[str], rows: list[NumberedCells]) -> Table:
    named = [at for at, name in enumerate(header) if name]
    is_named = set(named)
    body = []
    for line, cells in rows:
        is_alone = sum(map(bool, cells)) == 1 and len(named) > 2
        if cells == header or (is_alone and (cells[0].startswith(("#", "```")) or " " in cells[0])):
            continue  # the header again, or a note under the table
        stray = [c for at, c in enumerate(cells) if c and at > named[0] and at not in is_named]
        if stray:
            raise InputError(
                f"{subject}, line {line}, has {stray[0]!r} under no heading. "
                "Name the column, or put quotes round any value that holds the separator."
            )
        body.append((line, [cells[at] if at < len(cells) else "" for at in named]))
    header, units = [header[at] for at in named], list[str]()
    if body and is_row_of_units(header, body[0][1]):
        _, units = body.pop(0)
    if not body:
        raise InputError(f"{subject} has a header but no rows. Add them.")
    return Table(subject, header, body, units=tuple(units))


def _frame_as_csv(frame: pd.DataFrame, subject: str) -> str:
    """A DataFrame as CSV text, so that it meets the same checks as a file.

    The header is line 1. An index that holds data comes first, and row numbers are left out.
    """
    if frame.columns.nlevels > 1:
        raise InputError(
            f"{subject} has {frame.columns.nlevels} levels of column names. "
            "Give each column one name."
        )
    if frame.size > MOST_CELLS:
        raise too_many_cells(subject, MOST_CELLS)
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
