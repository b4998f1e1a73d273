"""Coefficient tables: each land use's imperviousness, runoff coefficient and concentrations."""

import re
import tomllib
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from importlib import resources
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from stormgrid.errors import InputError, listing, suggestion, warn
from stormgrid.io.names import normalise_name
from stormgrid.io.tables.margins import is_summary, is_total
from stormgrid.io.tables.read import Row, Table, TableSource, read_table, table_name
from stormgrid.loads.columns import (
    heading_key,
    is_from_nspect,
    pollutant_columns,
    roles,
    usual_heading,
)
from stormgrid.loads.headings import concentration_factor, is_count, split_unit
from stormgrid.loads.spread import Spread
from stormgrid.loads.units import held_per_unit, is_counted

BUILT_IN = ("nsqd", "nlcd", "santa-monica", "nurp")
MOST_ROWS = 2_000
MOST_POLLUTANTS = 200

_RUNOFF_COLUMNS = {"impervious", "runoff_coefficient", "curve_number", "rc_a", "cn_a"}
_MOST_TAKEN_UP = 98  # times a device's own rain; -99 and below are marks for no data
_NOT_LAND = ("background", "no_data", "nodata", "unclassified")
_HEADER_RULE = (
    "It needs `code` or `name`; then `impervious`, `runoff_coefficient`, `rc_a` to `rc_d` or "
    "`cn_a` to `cn_d`; then a column for each pollutant, such as `TSS` or `emc_tss`, in mg/L."
)


@dataclass(frozen=True)
class Coefficients:
    name: str
    codes: tuple[str, ...]  # "" where a row has none
    names: tuple[str, ...]
    impervious: np.ndarray  # NaN is unknown
    runoff_coefficient: np.ndarray
    pollutants: tuple[str, ...]
    concentration_mg_l: np.ndarray  # (pollutant, row); NaN is unknown; for bacteria, see `units`
    concentration_cv: np.ndarray  # the relative uncertainty of each of those means
    # (row, soil group), where the table has them
    runoff_by_soil: np.ndarray | None = None
    percolation: np.ndarray | None = None
    curve_number: np.ndarray | None = None
    is_connected: np.ndarray | None = None
    sources: tuple[str, ...] = ()
    caveat: str | None = None
    standard_legend: bool = True  # whether a map's bare numbers may be taken for its codes
    missing_codes: tuple[int, ...] = ()
    runoff_line: tuple[float, float] | None = None  # the coefficient at no paving, and its slope
    spreads: dict[str, Spread] = field(default_factory=dict)  # by pollutant, and of the runoff
    levels: dict[str, list[str]] = field(default_factory=dict)  # each row's, where published

    @property
    def stated_concentrations(self) -> np.ndarray:
        """(pollutant, row), each in the unit that users give and see."""
        return (
            self.concentration_mg_l / np.array(list(map(held_per_unit, self.pollutants)))[:, None]
        )

    def row_name(self, row: int) -> str:
        return self.names[row] or f"class_{self.codes[row]}"


def load_coefficients(source: TableSource | Coefficients) -> Coefficients:
    """A built-in table by name, a CSV or xlsx file, or a DataFrame."""
    if isinstance(source, Coefficients):
        return source
    if name := built_in_name(source):
        return _built_in(name)
    if isinstance(source, str | Path) and not Path(source).suffix and not Path(source).exists():
        raise InputError(
            f"There is no built-in coefficient table {Path(source).name!r}. "
            f"{suggestion(Path(source).name, BUILT_IN)} Or give a CSV or xlsx file."
        )
    return _parse(
        read_table(source, "coefficient table", _is_header, _HEADER_RULE), table_name(source)
    )


def built_in_name(source: TableSource) -> str | None:
    if not isinstance(source, str) or "/" in source:
        return None
    name = normalise_name(source).replace("_", "-")
    return name if name in BUILT_IN else None


@cache
def _built_in(name: str) -> Coefficients:
    file = resources.files("stormgrid.loads") / "tables" / f"{name}.toml"
    return parse_built_in(file.read_text(encoding="utf-8"), name)


def parse_built_in(text: str, name: str) -> Coefficients:
    """A table in the TOML form of those in `tables/`."""
    document = tomllib.loads(text)
    spreads = {key: Spread(**levels) for key, levels in document.pop("spreads", {}).items()}
    columns = document.pop("columns")
    rows = list(enumerate(list(map(str, row)) for row in zip(*columns.values(), strict=True)))
    parsed = _parse(Table(f"The table {name}", list(columns), rows, decimal_mark="."), name)
    about: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in document.items()}
    return replace(parsed, spreads=spreads, **about)


def _is_header(cells: list[str]) -> bool:
    return bool({"code", "name"} & set(roles(cells))) and sum(map(bool, cells)) > 1


