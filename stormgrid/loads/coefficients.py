"""Coefficient tables: each land use's imperviousness, runoff coefficient and concentrations."""

import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from stormgrid.errors import InputError, listing, suggestion, warn
from stormgrid.io.names import normalise_name
from stormgrid.io.tables.read import Table, TableSource, read_table, table_name
from stormgrid.loads.cells import (
    plain_code,
    pollutant_name,
    read_bounded,
    read_concentrations,
    read_curve_numbers,
    read_percolation,
    read_runoff_shares,
    read_shares,
    read_switches,
    read_texts,
    refuse_repeats,
    without_totals,
)
from stormgrid.loads.columns import (
    heading_key,
    is_from_nspect,
    pollutant_columns,
    roles,
    usual_heading,
)
from stormgrid.loads.spread import Spread
from stormgrid.loads.units import held_per_unit

BUILT_IN = ("nsqd", "nlcd", "santa-monica", "nurp")
MOST_ROWS = 2_000
MOST_POLLUTANTS = 200

_RUNOFF_COLUMNS = {"impervious", "runoff_coefficient", "curve_number", "rc_a", "cn_a"}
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
        """The (pollutant, row) concentrations, each in the unit that users give and see."""
        held = np.array(list(map(held_per_unit, self.pollutants)))
        return self.concentration_mg_l / held[:, None]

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
    table = read_table(source, "coefficient table", _is_header, _HEADER_RULE)
    return _parse(table, table_name(source))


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
    table = without_totals(replace(table, header=list(map(usual_heading, table.header))))
    parts, pollutants = roles(table.header), pollutant_columns(table)
    if len(table.rows) > MOST_ROWS or len(pollutants) > MOST_POLLUTANTS:
        raise InputError(
            f"{table.subject} has {len(table.rows):,} rows and {len(pollutants):,} pollutants; "
            f"the limits are {MOST_ROWS:,} and {MOST_POLLUTANTS}. Remove those that are not used."
        )
    keys = []
    for at, role in enumerate(parts):
        key = role or heading_key(table.header[at])
        keys.append(key if role or at in pollutants or key.endswith("_cv") else "")
    refuse_repeats(table, keys, "column")
    column = {key: at for at, key in enumerate(keys)}
    if not _RUNOFF_COLUMNS & set(column):
        raise InputError(f"{table.subject} has the columns {listing(table.header)}. {_HEADER_RULE}")
    codes = tuple(map(plain_code, read_texts(table, column.get("code"))))
    names = read_texts(table, column.get("name"))
    refuse_repeats(table, list(codes), "class")
    if not all(codes):
        refuse_repeats(table, list(map(normalise_name, names)), "class")
    impervious = read_shares(table, column.get("impervious"))
    by_soil = _by_soil(table, column, "rc", read_runoff_shares)
    curve_number = _by_soil(table, column, "cn", read_curve_numbers)
    if curve_number is None and "curve_number" in column:
        curve_number = read_curve_numbers(table, column["curve_number"])[:, None].repeat(4, axis=1)
    given = read_shares(table, column.get("runoff_coefficient"))
    runoff, by_soil = _runoff_coefficients(given, by_soil, impervious)
    for (line, _), code, text, value in zip(table.rows, codes, names, runoff, strict=True):
        if not (code or text) or (np.isnan(value) and curve_number is None and by_soil is None):
            raise InputError(f"{table.subject}, line {line}, is incomplete. {_HEADER_RULE}")
    headings = tuple(pollutant_name(table.header[at]) for at in pollutants)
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
    concentrations = [read_concentrations(table, at) for at in pollutants]
    rule = "Give a relative uncertainty, such as 0.3 or 30%."
    cvs = [read_bounded(table, at, 10, rule) for at in spreads]
    read_soaked = partial(read_percolation, is_device=np.asarray(is_device))
    connected = column.get("is_connected")
    return Coefficients(
        name=name,
        codes=codes,
        names=names,
        impervious=impervious,
        runoff_coefficient=runoff,
        pollutants=headings,
        concentration_mg_l=np.array(concentrations).reshape(shape),
        concentration_cv=np.array(cvs).reshape(shape),
        runoff_by_soil=by_soil,
        percolation=_by_soil(table, column, "pe", read_soaked),
        curve_number=curve_number,
        is_connected=None if connected is None else read_switches(table, connected),
        missing_codes=_missing_codes(codes, names) if is_from_nspect(table.header) else (),
    )


def _spread_keys(heading: str) -> list[str]:
    key = heading_key(heading)
    return [f"{stem}_cv" for stem in (key, key.removeprefix("emc_"), normalise_name(heading))]


def _missing_codes(codes: tuple[str, ...], names: tuple[str, ...]) -> tuple[int, ...]:
    """The codes of gaps, whose rows of zeros in QNSPECT would pass for land that sheds nothing."""
    rows = zip(codes, map(normalise_name, names), strict=True)
    return tuple(int(code) for code, name in rows if code.isdecimal() and name in _NOT_LAND)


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
