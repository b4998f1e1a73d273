"""Read and check the columns of a coefficient table, each by what it holds."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np

from stormgrid.errors import InputError, listing, warn
from stormgrid.io.tables.margins import is_summary, is_total
from stormgrid.io.tables.read import NumberedCells, Table
from stormgrid.loads.columns import is_from_nspect, roles
from stormgrid.loads.units import (
    concentration_factor,
    held_per_unit,
    is_count,
    is_counted,
    split_unit,
)

_MOST_TAKEN_UP = 98  # times a device's own rain; -99 and below are marks for no data


def without_totals(table: Table) -> Table:
    parts = roles(table.header)
    column = {role: parts.index(role) for role in parts}
    codes, names = read_texts(table, column.get("code")), read_texts(table, column.get("name"))
    lines = set()
    for (line, cells), code, name in zip(table.rows, codes, names, strict=True):
        label = code.strip("-") or name or next(filter(None, cells), "")
        if is_summary(label) or is_total(name):
            lines.add(line)
    if not (codes[-1] or names[-1]) and _ends_with_sums(table):
        lines.add(table.rows[-1][0])
    if not 0 < len(lines) < len(table.rows):
        return table
    warn(f"{table.subject} has totals or averages on line {listing(sorted(lines))}, left out.")
    return replace(table, rows=[row for row in table.rows if row[0] not in lines])


def _ends_with_sums(table: Table) -> bool:
    for at in range(len(table.header)):
        with suppress(InputError):  # a column of text
            *above, last = (table.number(row, at) for row in table.rows)
            if len(above) > 1 and last > 0 and np.isclose(np.nansum(above), last, rtol=1e-3):
                return True
    return False


def plain_code(text: str) -> str:
    """One spelling for a code: 7, 07 and 7.0 are the same."""
    match = re.fullmatch(r"([+-]?\d{1,18})([.,]0{1,2})?", text.strip())
    return str(int(match[1])) if match else text.strip().casefold()


def read_texts(table: Table, column: int | None) -> tuple[str, ...]:
    return tuple("" if column is None else cells[column] for _, cells in table.rows)


def refuse_repeats(table: Table, values: list[str], kind: str) -> None:
    if repeated := [value for value, count in Counter(values).items() if value and count > 1]:
        raise InputError(f"{table.subject} lists the {kind} {listing(repeated)} twice. Keep one.")


def _refuse(table: Table, row: NumberedCells, column: int, rule: str) -> InputError:
    line, cells = row
    return InputError(
        f"{table.subject}, line {line} ({cells[0]}), has {cells[column]!r} under "
        f"{table.header[column]!r}. {rule}"
    )


def read_shares(table: Table, column: int | None) -> np.ndarray:
    return read_bounded(table, column, 1, "It must be from 0 to 1: write 42 % as 0.42 or 42%.")


def read_runoff_shares(table: Table, column: int) -> np.ndarray:
    """Read runoff coefficients. InVEST's are below 0 where a device takes up others' runoff."""
    rule = (
        "It is usually from 0 to 1: write 42 % as 0.42 or 42%. Leave an unknown one blank. "
        f"A retention device may go down to -{_MOST_TAKEN_UP}."
    )
    return read_bounded(table, column, 1, rule, least=-_MOST_TAKEN_UP)


def read_percolation(table: Table, column: int, is_device: np.ndarray) -> np.ndarray:
    """Read shares of the rain that soak away. Only a retention device's can be above 1."""
    read_shares(replace(table, rows=list(compress(table.rows, ~is_device))), column)
    return read_bounded(table, column, _MOST_TAKEN_UP + 1, "Give a share of the rain, from 0.")


def read_curve_numbers(table: Table, column: int) -> np.ndarray:
    values = read_bounded(table, column, 100, "A curve number is from 0, for no runoff, to 100.")
    if 0 < np.nanmax(values, initial=0) <= 1:
        if is_from_nspect(table.header):  # OpenNSPECT keeps them as fractions
            return values * 100
        raise _refuse(table, table.rows[int(np.nanargmax(values))], column, "Write 0.85 as 85.")
    return values


def read_switches(table: Table, column: int) -> np.ndarray:
    meanings = {"1": True, "true": True, "0": False, "false": False, "": False}
    for row in table.rows:
        if plain_code(row[1][column]) not in meanings:
            raise _refuse(table, row, column, "Give 1 or 0.")
    return np.array([meanings[plain_code(cells[column])] for _, cells in table.rows])


def read_bounded(
    table: Table, column: int | None, most: float, rule: str, least: float = 0
) -> np.ndarray:
    if column is None:
        return np.full(len(table.rows), np.nan)
    in_percent = split_unit(table.header[column])[1].casefold() in ("%", "percent", "pct")
    values = []
    for row in table.rows:
        value = table.number(row, column, below_1000=True)
        values.append(value / 100 if in_percent and "%" not in row[1][column] else value)
        if values[-1] < least or values[-1] > most:
            raise _refuse(table, row, column, rule)
    return np.array(values)


def pollutant_name(heading: str) -> str:
    """A heading's pollutant. The name is all that later tells a counted from a weighed one."""
    name, unit = split_unit(heading)
    name = re.sub(r"(?i)^emc[_ ]", "", name)
    return f"{name}_bacteria" if is_count(unit) and not is_counted(name) else name


def read_concentrations(table: Table, column: int) -> np.ndarray:
    name, unit = split_unit(table.header[column])
    pollutant = pollutant_name(table.header[column])
    factor = concentration_factor(pollutant, unit)
    if factor is None:
        rule = "Loads are masses, so give mg/L or µg/L. Give bacteria in CFU/100 mL."
        if is_counted(pollutant):
            rule = "Bacteria are counted, so give CFU/100 mL or MPN/100 mL."
        raise InputError(f"{table.subject} gives {name} in {unit!r}. {rule}")
    values = np.array([table.number(row, column) for row in table.rows])
    for row, value in zip(table.rows, values, strict=True):
        if value < 0 or value > 1e9 or "%" in row[1][column]:
            raise _refuse(table, row, column, "Give a concentration of 0 or more, or a blank.")
    return values * factor * held_per_unit(pollutant)