def _parse(table: Table, name: str) -> Coefficients:
    table = table.with_units_in_header()
    table = _without_totals(replace(table, header=list(map(usual_heading, table.header))))
    parts, pollutants = roles(table.header), pollutant_columns(table)
    keys = [
        key if role or at in pollutants or key.endswith("_cv") else ""
        for at, role in enumerate(parts)
        for key in [role or heading_key(table.header[at])]
    ]
    _refuse_repeats(table, keys, "column")
    column = {key: at for at, key in enumerate(keys)}
    if len(table.rows) > MOST_ROWS or len(pollutants) > MOST_POLLUTANTS:
        raise InputError(
            f"{table.subject} has {len(table.rows):,} rows and {len(pollutants):,} pollutants; "
            f"the limits are {MOST_ROWS:,} and {MOST_POLLUTANTS}. Remove those that are not used."
        )
    if not _RUNOFF_COLUMNS & set(column):
        raise InputError(f"{table.subject} has the columns {listing(table.header)}. {_HEADER_RULE}")
    codes = tuple(map(plain_code, _texts(table, column.get("code"))))
    names = _texts(table, column.get("name"))
    _refuse_repeats(table, list(codes), "class")
    if not all(codes):
        _refuse_repeats(table, list(map(normalise_name, names)), "class")
    impervious = _shares(table, column.get("impervious"))
    by_soil = _by_soil(table, column, "rc", _runoff_shares)
    curve_number = _by_soil(table, column, "cn", _curve_numbers)
    if curve_number is None and "curve_number" in column:
        curve_number = _curve_numbers(table, column["curve_number"])[:, None].repeat(4, axis=1)
    runoff, by_soil = _runoff_coefficients(
        _shares(table, column.get("runoff_coefficient")), by_soil, impervious
    )
    for (line, _), code, text, value in zip(table.rows, codes, names, runoff, strict=True):
        if not (code or text) or (np.isnan(value) and curve_number is None and by_soil is None):
            raise InputError(f"{table.subject}, line {line}, is incomplete. {_HEADER_RULE}")
    headings = tuple(_pollutant_name(table.header[at]) for at in pollutants)
    spreads = [
        next((column[key] for key in _spread_keys(table.header[at]) if key in column), None)
        for at in pollutants
    ]
    all_keys = set(map(heading_key, table.header))
    if orphans := [
        table.header[at]
        for at, key in enumerate(keys)
        if key.endswith("_cv") and at not in spreads and key.removesuffix("_cv") not in all_keys
    ]:
        raise InputError(
            f"{table.subject} has {listing(orphans)}, but no such pollutant. "
            f"Name it after one of {listing(headings)}."
        )
    if not pollutants:
        warn(
            f"{table.subject} has no concentrations, so the results are volumes of water alone. "
            "For loads, add a column for each pollutant in mg/L, such as `TSS` or `emc_tss`."
        )
    shape = len(pollutants), len(codes)
    is_device = np.zeros(len(codes), bool) if by_soil is None else (by_soil < 0).any(axis=1)
    if devices := [names[row] or codes[row] for row in np.flatnonzero(is_device)]:
        warn(
            f"{table.subject} has runoff coefficients below 0 for {listing(devices)}. "
            "As in InVEST, such land takes up runoff from around it, so its runoff and loads are "
            "subtracted."
        )
    return Coefficients(
        name=name,
        codes=codes,
        names=names,
        impervious=impervious,
        runoff_coefficient=runoff,
        pollutants=headings,
        concentration_mg_l=np.array([_concentrations(table, at) for at in pollutants]).reshape(
            shape
        ),
        concentration_cv=np.array(
            [
                _bounded(table, at, 10, "Give a relative uncertainty, such as 0.3 or 30%.")
                for at in spreads
            ]
        ).reshape(shape),
        runoff_by_soil=by_soil,
        percolation=_by_soil(
            table, column, "pe", partial(_percolation, is_device=np.asarray(is_device))
        ),
        curve_number=curve_number,
        is_connected=_switches(table, column["is_connected"]) if "is_connected" in column else None,
        missing_codes=_missing_codes(codes, names) if is_from_nspect(table.header) else (),
    )


def _spread_keys(heading: str) -> list[str]:
    key = heading_key(heading)
    return [f"{stem}_cv" for stem in (key, key.removeprefix("emc_"), normalise_name(heading))]


def _missing_codes(codes: tuple[str, ...], names: tuple[str, ...]) -> tuple[int, ...]:
    """QNSPECT gives a map's gaps rows of zeros, which would pass for land that sheds nothing."""
    rows = zip(codes, map(normalise_name, names), strict=True)
    return tuple(int(code) for code, name in rows if code.isdecimal() and name in _NOT_LAND)


def _without_totals(table: Table) -> Table:
    parts = roles(table.header)
    codes, names = (
        _texts(table, parts.index(role) if role in parts else None) for role in ("code", "name")
    )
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


