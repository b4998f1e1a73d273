"""An xlsx file's sheets as rows of text."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from stormgrid.errors import InputError

_MOST_UNPACKED_MB = 200


def read_sheets(
    data: bytes, subject: str, most_cells: int
) -> dict[str, list[tuple[int, list[str]]]]:
    """The visible sheets by name, as numbered rows without the empty ones."""
    import openpyxl

    try:
        _check_size(zipfile.ZipFile(io.BytesIO(data)), subject, most_cells)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles and extensions that it drops
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
            return {sheet.title: list(_rows(sheet, subject, most_cells)) for sheet in sheets}
    except InputError:
        raise
    except Exception as error:  # a damaged file can make openpyxl raise nearly anything
        raise InputError(
            f"{subject} is not a workbook, or is damaged ({str(error)[:100]}). "
            "Save it as .xlsx or CSV."
        ) from None


def _check_size(archive: zipfile.ZipFile, subject: str, most_cells: int) -> None:
    """Refuse a workbook that is too large. Counting tags is 100 times as fast as parsing them."""
    if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED_MB * 1e6:
        raise InputError(f"{subject} unpacks to over {_MOST_UNPACKED_MB} MB. Save just the table.")
    parts = (archive.read(m) for m in archive.infolist() if m.filename.endswith(".xml"))
    if any(part.count(b"</c>") + part.count(b"</si>") // 2 > most_cells for part in parts):
        raise too_many_cells(subject, most_cells)


def too_many_cells(subject: str, most_cells: int) -> InputError:
    return InputError(
        f"{subject} has over {most_cells:,} cells, which is the limit. Save just the table."
    )


def _rows(sheet: Any, subject: str, most_cells: int) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # the stated size is often the whole million-row sheet
    n_cells = 0
    for line, cells in enumerate(sheet.iter_rows(), start=1):
        n_cells += len(cells)  # blank ones included
        if n_cells > 20 * most_cells or line > 2**20:
            raise too_many_cells(subject, most_cells)
        if any(cell.value is not None for cell in cells):
            yield line, list(map(_text, cells))


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    style = re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
    if re.fullmatch("00+", style) and isinstance(value, int):  # a code with leading zeros
        return str(value).zfill(len(style))
    if "%" in style:
        return unambiguous(f"{Decimal(repr(value)).scaleb(2):f}") + "%"
    return unambiguous(str(value))


def unambiguous(number: str) -> str:
    """An exact number with a fourth decimal if it has three, so 1.234 is not read as thousands."""
    return f"{number}0" if re.search(r"\.\d{3}$", number) else number
