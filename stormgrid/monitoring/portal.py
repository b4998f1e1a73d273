"""The results in a table of the Water Quality Portal that say something about storm runoff."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date

from stormgrid.errors import InputError, listing, warn
from stormgrid.io.names import normalise_name
from stormgrid.io.tables.dates import column_dates, is_date
from stormgrid.io.tables.read import Table
from stormgrid.monitoring.names import Analyte, analyte, sample_factor, site_finder, split_form
from stormgrid.monitoring.portal_file import portal_columns
from stormgrid.monitoring.results import (
    ABOVE,
    BELOW,
    MEASURED,
    Result,
    ResultCells,
    censoring,
    on_lines,
    wanted_analytes,
)

_NO_LIMIT_OF_THE_METHOD = re.compile(r"standard|criteri|drinking|permit", re.IGNORECASE)


class _UnusableError(Exception):
    """The reason why a row is left out, worded to follow a count of such rows."""


class _ResultRow:
    """A row's cells by field. A field that the profile lacks is blank."""

    def __init__(self, line: int, cells: list[str], columns: dict[str, int]) -> None:
        self.line, self.cells, self.columns = line, cells, columns

    def __getitem__(self, field: str) -> str:
        cell = self.cells[self.columns[field]] if field in self.columns else ""
        return "" if cell == "NA" else cell  # as R saves a blank

    def read(self, field: str, reader: ResultCells) -> tuple[float, int]:
        if not self[field]:
            return math.nan, MEASURED
        try:
            return reader.read(self.line, self.cells, self.columns[field])
        except InputError:
            raise _UnusableError("with a negative or unreadable value") from None


def read_portal(table: Table, sites: Sequence[str], pollutants: Sequence[str]) -> list[Result]:
    columns = portal_columns(table.header)
    rows = [_ResultRow(line, cells, columns) for line, cells in table.rows]
    stations = _station_sites(rows, sites, table.subject)
    dates = _dates(table, columns["date"])
    numbers = [columns[field] for field in ("value", "limit_a", "limit_b") if field in columns]
    reader = ResultCells(_with_decimal_mark(table, numbers), numbers)
    wanted = wanted_analytes(pollutants)
    usable: list[tuple[Result, bool]] = []
    left_out: dict[str, list[int]] = {}
    for row in rows:
        try:
            result = _result(row, stations, dates, wanted, reader)
            usable.append((result, "storm" in row["event"].casefold()))
        except _UnusableError as reason:
            left_out.setdefault(str(reason), []).append(row.line)
    if not usable:
        raise InputError(
            f"{table.subject} has no result that can be used: {_counted(left_out)}. It needs "
            f"water samples of {listing(pollutants, most=20)} from the watersheds' stations."
        )
    of_storms = [result for result, is_storm in usable if is_storm]
    if not of_storms:
        warn(
            f"{table.subject} marks no sample as taken in a storm, so some may be of base flow, "
            "which differs from runoff. Remove the samples of dry weather."
        )
    elif others := [result.line for result, is_storm in usable if not is_storm]:
        left_out["not marked as taken in a storm"] = others
    if "activity" not in columns:
        warn(
            f"{table.subject} has no column of activity types, so blanks cannot be told from "
            "samples. Download the full physical and chemical profile."
        )
    if left_out:
        warn(f"{table.subject} has rows that are left out: {_counted(left_out)}.")
    return of_storms or [result for result, _ in usable]


def _counted(left_out: dict[str, list[int]]) -> str:
    return "; ".join(f"{len(at):,} {reason} ({on_lines(at)})" for reason, at in left_out.items())


def _station_sites(
    rows: Sequence[_ResultRow], sites: Sequence[str], subject: str
) -> dict[str, str]:
    """The site of each station that has one, by its identifier, its bare code or its name."""
    find = site_finder(sites)
    stations = {row["station"]: row for row in rows}
    found = {station: site for station in stations if (site := find(station))}
    by_code: dict[str, list[str]] = {}
    for station, row in stations.items():
        prefix = f"{row['organisation']}-"
        code = station[len(prefix) :] if station.startswith(prefix) else station.partition("-")[2]
        if (site := find(code)) and station not in found and site not in found.values():
            by_code.setdefault(site, []).append(station)
    for site, matches in by_code.items():
        if len(matches) == 1:
            found[matches[0]] = site
        else:  # two organisations may each have a station 1
            warn(
                f"{subject} has the stations {listing(matches)}, and {site!r} could be any of "
                "them, so none is used. Name the watershed by the whole identifier."
            )
    for station, row in stations.items():
        if site := find(row["station_name"]):
            found.setdefault(station, site)
    if not found:
        raise InputError(
            f"{subject} has the stations {listing(stations, most=5)}, and none is among the "
            f"watersheds {listing(sites, most=5)}. Name each monitored watershed by its "
            "station's identifier or name."
        )
    return found