def _runoff_coefficients(
    given: np.ndarray, by_soil: np.ndarray | None, impervious: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each row's coefficient, and those by soil group, with every blank at its row's default."""
    default = np.where(np.isnan(given), 0.7 * impervious + 0.1, given)  # Park 2004, equation 4.1
    if by_soil is None:
        return default, None
    by_soil = np.where(np.isnan(by_soil), default[:, None], by_soil)
    return np.where(np.isnan(given), by_soil.mean(axis=1), given), by_soil


def _by_soil(
    table: Table, column: dict[str, int], kind: str, read: Callable[[Table, int], np.ndarray]
) -> np.ndarray | None:
    keys = [f"{kind}_{soil}" for soil in "abcd"]
    absent = [key for key in keys if key not in column]
    if 0 < len(absent) < len(keys):
        raise InputError(
            f"{table.subject} lacks {listing(absent)}. Give all four soil groups, or none."
        )
    return None if absent else np.column_stack([read(table, column[key]) for key in keys])


def plain_code(text: str) -> str:
    """One spelling for a code: 7, 07 and 7.0 are the same."""
    match = re.fullmatch(r"([+-]?\d{1,18})([.,]0{1,2})?", text.strip())
    return str(int(match[1])) if match else text.strip().casefold()


def _texts(table: Table, column: int | None) -> tuple[str, ...]:
    return tuple("" if column is None else cells[column] for _, cells in table.rows)


def _refuse_repeats(table: Table, values: list[str], kind: str) -> None:
    if repeated := [value for value, count in Counter(values).items() if value and count > 1]:
        raise InputError(f"{table.subject} lists the {kind} {listing(repeated)} twice. Keep one.")


def _refuse(table: Table, row: Row, column: int, rule: str) -> InputError:
    line, cells = row
    return InputError(
        f"{table.subject}, line {line} ({cells[0]}), has {cells[column]!r} under "
        f"{table.header[column]!r}. {rule}"
    )


def _shares(table: Table, column: int | None) -> np.ndarray:
    return _bounded(table, column, 1, "It must be from 0 to 1: write 42 % as 0.42 or 42%.")


def _runoff_shares(table: Table, column: int) -> np.ndarray:
    """InVEST gives a device that takes up its neighbours' runoff a coefficient below 0."""
    rule = (
        "It is usually from 0 to 1: write 42 % as 0.42 or 42%. Leave an unknown one blank. "
        f"A retention device may go down to -{_MOST_TAKEN_UP}."
    )
    return _bounded(table, column, 1, rule, least=-_MOST_TAKEN_UP)


def _percolation(table: Table, column: int, is_device: np.ndarray) -> np.ndarray:
    """Only a retention device can soak away more than its own rain."""
    _shares(replace(table, rows=list(compress(table.rows, ~is_device))), column)
    return _bounded(table, column, _MOST_TAKEN_UP + 1, "Give a share of the rain, from 0.")


def _curve_numbers(table: Table, column: int) -> np.ndarray:
    values = _bounded(table, column, 100, "A curve number is from 0, for no runoff, to 100.")
    if 0 < np.nanmax(values, initial=0) <= 1:
        if is_from_nspect(table.header):  # OpenNSPECT keeps them as fractions
            return values * 100
        raise _refuse(table, table.rows[int(np.nanargmax(values))], column, "Write 0.85 as 85.")
    return values


def _switches(table: Table, column: int) -> np.ndarray:
    meanings = {"1": True, "true": True, "0": False, "false": False, "": False}
    for row in table.rows:
        if plain_code(row[1][column]) not in meanings:
            raise _refuse(table, row, column, "Give 1 or 0.")
    return np.array([meanings[plain_code(cells[column])] for _, cells in table.rows])


def _bounded(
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


def _pollutant_name(heading: str) -> str:
    """Its name is all that later tells a counted pollutant from a weighed one."""
    name, unit = split_unit(heading)
    name = re.sub(r"(?i)^emc[_ ]", "", name)
    return f"{name}_bacteria" if is_count(unit) and not is_counted(name) else name


def _concentrations(table: Table, column: int) -> np.ndarray:
    name, unit = split_unit(table.header[column])
    pollutant = _pollutant_name(table.header[column])
    factor = concentration_factor(pollutant, unit)
    if factor is None:
        rule = (
            "Bacteria are counted, so give CFU/100 mL or MPN/100 mL."
            if is_counted(pollutant)
            else "Loads are masses, so give mg/L or µg/L. Give bacteria in CFU/100 mL."
        )
        raise InputError(f"{table.subject} gives {name} in {unit!r}. {rule}")
    values = np.array([table.number(row, column) for row in table.rows])
    for row, value in zip(table.rows, values, strict=True):
        if value < 0 or value > 1e9 or "%" in row[1][column]:
            raise _refuse(table, row, column, "Give a concentration of 0 or more, or a blank.")
    return values * factor * held_per_unit(pollutant)
