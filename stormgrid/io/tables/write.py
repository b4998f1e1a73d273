"""Write tables whose text no spreadsheet will run as a formula."""

import codecs
import csv
import io
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stormgrid.io.tables.read import NUMBER

_ROWS_AT_ONCE = 5_000


def _as_text(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    runs = text.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n"))
    return f"'{text}" if runs and not NUMBER.fullmatch(text) else text


def _cells(column: pd.Series) -> list[str]:
    """A column as text. One format call for all of it is several times as fast as pandas."""
    if column.dtype.kind == "f":
        return ("%.10g\n" * len(column) % tuple(column.tolist())).replace("nan", "").splitlines()
    codes, values = pd.factorize(column)
    texts = [_as_text(value) if isinstance(value, str) else str(value) for value in values]
    return np.array([*texts, ""], object)[codes].tolist()


def csv_bytes(frame: pd.DataFrame) -> bytes:
    return b"".join(csv_pieces(lambda: [frame]))


def csv_pieces(parts: Callable[[], Iterable[pd.DataFrame]]) -> Iterator[bytes]:
    """A table that comes in parts, as UTF-8 with nodata left blank. The parts are taken twice."""
    if not all(map(_is_ascii, parts())):
        yield codecs.BOM_UTF8  # Excel needs it to show other than ASCII
    for number, frame in enumerate(parts()):
        if number == 0:
            yield _lines([map(_as_text, frame.columns)])
        for start in range(0, len(frame), _ROWS_AT_ONCE):
            rows = frame[start : start + _ROWS_AT_ONCE]
            yield _lines(zip(*(_cells(column) for _, column in rows.items()), strict=True))


def _is_ascii(frame: pd.DataFrame) -> bool:
    texts = (column.unique() for _, column in frame.items() if column.dtype.kind not in "biuf")
    return all(str(text).isascii() for each in chain([frame.columns], texts) for text in each)


def _lines(rows: Iterable[Iterable[str]]) -> bytes:
    csv.writer(buffer := io.StringIO()).writerows(rows)
    return buffer.getvalue().encode()


def read_own_csv(data: bytes, text_columns: tuple[str, ...]) -> pd.DataFrame:
    """What `csv_bytes` wrote, without the apostrophes that it added."""

    def unguarded(text: str) -> str:
        return text[1:] if text == _as_text(text[1:]) else text

    converters = dict.fromkeys(text_columns, unguarded)
    return pd.read_csv(
        io.BytesIO(data), converters=converters, keep_default_na=False, na_values=[""]
    ).rename(columns=unguarded)


def write_workbook(path: Path, sheets: Mapping[str, pd.DataFrame]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", value))
        text.data_type = "s"  # or a leading "=" would make it a formula
        return text

    book = Workbook(write_only=True)
    for name, frame in sheets.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "B2"
        for row in chain([frame.columns], frame.itertuples(index=False)):
            sheet.append(list(map(cell, row)))
    book.save(path)
