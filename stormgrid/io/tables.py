"""Tables as people save them: CSV, TSV or xlsx, in any common encoding and number style."""

import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from stormgrid.errors import InputError
from stormgrid.io.files import decode_text, read_bytes
from stormgrid.io.urls import redact

_MOST_MB = 20
_MOST_CELLS = 2_000_000
_BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "\u2013", "\u2014"}
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a decimal, or thousands?

Row = tuple[int, list[str]]  # the line number, and the cells


def simplify(name: object) -> str:
    """A name without its letter case, spacing and punctuation, for matching."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\W_]+", "_", text).strip("_")


@dataclass(frozen=True)
class Table:
    """Trimmed text cells under a header, without empty rows or columns."""

    subject: str  # "The coefficient table x.csv", to begin a message with
    header: list[str]
    rows: list[Row]
    decimal_mark: str | None = None  # where it is known beforehand

    def number(self, row: Row, column: int, below_1000: bool = False) -> float:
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


def read_table(
    path: str | Path,
    role: str,
    is_header: Callable[[list[str]], bool],
    header_rule: str,
    corner: str = "",
) -> Table:
    """Read from the first row that `is_header` accepts, so that titles above it are skipped.

    `corner` stands in for a blank heading over the first column that has data.
    """
    subject = f"The {role} {redact(str(path))}"
    data = read_bytes(path, role, _MOST_MB)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{subject} is an old Excel file. Save it as .xlsx or CSV.")
    readings = _sheets(data, subject) if data.startswith(b"PK\x03\x04") else _splits(data, subject)
    for reading in readings:
        rows = [(line, cells) for line, raw in reading if any(cells := list(map(_trim, raw)))]
        for at, (_, cells) in enumerate(rows):
            if is_header(cells):
                first = min(next(i for i, cell in enumerate(row) if cell) for _, row in rows[at:])
                cells[first] = cells[first] or corner
                return _under_header(subject, cells, rows[at + 1 :])
    raise InputError(f"{subject} has no header row. {header_rule}")


def _trim(cell: str) -> str:
    cell = re.sub(r"[\0\u200b\u200e\u200f\ufeff]", "", unicodedata.normalize("NFC", cell))
    cell = " ".join(cell.split())
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _splits(data: bytes, subject: str) -> Iterable[list[Row]]:
    """The text split by each separator in turn. Only the right one yields a header."""
    text = decode_text(data, subject)
    for separator in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            yield [(reader.line_num, cells) for cells in reader]
        except csv.Error:
            continue


def _sheets(data: bytes, subject: str) -> Iterable[list[Row]]:
    import openpyxl

    try:
        if sum(m.file_size for m in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 10e6 * _MOST_MB:
            raise InputError(f"{subject} unpacks to over {10 * _MOST_MB} MB. Save just the table.")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise InputError(
            f"{subject} is not a workbook ({error}). Save it as .xlsx or CSV."
        ) from None
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # the stated size is often the whole million-row sheet
        rows, n_cells = [], 0
        for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            if (n_cells := n_cells + len(values)) > _MOST_CELLS:
                raise InputError(f"{subject} has over {_MOST_CELLS:,} cells. Save just the table.")
            rows.append((line, [_cell_text(value) for value in values]))
        yield rows


def _cell_text(value: object) -> str:
    text = "" if value is None else str(value)
    # A workbook's numbers are exact, so they must not look like ambiguous text.
    return text + "0" if isinstance(value, float) and _EITHER_WAY.fullmatch(text) else text


def _under_header(subject: str, header: list[str], rows: list[Row]) -> Table:
    if len(rows) * len(header) > _MOST_CELLS:
        raise InputError(f"{subject} has over {_MOST_CELLS:,} cells. Save just the table.")
    named = [at for at, name in enumerate(header) if name]
    body = []
    for line, cells in rows:
        is_alone = sum(map(bool, cells)) == 1 and len(named) > 2
        if cells == header or (is_alone and (cells[0].startswith(("#", "```")) or " " in cells[0])):
            continue  # the header again, or a note under the table
        stray = [c for at, c in enumerate(cells) if c and at > named[0] and at not in named]
        if stray:
            raise InputError(
                f"{subject}, line {line}, has {stray[0]!r} under no heading. "
                "Name the column, or put quotes round any value that holds the separator."
            )
        body.append((line, [cells[at] if at < len(cells) else "" for at in named]))
    if not body:
        raise InputError(f"{subject} has a header but no rows. Add them.")
    return Table(subject, [header[at] for at in named], body)
