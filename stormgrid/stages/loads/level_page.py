"""The report's section on load levels: their areas, and how well they are classified."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from stormgrid.engine.console import text_table
from stormgrid.loads.levels import DIRECT, DIRECT_NORMALISED, LEVEL_NAMES
from stormgrid.report import colours
from stormgrid.report.intervals import Record
from stormgrid.report.maps import MapView
from stormgrid.report.numbers import percent, spaced
from stormgrid.report.pictures import paletted
from stormgrid.stages.base import Lines

_TITLES = {
    "level": "Level",
    "normalised_level": "Normalised level",
    DIRECT: "Direct level",
    DIRECT_NORMALISED: "Direct normalised level",
}
_METHODS = "via_land_use", "direct"
_ERRORS = "omission_error", "commission_error"
_MOST_MAPS = 2  # of each direct layer, so that the choice of layers stays short


class LevelTables(NamedTuple):
    shares: dict[str, tuple[list[str], list[list[str]]]]  # headings and rows, by title
    accuracy: list[tuple[str, ...]]
    errors: list[tuple[str, ...]]


def level_tables(record: Record) -> LevelTables:
    return LevelTables(_shares(record), _accuracy_rows(record), _error_rows(record))


def _compared(record: Record) -> dict[str, Any]:
    """Both methods' held-out figures, wherever labels could be held out."""
    return {
        name + ending: both
        for key, ending in (("levels", ""), ("normalised_levels", ", normalised"))
        for name, both in (record.get(key) or {}).items()
        if both
    }


def _accuracy_rows(record: Record) -> list[tuple[str, ...]]:
    return [
        (name, *(f"{both[method]['overall_accuracy']:.1%}" for method in _METHODS))
        for name, both in _compared(record).items()
    ]


def _error_rows(record: Record) -> list[tuple[str, ...]]:
    return [
        (
            f"{name}: {spaced(level)}",
            *(percent(both[method][error][level], 1) for error in _ERRORS for method in _METHODS),
        )
        for name, both in _compared(record).items()
        for level in both["direct"].get(_ERRORS[0], ())  # an older model has none
    ]


def _shares(record: Record) -> dict[str, tuple[list[str], list[list[str]]]]:
    by_layer: dict[str, dict[str, dict[str, float | None]]] = {}
    for row in record.get("level_shares", ()):
        own = by_layer.setdefault(row["layer"], {}).setdefault(row["pollutant"], {})
        own[row["level"]] = row["share"]
    tables = {}
    for layer, by_pollutant in by_layer.items():
        levels = list(dict.fromkeys(level for own in by_pollutant.values() for level in own))
        rows = [
            [name, *(percent(own.get(level, 0)) for level in levels)]
            for name, own in by_pollutant.items()
        ]
        tables[_TITLES[layer]] = ["", *(spaced(level).capitalize() for level in levels)], rows
    return tables


def add_direct_layers(
    view: MapView, pictures: Mapping[str, np.ndarray], record: Record, pollutants: Sequence[str]
) -> None:
    for layer in (name for name in (DIRECT, DIRECT_NORMALISED) if name in pictures):
        levels = LEVEL_NAMES[layer]
        shades = colours.LEVELS if layer == DIRECT else colours.ramp(colours.LOADS, len(levels))
        legend = list(zip(shades, map(spaced, levels), strict=True))[::-1]
        learned = {row["pollutant"] for row in record["level_shares"] if row["layer"] == layer}
        drawn = [
            pair for pair in zip(pollutants, pictures[layer], strict=False) if pair[0] in learned
        ]
        drawn.sort(key=lambda pair: pair[0] != view.pollutant)
        for name, picture in drawn[:_MOST_MAPS]:
            title = f"{_TITLES[layer]}, {name}"
            view.add(title, title, legend, paletted(picture, ("#ffffff", *shades)))


def level_accuracy_lines(record: Record) -> Lines:
    if rows := _accuracy_rows(record):
        yield "\nHeld-out accuracy of load levels:"
        yield text_table(("", "via land use", "direct"), rows, n_left=1)
