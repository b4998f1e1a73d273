"""Laboratory results, and their reduction to one concentration for each storm."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import date
from typing import NamedTuple

import pandas as pd

from stormgrid.errors import InputError, listing, warn
from stormgrid.io.names import normalise_name
from stormgrid.io.tables.read import Table
from stormgrid.monitoring.names import Analyte, analyte

BELOW, MEASURED, ABOVE = -1, 0, 1

# In order, since the first sum is a part of the second.
_SUMS = {
    Analyte("NO2_3"): (Analyte("NO3"), Analyte("NO2")),
    Analyte("TN"): (Analyte("TKN"), Analyte("NO2_3")),
}
_BELOW_CODES = {"u", "uj", "nd", "bdl", "bql", "brl", "lt", "dl", "mdl", "lod", "loq", "rl", "pql"}
_BELOW_WORDS = re.compile(r"no[tn]_?(detect|present)|below|not_quantified|less_than|^n_d$")
_ABOVE_WORDS = re.compile(r"above|greater_than|^gt$|^tntc$")
_PLAIN_CODES = {"", "j", "e", "est", "estimated"}
_CELL = re.compile(
    r"(?P<before>[<>≤≥]?=?|[EJ]|ND ?\(?<?) ?(?P<number>[+\u2212-]?[.,]?\d[\d.,' \u2019]*?"
    r"(?:e[+-]?\d+)?) ?\(?(?P<after>[a-z]*)\)?",
    re.IGNORECASE,
)
_NOT_MEASURED = {"ns", "nm", "nr", "not_sampled", "not_measured", "not_reported", "not_analyzed"}


class Result(NamedTuple):
    site: str
    date: date
    analyte: Analyte
    value: float  # NaN or 0 where the limit of a censored result is not known
    censored: int
    line: int


def wanted_analytes(pollutants: Iterable[str]) -> set[Analyte]:
    """The table's pollutants, and the parts from which one of them can be summed."""
    wanted = set(map(analyte, pollutants))
    for whole, parts in reversed(_SUMS.items()):
        if whole in wanted:
            wanted.update(parts)
    return wanted


def censoring(qualifier: str) -> int | None:
    """What a qualifier or a detection condition says of a result. None if it is not known."""
    text = normalise_name(qualifier)
    if re.search("[<≤]", qualifier) or text in _BELOW_CODES or _BELOW_WORDS.search(text):
        return BELOW
    if re.search("[>≥]", qualifier) or _ABOVE_WORDS.search(text):
        return ABOVE
    return MEASURED if text in _PLAIN_CODES else None


def split_result(cell: str) -> tuple[str, int]:
    """`<0.05` as its number and its censoring. What cannot be read comes back whole."""
    if match := _CELL.fullmatch(unicodedata.normalize("NFKC", cell)):
        before, after = censoring(match["before"]), censoring(match["after"])
        if before is not None and after is not None:
            return match["number"].strip(), before or after
    elif normalise_name(cell) in _NOT_MEASURED:
        return "", MEASURED
    elif not re.search(r"\d", cell) and (side := censoring(cell)):
        return "", side
    return cell, MEASURED


class ResultCells:
    """A reader of the cells of some columns, whose numbers alone settle the decimal mark."""

    def __init__(self, table: Table, columns: Iterable[int]) -> None:
        cells = {row[at] for at in columns for _, row in table.rows}
        self._split = {cell: split_result(cell) for cell in cells}
        numbers = [(0, [number]) for number, _ in self._split.values()]
        self._numbers = Table(table.subject, table.header, numbers, table.decimal_mark)

    def read(self, line: int, cells: list[str], column: int) -> tuple[float, int]:
        """The number, which is NaN if there is none, and the censoring."""
        number, censored = self._split[cells[column]]
        value = self._numbers.number((line, [number] * (column + 1)), column)
        if value < 0 or number.endswith("%"):
            raise InputError(
                f"{place(self._numbers, line, cells, column)}, but an amount cannot be "
                f"{'negative' if value < 0 else 'a percentage'}. Leave the cell blank if "
                "nothing was measured, or write a result below its limit as <0.05."
            )
        return value, censored


