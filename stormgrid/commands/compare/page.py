"""The page that `compare` writes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from odc.geo.geobox import GeoBox

from stormgrid.report import colours
from stormgrid.report.maps import MapView
from stormgrid.report.numbers import figure, spaced
from stormgrid.report.render import render
from stormgrid.report.watershed_table import (
    Column,
    WatershedTable,
    coverage_column,
    most_telling,
    number_column,
    text_column,
)
from stormgrid.zonal.zones import Zones

VERDICTS = {True: "yes", False: "no", None: "unknown"}
KEYS = ("before", "after", "change")
_MOST_PAIRS = 40


def change_rows(record: Mapping[str, Any]) -> list[tuple[str, ...]]:
    return [
        (
            name,
            *(figure(record[f"{name}_kg_{key}"]) for key in KEYS),
            VERDICTS[record[f"{name}_could_be_map_error"]],
        )
        for name in record["pollutants"]
    ]


def compare_page(
    record: Mapping[str, Any],
    changes: pd.DataFrame,
    from_to: pd.DataFrame,
    zones: Zones,
    grid: GeoBox,
) -> bytes:
    view = MapView(grid, -(-max(grid.shape) // 1_000), record["pollutants"])
    lead = f"{view.pollutant}_kg_change"
    shown = most_telling(changes, changes[lead].abs(), len(view.pollutants))
    view.add_outlines(zones.in_pixels[shown.index])
    for name in view.pollutants:
        _add_changes(
            view, name, shown[f"{name}_kg_change"] / shown["compared_ha"], record["period"]
        )
    before = [
        text_column("Watershed", shown["watershed"]),
        number_column("Compared, ha", shown["compared_ha"]),
        coverage_column("Mapped in both", shown),
    ]
    by_pollutant = {name: _columns(shown, name) for name in view.pollutants}
    pairs = from_to.nlargest(_MOST_PAIRS, "area_ha")
    return render(
        "compare.html",
        title="Change in stormwater pollutant loads",
        record=record,
        view=view,
        table=WatershedTable(before, by_pollutant, [], view.pollutant, len(changes) - len(shown)),
        totals=change_rows(record),
        from_to=list(
            zip(
                *(map(spaced, pairs[c]) for c in ("from_name", "to_name")),
                *(map(figure, pairs[c]) for c in ("area_ha", lead)),
                strict=True,
            )
        ),
    )


def _columns(frame: pd.DataFrame, name: str) -> list[Column]:
    verdicts = [
        VERDICTS[None if could is None else bool(could)]
        for could in frame[f"{name}_could_be_map_error"]
    ]
    return [
        *(number_column(f"{name} {key}, kg", frame[f"{name}_kg_{key}"]) for key in KEYS),
        text_column("Could be map error", verdicts),
    ]


def _signed(value: float) -> str:
    return f"+{figure(value)}" if value > 0 else figure(value)


def _add_changes(view: MapView, name: str, kg_ha: pd.Series, period: str) -> None:
    shades = colours.ramp(colours.CHANGES, 9)
    top = float(np.nanmax(kg_ha.abs().to_numpy(), initial=0)) or 1
    fills = [None if np.isnan(value) else shades[round(4 + 4 * value / top)] for value in kg_ha]
    legend = [(shades[at], _signed(top * (at - 4) / 4)) for at in range(8, -1, -2)]
    view.add("Change", f"{name}, kg/ha {period}", legend, None, name, fills=fills)