def _dates(table: Table, column: int) -> dict[str, date]:
    """The date of each text that is one."""
    distinct = {cells[column]: (line, cells) for line, cells in reversed(table.rows)}
    rows = sorted(row for text, row in distinct.items() if is_date(text))
    dates = column_dates(replace(table, rows=rows), column)
    return {cells[column]: day for (_, cells), day in zip(rows, dates, strict=True)}


def _with_decimal_mark(table: Table, columns: Sequence[int]) -> Table:
    """Settle the decimal mark: the portal's point, unless a spreadsheet saved it with commas."""
    numbers = {cells[at] for _, cells in table.rows for at in columns}
    has_points = any(re.search(r"\d\.\d", number) for number in numbers)
    has_commas = any(re.search(r"\b0,\d|\d,(?!\d{3}\b)\d", number) for number in numbers)
    if has_commas:
        return table
    return replace(table, decimal_mark="." if has_points else None)


def _result(
    row: _ResultRow,
    stations: dict[str, str],
    dates: dict[str, date],
    wanted: set[Analyte],
    reader: ResultCells,
) -> Result:
    if row["station"] not in stations:
        raise _UnusableError("of other stations")
    name, form = split_form(row["characteristic"].partition("***retired")[0])
    measured = analyte(name, row["fraction"])
    if measured not in wanted:
        is_other_fraction = any(measured.substance == other.substance for other in wanted)
        raise _UnusableError(f"of other {'fractions' if is_other_fraction else 'characteristics'}")
    _check_sample(row)
    if row["date"] not in dates:
        raise _UnusableError("with an unreadable date")
    if row["form"].casefold() not in ("", "none", "unknown"):
        form = row["form"]
    value, censored = _concentration(row, measured, form, reader)
    return Result(stations[row["station"]], dates[row["date"]], measured, value, censored, row.line)


def _check_sample(row: _ResultRow) -> None:
    if normalise_name(row["medium"]) not in ("", "water"):
        raise _UnusableError("of media other than water")
    if normalise_name(row["submedium"]) in ("groundwater", "ground_water", "wet_fall_material"):
        raise _UnusableError("of groundwater or rain")
    if re.search("quality control|blank|spike", row["activity"], re.IGNORECASE):
        raise _UnusableError("of quality control")
    is_rejected = normalise_name(row["status"]) == "rejected" or "R" in _qualifiers(row)
    if is_rejected or "contamination" in row["condition"].casefold():
        raise _UnusableError("rejected or contaminated")
    if normalise_name(row["statistic"]) not in ("", "mean", "mpn"):
        raise _UnusableError("with a statistic such as a maximum")


def _qualifiers(row: _ResultRow) -> list[str]:
    return re.findall(r"[\w<>]+", row["qualifier"])


def _concentration(
    row: _ResultRow, measured: Analyte, form: str, reader: ResultCells
) -> tuple[float, int]:
    """The value and its censoring. The value is NaN if it is censored at an unknown limit."""
    value, in_cell = row.read("value", reader)
    signs = map(censoring, [row["condition"], *_qualifiers(row)])
    censored = in_cell or next(filter(None, signs), BELOW if value == 0 else MEASURED)
    if not censored and (math.isnan(value) or censoring(row["condition"]) is None):
        raise _UnusableError("with no result")
    # Beside a non-detect, a bare number is often a stand-in such as half of the limit.
    states_its_limit = value > 0 and (in_cell or censored == ABOVE)
    if censored and not states_its_limit:
        limits = _limits(row, measured, form, censored, reader)
        if limits:
            return max(limits), censored
    if not value > 0:
        if row["unit"] and sample_factor(measured, row["unit"], form) is None:
            raise _UnusableError(f"in the unit {row['unit']!r}")
        return math.nan, censored
    return value * _factor(measured, row["unit"], form), censored


def _limits(
    row: _ResultRow, measured: Analyte, form: str, censored: int, reader: ResultCells
) -> list[float]:
    """The row's limits on the side on which it is censored."""
    limits = []
    for field in ("limit_a", "limit_b"):
        kind = row[f"{field}_type"]
        is_on_its_side = not kind or ("upper" in kind.casefold()) == (censored == ABOVE)
        if is_on_its_side and not _NO_LIMIT_OF_THE_METHOD.search(kind):
            limit, _ = row.read(field, reader)
            if limit > 0:
                limits.append(limit * _factor(measured, row[f"{field}_unit"] or row["unit"], form))
    return limits


def _factor(measured: Analyte, unit: str, form: str) -> float:
    if not unit:  # the portal has no usual unit: metals come in both mg/L and µg/L
        raise _UnusableError("with no unit")
    if (factor := sample_factor(measured, unit, form)) is None:
        raise _UnusableError(f"in the unit {f'{unit} {form}'.strip()!r}")
    return factor