def place(table: Table, line: int, cells: list[str], column: int) -> str:
    """The beginning of a message about a cell."""
    return f"{table.subject}, line {line}, has {cells[column]!r} under {table.header[column]!r}"


def on_lines(lines: Iterable[int]) -> str:
    distinct = sorted(set(lines))
    return f"line{'s' if len(distinct) > 1 else ''} {listing(distinct, most=5)}"


def storm_concentrations(
    results: Sequence[Result], pollutants: Sequence[str], subject: str
) -> pd.DataFrame:
    """One row for each site, date and pollutant: samples of one storm are not independent."""
    storms: dict[tuple[str, date], dict[Analyte, list[Result]]] = {}
    for result in _with_limits(results, subject):
        storm = storms.setdefault((result.site, result.date), {})
        storm.setdefault(result.analyte, []).append(result)
    rows = []
    used = set(map(analyte, pollutants))
    for (site, day), storm in sorted(storms.items()):
        means = {measured: _mean(samples) for measured, samples in storm.items()}
        for whole, parts in _SUMS.items():
            if whole not in means and all(part in means for part in parts):
                means[whole] = _sum([means[part] for part in parts])
                used.update(parts)
        for pollutant in pollutants:
            if mean := means.get(analyte(pollutant)):
                rows.append((site, day, pollutant, mean.value, mean.censored, mean.line))
    given = {result.analyte for result in results}
    for whole, parts in _SUMS.items():
        if whole not in given and (alone := [p.substance for p in parts if p in given - used]):
            warn(
                f"{subject} has {listing(alone)}, which is not used, because {whole.substance} "
                f"needs {' and '.join(part.substance for part in parts)} from the same storm."
            )
    frame = pd.DataFrame(rows, columns=["site", "date", "pollutant", "value", "censored", "line"])
    return frame.astype({"date": "datetime64[s]", "value": float, "censored": int, "line": int})


def _with_limits(results: Sequence[Result], subject: str) -> list[Result]:
    """Give a non-detect with no limit the lowest known, since dropping it would raise the mean."""
    known: dict[Analyte, list[float]] = {}
    lacking: dict[tuple[Analyte, int], list[Result]] = {}
    kept = []
    for result in results:
        if result.value > 0:
            known.setdefault(result.analyte, []).append(result.value)
            kept.append(result)
        else:
            lacking.setdefault((result.analyte, result.censored or BELOW), []).append(result)
    for (measured, side), group in lacking.items():
        kind = "zero or not detected" if side == BELOW else "too high to measure"
        start = (
            f"{subject} gives {measured.substance} as {kind}, with no limit, on "
            f"{on_lines(result.line for result in group)}."
        )
        fix = f"Give the laboratory's limit, as in {'<0.05' if side == BELOW else '>24000'}."
        if measured not in known:
            warn(f"{start} No other result suggests a limit, so that is left out. {fix}")
            continue
        limit = min(known[measured]) if side == BELOW else max(known[measured])
        bound = "below the lowest" if side == BELOW else "above the highest"
        warn(f"{start} That is taken as {bound} of its other values and limits. {fix}")
        kept += [result._replace(value=limit, censored=side) for result in group]
    return kept


def _mean(samples: Sequence[Result]) -> Result:
    total = _sum(samples)
    return total._replace(value=total.value / len(samples))


def _sum(parts: Sequence[Result]) -> Result:
    """Add up results. Non-detects count as half their limits, unless those are most of the sum."""
    below, measured, above = (
        math.fsum(part.value for part in parts if part.censored == side)
        for side in (BELOW, MEASURED, ABOVE)
    )
    first = min(parts, key=lambda part: part.line)
    if above:
        return first._replace(value=measured + above, censored=ABOVE)
    if below > measured:
        return first._replace(value=measured + below, censored=BELOW)
    return first._replace(value=measured + below / 2, censored=MEASURED)
