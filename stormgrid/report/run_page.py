"""A run's page, report.html."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from stormgrid.landuse.model import Model
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.loads.intervals import NOTHING_KNOWN
from stormgrid.loads.ranking import highest_yields
from stormgrid.loads.totals import Totals
from stormgrid.report.diagram import network_svg
from stormgrid.report.maps import MapView
from stormgrid.report.numbers import figure, percent, spaced, span
from stormgrid.report.overview import Overview, add_run_layers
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


def run_page(
    record: Mapping[str, Any],
    totals: Totals,
    zones: Zones,
    crosswalk: Crosswalk,
    model: Model | None,
    overview: Overview,
    pictures: Mapping[str, np.ndarray],
    credits: Sequence[str],
) -> bytes:
    pollutants, names = crosswalk.table.pollutants, class_names(crosswalk)
    view = MapView(overview.grid, overview.step, pollutants)
    lead, frame = view.pollutant, totals.table.set_axis(totals.zone_numbers)
    shown = most_telling(frame, frame[f"{lead}_kg_ha"], len(pollutants))
    add_run_layers(view, overview, pictures, names, record["period"])
    view.add_outlines(zones.in_pixels[shown.index])
    sources = totals.sources.assign(
        of_class=totals.sources["land_use"].map(crosswalk.legend.labels.index)
    )
    covers = defaultdict(list)
    for name in pollutants:
        covers[record[f"{name}_interval_covers"]].append(name)
    diagram = model_classes = None
    if model is not None:
        model_classes = [
            names[crosswalk.legend.labels.index(label)] for label in model.legend.labels
        ]
        if model.method == "bayes_net":
            diagram = Markup(network_svg(model))  # it escapes its own text
    return render(
        "run.html",
        title="Stormwater pollutant loads",
        record=record,
        view=view,
        table=_table(shown, len(frame), view, names, sources),
        largest_source=_largest_source(sources, lead, names),
        first=_first(frame, lead),
        totals=_totals(record, pollutants),
        covers=covers,
        nothing_known=NOTHING_KNOWN,
        variants=_variants(record, pollutants),
        scenario=record["settings"]["output"]["scenario"],
        model=model,
        diagram=diagram,
        class_names=model_classes,
        table_name=crosswalk.table.name.replace("\\", "/").rpartition("/")[2],
        coefficients=_coefficients(crosswalk),
        credits=credits,
        rules=[(rule["rule"], figure(rule["changed_ha"])) for rule in record.get("rules", ())],
    )


def class_names(crosswalk: Crosswalk) -> list[str]:
    """A numbered class goes by its row's name, with its number if several share the row."""
    rows = crosswalk.row_names
    names = []
    for label, row in zip(crosswalk.legend.labels, rows, strict=True):
        if isinstance(label, str):
            names.append(label)
        elif rows.count(row) > 1:
            names.append(f"{spaced(row)} ({label})")
        else:
            names.append(spaced(row))
    return names


def _pollutant_columns(frame: pd.DataFrame, name: str) -> list[Column]:
    low, high = frame[f"{name}_kg_low"], frame[f"{name}_kg_high"]
    interval = number_column("90 % interval, kg", high)._replace(texts=list(map(span, low, high)))
    return [
        number_column("Rank by yield", frame[f"{name}_rank"]),
        number_column(f"{name}, kg/ha", frame[f"{name}_kg_ha"]),
        number_column(f"{name}, kg", frame[f"{name}_kg"]),
        interval,
        number_column("Chance of top tenth", frame[f"{name}_top_tenth"], percent),
    ]


def _table(
    frame: pd.DataFrame, n_zones: int, view: MapView, names: list[str], sources: pd.DataFrame
) -> WatershedTable:
    before = [
        text_column("Watershed", frame["watershed"]),
        number_column("Area, ha", frame["area_ha"]),
        coverage_column("Mapped", frame),
    ]
    after = [
        number_column("Impervious", frame["impervious"], percent),
        text_column("Stream", frame["stream_class"]),
        number_column("Runoff, m³", frame["runoff_m3"]),
    ]
    after += [number_column(f"{name}, kg", frame[f"{name}_kg"]) for name in view.pollutants]
    own = sources.loc[
        sources.index.isin(frame.index),
        ["of_class", "area_ha", *(f"{p}_kg" for p in view.pollutants)],
    ]
    by_zone = defaultdict(list)
    for zone, row in zip(
        own.index, json.loads(own.to_json(orient="values", double_precision=5)), strict=True
    ):
        by_zone[zone].append(row)
    by_pollutant = {name: _pollutant_columns(frame, name) for name in view.pollutants}
    return WatershedTable(
        before=before,
        by_pollutant=by_pollutant,
        after=after,
        shown=view.pollutant,
        n_left_out=n_zones - len(frame),
        classes=names,
        sources=[by_zone[zone] for zone in frame.index],
    )


def _largest_source(
    sources: pd.DataFrame, pollutant: str, names: list[str]
) -> tuple[Any, ...] | None:
    by_class = sources.groupby("of_class")[[f"{pollutant}_kg", "area_ha"]].sum()
    if len(by_class) < 2 or not by_class[f"{pollutant}_kg"].sum() > 0:
        return None
    largest = by_class[f"{pollutant}_kg"].idxmax()
    return names[largest], *(by_class.loc[largest] / by_class.sum())


def _first(frame: pd.DataFrame, pollutant: str) -> list[tuple[str, ...]]:
    top = highest_yields(frame, pollutant)
    columns = (
        top["watershed"],
        map(figure, top[f"{pollutant}_kg_ha"]),
        map(percent, top[f"{pollutant}_top_tenth"]),
    )
    return list(zip(*columns, coverage_column("", top).texts, strict=True))


def _totals(record: Mapping[str, Any], pollutants: Sequence[str]) -> list[tuple[str, ...]]:
    rows = [
        (f"{p}, kg", figure(record[f"{p}_kg"]), span(record[f"{p}_kg_low"], record[f"{p}_kg_high"]))
        for p in pollutants
    ]
    return [*rows, ("Runoff, m³", figure(record["runoff_m3"]), "")]


def _variants(record: Mapping[str, Any], pollutants: Sequence[str]) -> dict[str, list[list[str]]]:
    kinds = {
        "scenarios": ("scenario", "_kg_removed", "What each scenario removes"),
        "tables": ("table", "_kg", "Totals by each coefficient table"),
    }
    return {
        f"{heading}, in kg {record['period']}": [
            [row[name], *(figure(row[p + ending]) for p in pollutants)] for row in record[key]
        ]
        for key, (name, ending, heading) in kinds.items()
        if key in record
    }


def _coefficients(crosswalk: Crosswalk) -> list[list[Any]]:
    table = crosswalk.table
    values = crosswalk.per_class(np.vstack([table.runoff_coefficient, table.concentration_mg_l])).T
    return [
        [label, spaced(row), *map(figure, own)]
        for label, row, own in zip(
            crosswalk.legend.labels, crosswalk.row_names, values, strict=False
        )
    ]
