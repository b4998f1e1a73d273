"""A user's own table of samples, with a column for each pollutant or a row for each result."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from stormgrid.errors import InputError, listing, suggestion, warn
from stormgrid.io.names import normalise_name
from stormgrid.io.tables.dates import column_dates
from stormgrid.io.tables.read import Table
from stormgrid.loads.units import is_counted, split_unit
from stormgrid.monitoring.names import (
    Analyte,
    analyte,
    is_fraction,
    is_known,
    sample_factor,
    site_finder,
    split_form,
)
from stormgrid.monitoring.results import (
    BELOW,
    MEASURED,
    Result,
    ResultCells,
    censoring,
    on_lines,
    place,
    wanted_analytes,
)
from stormgrid.monitoring.storms import Gauging, water_amount

_QUALIFIER = r"qual|qualifiers?|flags?|remark(_code)?|rmk|censored|cen|sign"
_ROLES = {
    "site": r"(sub_?)?(watershed|catchment|basin|site|station|outfall|(monitoring_)?location)"
    r"(_?(id|name|code|no|number))?|name|id",
    "date": r"((sample|sampling|storm|event|start|collection)_?)?date"
    r"(_?(time|sampled|collected))?|day|sampled|timestamp",
    "pollutant": r"(pollutant|parameter|analyte|constituent|characteristic|variable)(_?name)?",
    "value": r"value|result(_value)?|concentration|conc|emc",
    "unit": r"(result_)?units?|uom",
    "fraction": r"(sample_)?fraction",
    "qualifier": rf"((result|lab|value)_)?({_QUALIFIER})",
    "limit": r"(detection|reporting)_limit|limit|mdl|dl|rl|lod",
}


@dataclass(frozen=True)
class _Source:
    """Where the values of one quantity stand in a row, and what turns them into our unit."""

    quantity: Analyte | str  # a string is an amount of rain or runoff
    factor: float
    column: int
    qualifier: int | None = None
    limit: int | None = None


def is_plain_header(cells: list[str]) -> bool:
    return bool(_columns(cells, "site") and _columns(cells, "date"))


def read_plain(
    table: Table, sites: Sequence[str], pollutants: Sequence[str]
) -> tuple[list[Result], list[Gauging]]:
    table = table.with_units_in_header().without_summaries(_columns(table.header, "date")[:1])
    row_sites = _row_sites(table, sites)
    dates = column_dates(table, _columns(table.header, "date")[0])
    sources = _row_sources(table, pollutants)
    columns = {at for row in sources for s in row for at in (s.column, s.limit) if at is not None}
    reader = ResultCells(table, columns)
    results, gaugings, doubtful = [], [], []
    for (line, cells), site, day, row in zip(table.rows, row_sites, dates, sources, strict=True):
        for source in row:
            value, censored = reader.read(line, cells, source.column)
            if isinstance(source.quantity, str):
                if censored == MEASURED and not math.isnan(value):
                    amount = value * source.factor
                    gaugings.append(Gauging(site, day, source.quantity, amount, line))
                continue
            if source.qualifier is not None:
                side = _qualified(table.header[source.qualifier], cells[source.qualifier])
                if side is None:
                    doubtful.append((line, cells[source.qualifier]))
                censored = censored or side or MEASURED
            if source.limit is not None and (value == 0 or (censored and math.isnan(value))):
                value, censored = reader.read(line, cells, source.limit)[0], censored or BELOW
            if censored or not math.isnan(value):
                value *= source.factor
                results.append(Result(site, day, source.quantity, value, censored, line))
    if doubtful:
        warn(
            f"{table.subject} has qualifiers that are not known on "
            f"{on_lines(line for line, _ in doubtful)}: {listing({q: 0 for _, q in doubtful})}. "
            "Those results are used as they stand. Remove any that the laboratory rejected."
        )
    return results, gaugings


def _qualified(heading: str, cell: str) -> int | None:
    answer = normalise_name(cell)
    if re.search(r"cen(sored)?$", normalise_name(heading)) and answer in ("true", "yes", "y", "1"):
        return BELOW
    return MEASURED if answer in ("false", "no", "0", "na", "n_a") else censoring(cell)


def _columns(header: list[str], role: str) -> list[int]:
    names = (normalise_name(split_unit(heading)[0]) for heading in header)
    return [at for at, name in enumerate(names) if re.fullmatch(_ROLES[role], name)]


def _row_sites(table: Table, sites: Sequence[str]) -> list[str]:
    """Each row's site, read from the column that most often names one."""
    find = site_finder(sites)
    column = max(
        _columns(table.header, "site"),
        key=lambda at: sum(find(cells[at]) is not None for _, cells in table.rows),
    )
    found = []
    for line, cells in table.rows:
        if (site := find(cells[column])) is None:
            raise InputError(
                f"{place(table, line, cells, column)}, which does not name one of the "
                f"watersheds. {suggestion(cells[column], map(str, sites))}"
            )
        found.append(site)
    return found


