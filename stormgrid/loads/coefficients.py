"""Coefficient tables: each land use's imperviousness, runoff coefficient and concentrations."""

import re
import tomllib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from stormgrid.errors import InputError, listing, nearest, suggestion, warn
from stormgrid.io.names import normalise_name
from stormgrid.io.tables.read import Row, Table, TableSource, read_table, table_name
from stormgrid.loads.headings import concentration_factor, is_count, split_unit
from stormgrid.loads.spread import Spread
from stormgrid.loads.units import held_per_unit, is_counted

BUILT_IN = ("nsqd", "nlcd", "santa-monica", "nurp")
MOST_ROWS = 2_000
MOST_POLLUTANTS = 200

_SPELLINGS: dict[str, tuple[str, ...]] = {
    "code": ("code", "lucode"),
    "name": ("name",),
    "impervious": ("impervious", "imperviousness"),
    "runoff_coefficient": ("runoff_coefficient", "runoffcoefficient", "runoff_coeff"),
    "curve_number": ("curve_number", "cn"),
    "is_connected": ("is_connected",),
} | {f"{kind}_{soil}": (f"{kind}_{soil}",) for kind in ("rc", "pe", "cn") for soil in "abcd"}
_RUNOFF_COLUMNS = {"impervious", "runoff_coefficient", "curve_number", "rc_a", "cn_a"}
_ROLES = {spelling: role for role, spellings in _SPELLINGS.items() for spelling in spellings}
_REMARKS = {"description", "source", "sources", "note", "notes", "comment", "comments"}
_REMARKS |= {"id", "fid", "oid", "objectid", "shape_length", "shape_leng", "shape_area"}  # a GIS's
_HEADER_RULE = (
    "It needs `code` or `name`, then `impervious` or `runoff_coefficient`, "
    "then one column per pollutant in mg/L."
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

    @property
    def stated_concentrations(self) -> np.ndarray:
        """(pollutant, row), each in the unit that users give and see."""
        return self.concentration_mg_l / np.array([[held_per_unit(p)] for p in self.pollutants])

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


def _role(heading: str) -> str | None:
    return _ROLES.get(normalise_name(split_unit(heading)[0]))


def _is_header(cells: list[str]) -> bool:
    return bool({"code", "name"} & set(map(_role, cells))) and sum(map(bool, cells)) > 1


def _parse(table: Table, name: str) -> Coefficients:
    keys = [_role(heading) or normalise_name(split_unit(heading)[0]) for heading in table.header]
    _refuse_repeats(table, keys, "column")
    column = {key: at for at, key in enumerate(keys)}
    pollutants = [
        at
        for at, key in enumerate(keys)
        if key not in _SPELLINGS and key not in _REMARKS and not key.endswith("_cv")
    ]
    if prefixed := [at for at in pollutants if keys[at].startswith("emc_")]:
        pollutants = prefixed  # InVEST's tables often carry its other models' columns too
    if len(table.rows) > MOST_ROWS or len(pollutants) > MOST_POLLUTANTS:
        raise InputError(
            f"{table.subject} has {len(table.rows):,} rows and {len(pollutants):,} pollutants; "
            f"the limits are {MOST_ROWS:,} and {MOST_POLLUTANTS}. Remove those that are not used."
        )
    if texts := [at for at in pollutants if table.is_text(at)]:
        unused = listing(table.header[at] for at in texts)
        warn(f"{table.subject} has text under {unused}, so that is not read as a pollutant.")
        pollutants = [at for at in pollutants if at not in texts]
    if not pollutants or not _RUNOFF_COLUMNS & set(column):
        raise InputError(f"{table.subject} has the columns {listing(table.header)}. {_HEADER_RULE}")
    codes = tuple(map(plain_code, _texts(table, column.get("code"))))
    names = _texts(table, column.get("name"))
    _refuse_repeats(table, list(codes), "class")
    if not all(codes):
        _refuse_repeats(table, list(map(normalise_name, names)), "class")
    impervious = _shares(table, column.get("impervious"))
    by_soil = _by_soil(table, column, "rc", _shares)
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
        column.get(f"{keys[at]}_cv", column.get(f"{keys[at].removeprefix('emc_')}_cv"))
        for at in pollutants
    ]
    if orphans := [
        table.header[at] for at, key in enumerate(keys) if key.endswith("_cv") and at not in spreads
    ]:
        raise InputError(
            f"{table.subject} has {listing(orphans)}, but no such pollutant. "
            f"Name it after one of {listing(headings)}."
        )
    return Coefficients(
        name=name,
        codes=codes,
        names=names,
        impervious=impervious,
        runoff_coefficient=runoff,
        pollutants=headings,
        concentration_mg_l=np.array([_concentrations(table, at) for at in pollutants]),
        concentration_cv=np.array(
            [
                _bounded(table, at, 10, "Give a relative uncertainty, such as 0.3 or 30%.")
                for at in spreads
            ]
        ),
        runoff_by_soil=by_soil,
        percolation=_by_soil(table, column, "pe", _shares),
        curve_number=curve_number,
        is_connected=_switches(table, column["is_connected"]) if "is_connected" in column else None,
    )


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


def _curve_numbers(table: Table, column: int) -> np.ndarray:
    values = _bounded(table, column, 100, "A curve number is from 0, for no runoff, to 100.")
    if 0 < np.nanmax(values, initial=0) <= 1:
        raise _refuse(table, table.rows[int(np.nanargmax(values))], column, "Write 0.85 as 85.")
    return values


def _switches(table: Table, column: int) -> np.ndarray:
    meanings = {"1": True, "true": True, "0": False, "false": False, "": False}
    for row in table.rows:
        if plain_code(row[1][column]) not in meanings:
            raise _refuse(table, row, column, "Give 1 or 0.")
    return np.array([meanings[plain_code(cells[column])] for _, cells in table.rows])


def _bounded(table: Table, column: int | None, most: float, rule: str) -> np.ndarray:
    if column is None:
        return np.full(len(table.rows), np.nan)
    in_percent = split_unit(table.header[column])[1].casefold() in ("%", "percent")
    values = []
    for row in table.rows:
        value = table.number(row, column, below_1000=True)
        values.append(value / 100 if in_percent and "%" not in row[1][column] else value)
        if values[-1] < 0 or values[-1] > most:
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
    if meant := nearest(name, ("impervious", "runoff_coefficient")):
        warn(f"{table.subject} has the column {name!r}, read as a pollutant. Is it {meant!r}?")
    values = np.array([table.number(row, column) for row in table.rows])
    for row, value in zip(table.rows, values, strict=True):
        if value < 0 or value > 1e9 or "%" in row[1][column]:
            raise _refuse(table, row, column, "Give a concentration of 0 or more, or a blank.")
    return values * factor * held_per_unit(pollutant)
