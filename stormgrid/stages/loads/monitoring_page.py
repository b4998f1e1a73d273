"""Measured against predicted at the monitored sites: a summary, and a plot for each pollutant."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any, NamedTuple

from stormgrid.engine.console import text_table
from stormgrid.loads.ranking import in_reading_order
from stormgrid.report.numbers import figure
from stormgrid.stages.base import Lines

Site = Mapping[str, Any]  # a row of monitoring.csv

_SIDE = 200  # of a plot's square, in the units of its SVG
_AGREEMENT_HEADINGS = ("", "sites", "samples", "table alone", "without the site", "within 2 times")
_AGREEMENT_NOTE = (
    "The ratios are predicted over measured, at the median site. The last two columns predict "
    "each site without its own samples, as an unmonitored watershed is."
)
_PLOTTED = ("measured", "predicted", "predicted_without_site")
_MARGIN = 0.35  # in powers of ten: room for the lines of a factor of 2
_MOST_TICKS = 6


class Point(NamedTuple):
    """A site's place in the square. Heights count downwards, and are None if unknown."""

    label: str
    x: float
    predicted: float | None
    without_site: float | None
    low: float | None
    high: float | None


@dataclass(frozen=True)
class Plot:
    title: str
    ticks: list[tuple[float, str]]  # the same on both axes
    factor_of_2: float  # as a distance
    points: list[Point]
    n_left_out: int  # sites whose measurement is unknown or zero


def monitoring_section(sites: Sequence[Site]) -> dict[str, Any]:
    return {
        "side": _SIDE,
        "plots": _plots(sites),
        "headings": _AGREEMENT_HEADINGS,
        "rows": _agreement_rows(sites),
        "note": _AGREEMENT_NOTE,
    }


def monitoring_lines(sites: Sequence[Site]) -> Lines:
    table = text_table(_AGREEMENT_HEADINGS, _agreement_rows(sites), n_left=1)
    return "\nAgainst your samples:", table, _AGREEMENT_NOTE


def _agreement_rows(sites: Sequence[Site]) -> list[tuple[str, ...]]:
    """One row for each pollutant, under `_AGREEMENT_HEADINGS`."""
    rows: list[tuple[str, ...]] = []
    for name, own in _by_pollutant(sites).items():
        by_table, without = (_ratios(own, k) for k in ("predicted_by_table", _PLOTTED[2]))
        n_close = sum(0.5 <= ratio <= 2 for ratio in without)
        rows.append(
            (
                name,
                figure(len(own)),
                f"{sum(site['samples'] for site in own):,.0f}",
                *(f"{median(ratios):.2f}" if ratios else "-" for ratios in (by_table, without)),
                f"{n_close} of {len(without)}" if without else "-",
            )
        )
    return rows


def _plots(sites: Sequence[Site]) -> list[Plot]:
    """A plot for each pollutant that has a measurement that fits on a log axis."""
    return [
        _plot(f"{name}, {own[0]['unit']}", own)
        for name, own in _by_pollutant(sites).items()
        if any(_is_positive(site["measured"]) for site in own)
    ]


def _by_pollutant(sites: Sequence[Site]) -> dict[str, list[Site]]:
    groups = defaultdict(list)
    for site in sites:
        groups[site["pollutant"]].append(site)
    return {name: groups[name] for name in in_reading_order(list(groups))}


def _is_positive(value: float | None) -> bool:
    return value is not None and 0 < value < math.inf


def _ratios(sites: Sequence[Site], key: str) -> list[float]:
    return [
        site[key] / site["measured"]
        for site in sites
        if _is_positive(site["measured"]) and site[key] is not None and math.isfinite(site[key])
    ]


def _plot(title: str, sites: Sequence[Site]) -> Plot:
    drawn = [site for site in sites if _is_positive(site["measured"])]
    heights = (*_PLOTTED[1:], "without_site_low", "without_site_high")
    logs = [math.log10(s[k]) for s in drawn for k in ("measured", *heights) if _is_positive(s[k])]
    start, stop = min(logs) - _MARGIN, max(logs) + _MARGIN
    per_decade = _SIDE / (stop - start)

    def along(value: float) -> float:
        return round((math.log10(value) - start) * per_decade, 2)

    def down(value: float) -> float | None:
        return round(_SIDE - along(value), 2) if _is_positive(value) else None

    return Plot(
        title=title,
        ticks=[(along(value), _tick_text(value)) for value in _ticks(start, stop)],
        factor_of_2=round(math.log10(2) * per_decade, 2),
        points=[
            Point(_label(site), along(site["measured"]), *(down(site[key]) for key in heights))
            for site in drawn
        ],
        n_left_out=len(sites) - len(drawn),
    )


def _ticks(start: float, stop: float) -> list[float]:
    """The closest round values that are few enough, between two powers of ten."""
    for multiples in ((1, 2, 5), (1, 3), (1,)):
        powers = range(math.floor(start), math.ceil(stop))
        values = [n * 10.0**p for p in powers for n in multiples]
        values = [value for value in values if start <= math.log10(value) <= stop]
        if len(values) <= _MOST_TICKS:
            break
    return values[:: math.ceil(len(values) / _MOST_TICKS)]


def _tick_text(value: float) -> str:
    for size, letter in ((1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:g}{letter}"
    return f"{value:g}"


def _label(site: Site) -> str:
    measured, predicted, without = (figure(site[key]) for key in _PLOTTED)
    return (
        f"{site['watershed']}: measured {measured} in {site['samples']:,.0f} samples; "
        f"predicted {predicted} with them, and {without} without"
    )
