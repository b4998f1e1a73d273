"""A table's dates, however they are spelt."""

import re
from datetime import date, datetime, timedelta

from dateutil import parser

from stormgrid.errors import InputError
from stormgrid.io.tables.read import Table

_EXCEL_EPOCH = date(1899, 12, 30)


def column_dates(table: Table, column: int) -> list[date]:
    """Whether the day or the month comes first is settled by the whole column."""
    readings = {text: _readings(text) for text in {cells[column] for _, cells in table.rows}}
    possible, doubtful = {0, 1}, None
    for line, cells in table.rows:
        place = (
            f"{table.subject}, line {line}, has {cells[column]!r} under {table.header[column]!r}"
        )
        both = readings[cells[column]]
        if not (possible := {order for order in possible if both[order]}):
            raise InputError(
                f"{place}, which is not a date like the others. Write it as 2023-06-01."
            )
        doubtful = doubtful or (both[0] != both[1] and place)
    if doubtful and len(possible) > 1:
        raise InputError(
            f"{doubtful}, where the day or the month could be first. Write it as 2023-06-01."
        )
    return [found for _, cells in table.rows if (found := readings[cells[column]][min(possible)])]


def _readings(text: str) -> tuple[date | None, date | None]:
    """With the day first, and with the month first."""
    if re.fullmatch(r"[2-6]\d{4}(\.\d+)?", text):  # a spreadsheet's serial number
        return (_EXCEL_EPOCH + timedelta(days=int(text[:5])),) * 2
    if not (match := re.match(r"(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)", text)):
        return (_parsed(text),) * 2
    first, mark, second, year = match.groups()
    day_first = _parsed(f"{second}/{first}/{year}")
    month_first = _parsed(f"{first}/{second}/{year}")
    # Nobody puts the month first with dots.
    return day_first if int(second) <= 12 else None, month_first if int(
        first
    ) <= 12 and mark != "." else None


def _parsed(text: str) -> date | None:
    """Two defaults show whether the text gives a whole date."""
    try:
        first, second = (
            parser.parse(text[:80], default=datetime(2000 + 4 * n, n, n), ignoretz=True).date()
            for n in (1, 3)
        )
    except (ValueError, ArithmeticError):
        return None
    return first if first == second else None
