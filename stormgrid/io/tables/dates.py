"""A table's dates, however they are spelt."""

import re
from datetime import date, datetime, timedelta

from dateutil import parser

from stormgrid.errors import InputError
from stormgrid.io.tables.read import Table

_EXCEL_EPOCH = date(1899, 12, 30)
_DAY_FIRST, _MONTH_FIRST = 0, 1  # positions in the result of `_readings`


def column_dates(table: Table, column: int) -> list[date]:
    """A column's dates. Whether the day or the month comes first is settled by all of them."""
    readings = {text: _readings(text) for text in {cells[column] for _, cells in table.rows}}
    possible = {_DAY_FIRST, _MONTH_FIRST}
    doubtful = None  # the first cell that the order would change
    for line, cells in table.rows:
        cell, both = cells[column], readings[cells[column]]
        place = f"{table.subject}, line {line}, has {cell!r} under {table.header[column]!r}"
        if not (possible := {order for order in possible if both[order]}):
            raise InputError(
                f"{place}, which is not a date like the others. Write it as 2023-06-01."
            )
        if doubtful is None and both[_DAY_FIRST] != both[_MONTH_FIRST]:
            doubtful = place
    if doubtful and len(possible) > 1:
        raise InputError(
            f"{doubtful}, where the day or the month could be first. Write it as 2023-06-01."
        )
    return [found for _, cells in table.rows if (found := readings[cells[column]][min(possible)])]


def is_date(text: str) -> bool:
    return any(_readings(text))


def _readings(text: str) -> tuple[date | None, date | None]:
    """The date if the day comes first, and if the month does. None where it cannot be."""
    if re.fullmatch(r"[2-6]\d{4}(\.\d+)?", text):  # a spreadsheet's serial number
        return (_EXCEL_EPOCH + timedelta(days=int(text[:5])),) * 2
    if not (match := re.match(r"(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)", text)):
        return (_parsed(text),) * 2
    first, mark, second, year = match.groups()
    day_first = month_first = None
    if int(second) <= 12:
        day_first = _parsed(f"{second}/{first}/{year}")
    if int(first) <= 12 and mark != ".":  # nobody puts the month first with dots
        month_first = _parsed(f"{first}/{second}/{year}")
    return day_first, month_first


def _parsed(text: str) -> date | None:
    """The date, or None if a part is absent, which parsing with two defaults reveals."""
    try:
        first, second = (
            parser.parse(text[:80], default=datetime(2000 + 4 * n, n, n), ignoretz=True).date()
            for n in (1, 3)
        )
    except (ValueError, ArithmeticError):
        return None
    return first if first == second else None
