"""The page that `impervious` writes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stormgrid.loads.totals import LOW_COVERAGE
from stormgrid.report.maps import MapView
from stormgrid.report.numbers import percent, rounded
from stormgrid.report.pictures import paletted, photograph
from stormgrid.report.render import render
from stormgrid.report.thumbnails import Thumbnails
from stormgrid.report.units import DisplayUnits
from stormgrid.report.watershed_table import (
    WatershedTable,
    coverage_column,
    most_telling,
    number_column,
    text_column,
)
from stormgrid.zonal.zones import Zones

_LEGEND = [("#e6eed8", "pervious: rain soaks in"), ("#882255", "impervious: roofs and paving")]


def impervious_page(
    record: Mapping[str, Any],
    totals: pd.DataFrame,
    zones: Zones,
    thumbnails: Thumbnails,
    chunks: Sequence[Mapping[str, np.ndarray]],
    credits: Sequence[str],
    title: str,
    units: DisplayUnits,
) -> bytes:
    view = MapView(thumbnails.grid, thumbnails.step, (), units=units)
    factor, unit = units.area
    pictures = thumbnails.assemble(chunks)
    view.add(
        "Surface", "Surface", _LEGEND, paletted(pictures["impervious"], [c for c, _ in _LEGEND])
    )
    view.add("Imagery", "Imagery", [], photograph(list(pictures["rgb"])))
    view.add_confidence(pictures["confidence"])
    shown = most_telling(totals, totals["impervious"], 1)
    view.add_outlines(view.drawn(zones, shown.index)[:])
    paved = totals["impervious_ha"].reset_index(drop=True)
    leaders = paved[paved > 0].nlargest(5).index.tolist() if len(totals) > 1 else []
    view.add_names(view.drawn(zones, totals.index), totals["watershed"].tolist(), {"": leaders})
    view.ranks_title = "Most impervious surface"

    def area(hectares: float | None) -> str:
        return f"{rounded(hectares and hectares * factor)} {units.areas}"

    most = None
    if leaders:
        row = totals.iloc[leaders[0]]
        most = {
            "name": row["watershed"],
            "area": area(row["impervious_ha"]),
            "share": row["impervious"],
        }
    columns = [
        text_column("Watershed", shown["watershed"]),
        number_column(f"Area, {unit}", shown["area_ha"] * factor),
        coverage_column("Mapped", shown.assign(low_coverage=~(shown["coverage"] > LOW_COVERAGE))),
        number_column("Impervious", shown["impervious"], percent),
        number_column(f"Impervious, {unit}", shown["impervious_ha"] * factor),
    ]
    table = WatershedTable(columns, {"": []}, [], "", len(totals) - len(shown))
    return render(
        "impervious.html",
        title=title,
        record=record,
        view=view,
        table=table,
        credits=credits,
        mapped_area=area(record["mapped_ha"]),
        impervious_area=area(record.get("impervious_ha")),
        most=most,
        are_cells=zones.are_cells,
    )