def _row_sources(table: Table, pollutants: Sequence[str]) -> list[list[_Source]]:
    """The sources that each row holds. A warning names whatever is not used."""
    wanted = wanted_analytes(pollutants)
    first = {role: found[0] for role in _ROLES if (found := _columns(table.header, role))}
    is_long = "pollutant" in first and "value" in first
    taken = {*_columns(table.header, "site"), first["date"], *(first.values() if is_long else ())}
    if not is_long and (shared := first.keys() & {"unit", "fraction", "qualifier"}):
        _refuse_shared(table, [first[role] for role in sorted(shared)])
    in_columns = _column_sources(table, wanted, taken)
    taken.update(at for s in in_columns for at in (s.column, s.qualifier) if at is not None)
    unused = [heading for at, heading in enumerate(table.header) if at not in taken]
    sources = [list(in_columns) for _ in table.rows]
    if is_long:
        for row, (name, source) in zip(sources, _long_sources(table, wanted, first), strict=True):
            if source:
                row.append(source)
            else:
                unused.append(name)
    if unused:
        warn(
            f"{table.subject} has {listing(dict.fromkeys(unused))}, which is not used. The "
            f"coefficient table's pollutants are {listing(pollutants, most=20)}, and dissolved "
            "and total fractions are never mixed."
        )
    return sources


def _refuse_shared(table: Table, columns: list[int]) -> None:
    """Refuse a shared column of units or fractions: to skip it would misread every result."""
    for line, cells in table.rows:
        for at in columns:
            is_qualifier = at in _columns(table.header, "qualifier")
            if censoring(cells[at]) if is_qualifier else cells[at].casefold() not in ("", "total"):
                raise InputError(
                    f"{place(table, line, cells, at)}, which could apply to any pollutant. Say it "
                    "in each heading or cell, as in 'dissolved Zn (µg/L)' and <0.05, or give "
                    "the table the columns `pollutant` and `value`."
                )


def _column_sources(table: Table, wanted: set[Analyte], taken: set[int]) -> list[_Source]:
    qualifiers = {
        _parse_name(match[1])[0]: at
        for at, heading in enumerate(table.header)
        if (match := re.fullmatch(rf"(?i)(.+?)[\s_.-]+(?:{_QUALIFIER})", heading))
    }
    sources: dict[Analyte | str, _Source] = {}
    for at, heading in enumerate(table.header):
        if at in taken or not (source := _source(heading, at, wanted, table.subject)):
            continue
        if other := sources.get(source.quantity):
            raise InputError(
                f"{table.subject} has the columns {table.header[other.column]!r} and "
                f"{heading!r}, which mean the same. Keep one."
            )
        if isinstance(source.quantity, Analyte):
            source = replace(source, qualifier=qualifiers.get(source.quantity))
        sources[source.quantity] = source
    return list(sources.values())


def _long_sources(
    table: Table, wanted: set[Analyte], columns: dict[str, int]
) -> Iterator[tuple[str, _Source | None]]:
    """Each row's name for its pollutant, and its source if that is wanted."""
    unit_of_all = split_unit(table.header[columns["value"]])[1]
    for line, cells in table.rows:
        given = {role: cells[at] for role, at in columns.items()}
        name, fraction = given["pollutant"], given.get("fraction", "")
        unit = given.get("unit") or unit_of_all
        where = f"{table.subject}, line {line},"
        source = _source(name, columns["value"], wanted, where, unit, fraction)
        if source:
            source = replace(source, qualifier=columns.get("qualifier"), limit=columns.get("limit"))
        yield f"{name} {fraction}".strip(), source


def _source(
    name: str, column: int, wanted: set[Analyte], where: str, unit: str = "", fraction: str = ""
) -> _Source | None:
    if water := water_amount(name, where, unit):
        return _Source(*water, column)
    measured, unit_in_name, form = _parse_name(name, fraction)
    if measured not in wanted:
        return None
    unit = unit or unit_in_name
    if (factor := sample_factor(measured, unit, form)) is None:
        usual = "CFU/100 mL or MPN/100 mL" if is_counted(measured.substance) else "mg/L or µg/L"
        stated = f"{unit} as {form.upper()}".strip() if form else unit
        raise InputError(
            f"{where} has {name!r} in {stated!r}, which is not a known unit for it. "
            f"Give it in {usual}."
        )
    return _Source(measured, factor, column)


def _parse_name(name: str, fraction: str = "") -> tuple[Analyte, str, str]:
    """`Nitrate as N (NO3) (dissolved, mg/L)` as its analyte, its unit and its chemical form."""
    name, form = split_form(name)
    if is_known(name):  # any brackets are a part of it
        return analyte(name, fraction), "", form
    brackets = r"[(\[]([^)\]]*)[)\]]"
    label, unit = split_unit(" ".join(re.sub(brackets, " ", name).split()))
    if not unit and (match := re.fullmatch(r"(.+?)[ _,]+([^ _,]+/.+)", label)):
        label, unit = (label, "") if is_known(label) else match.groups()
    units = [unit] if unit else []
    for note in (n.strip() for notes in re.findall(brackets, name) for n in notes.split(",")):
        if is_fraction(note):
            label += f" {note}"
        elif analyte(note).substance != analyte(label).substance:
            units.append(note)
    return analyte(label, fraction), ", ".join(units), form
