"""The page that `impervious` writes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stormgrid.loads.totals import LOW_COVERAGE
from stormgrid.report.maps import MapView, paletted, photograph
from stormgrid.report.numbers import percent
from stormgrid.report.render import render
from stormgrid.report.thumbnails import Thumbnails
from stormgrid.report.watershed_table import (
    WatershedTable,
    coverage_column,
    most_telling,
    number_column,
    text_column,
)
from stormgrid.zonal.zones import Zones

_LEGEND = [("#e6eed8", "pervious"), ("#882255", "impervious")]


def impervious_page(
    record: Mapping[str, Any],
    totals: pd.DataFrame,
    zones: Zones,
    thumbnails: Thumbnails,
    chunks: Sequence[Mapping[str, np.ndarray]],
    credits: Sequence[str],
) -> bytes:
    view = MapView(thumbnails.grid, thumbnails.step, ())
    pictures = thumbnails.assemble(chunks)
    view.add(
        "Surface", "Surface", _LEGEND, paletted(pictures["impervious"], [c for c, _ in _LEGEND])
    )
    view.add("Imagery", "Imagery", [], photograph(list(pictures["rgb"])))
    view.add_confidence(pictures["confidence"])
    shown = most_telling(totals, totals["impervious"], 1)
    view.add_outlines(zones.in_pixels[shown.index])
    columns = [
        text_column("Watershed", shown["watershed"]),
        number_column("Area, ha", shown["area_ha"]),
        coverage_column("Mapped", shown.assign(low_coverage=~(shown["coverage"] > LOW_COVERAGE))),
        number_column("Impervious", shown["impervious"], percent),
        number_column("Impervious, ha", shown["impervious_ha"]),
    ]
    table = WatershedTable(columns, {"": []}, [], "", len(totals) - len(shown))
    return render(
        "impervious.html",
        title="Impervious surface",
        record=record,
        view=view,
        table=table,
        credits=credits,
    )
