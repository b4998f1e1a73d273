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
from stormgrid.loads.ranking import highest_yields
from stormgrid.loads.totals import Totals
from stormgrid.loads.units import concentration_unit, is_counted, load_column, load_unit
from stormgrid.report import monitoring
from stormgrid.report.diagram import network_svg
from stormgrid.report.intervals import (
    interval_notes,
    load_heading,
    load_precision,
    runoff_text,
    share_headings,
    total_rows,
    with_interval,
)
from stormgrid.report.levels import add_direct_layers, level_tables
from stormgrid.report.maps import MapView
from stormgrid.report.numbers import figure, percent, rounded, spaced, span
from stormgrid.report.overview import Overview, add_run_layers
from stormgrid.report.render import render
from stormgrid.report.row_accuracy import reference_sentence, row_accuracy
from stormgrid.report.steps import steps_section
from stormgrid.report.streams import StreamMap, streams_section
from stormgrid.report.watershed_table import (
    Column,
    WatershedTable,
    coverage_column,
    most_telling,
    number_column,
    text_column,
)
from stormgrid.zonal.zones import Zones

_MOST_AT_THE_TOP, _N_LEADING = 4, 3  # of more pollutants, the page opens with the leading ones


def run_page(
    record: Mapping[str, Any],
    totals: Totals,
    zones: Zones,
    crosswalk: Crosswalk,
    model: Model | None,
    overview: Overview,
    pictures: Mapping[str, np.ndarray],
    credits: Sequence[str],
    stream_map: StreamMap | None = None,
) -> bytes:
    pollutants, names = crosswalk.table.pollutants, class_names(crosswalk)
    view = MapView(overview.grid, overview.step, pollutants)
    lead, frame = view.pollutant, totals.table.set_axis(totals.zone_numbers)
    shown = most_telling(
        frame, frame[f"{load_column(lead)}_ha" if lead else "runoff_m3"], len(pollutants)
    )
    add_run_layers(view, overview, pictures, names, record["period"])
    add_direct_layers(view, pictures, record, pollutants)
    view.add_outlines(zones.in_pixels[shown.index])
    sources = totals.sources.assign(
        of_class=totals.sources["land_use"].map(crosswalk.legend.labels.index)
    )
    loads = total_rows(record)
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
        table=_table(record, shown, len(frame), view, names, sources),
        headline=_headline(record, lead) if lead else [None] * 3,
        largest_source=_largest_source(sources, lead, names) if lead else None,
        first=_first(frame, lead) if lead else [],
        totals=_leading_totals(record, loads),
        all_totals=loads if share_headings(record) or len(loads) > _MOST_AT_THE_TOP else [],
        share_headings=share_headings(record),
        interval_notes=interval_notes(record),
        load_headings=list(map(load_heading, view.choices)) or ["Runoff, m³"],
        variants=_variants(record, view.choices),
        monitoring=_monitoring(record.get("monitoring")),
        scenario=record["settings"]["output"]["scenario"],
        model=model,
        levels=level_tables(record),
        by_row=row_accuracy(record),
        steps=steps_section(record),
        reference_by_row=reference_sentence(record),
        diagram=diagram,
        class_names=model_classes,
        table_name=crosswalk.table.name.replace("\\", "/").rpartition("/")[2],
        coefficients=_coefficients(crosswalk),
        counted={name: concentration_unit(name) for name in pollutants if is_counted(name)},
        credits=credits,
        streams=streams_section(record, stream_map),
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


def _load_column(record: Mapping[str, Any], frame: pd.DataFrame, name: str) -> Column:
    return number_column(load_heading(name), frame[load_column(name)], load_precision(record, name))


def _pollutant_columns(record: Mapping[str, Any], frame: pd.DataFrame, name: str) -> list[Column]:
    column, show = load_column(name), load_precision(record, name)
    low, high = frame[f"{column}_low"], frame[f"{column}_high"]
    spans = [span(*ends, show) for ends in zip(low, high, strict=True)]
    return [
        number_column("Rank by yield", frame[f"{name}_rank"]),
        number_column(f"{load_heading(name)}/ha", frame[f"{column}_ha"]),
        _load_column(record, frame, name),
        number_column(f"90 % interval, {load_unit(name)}", high)._replace(texts=spans),
        number_column("Chance of top tenth", frame[f"{name}_top_tenth"], percent),
    ]


def _table(
    record: Mapping[str, Any],
    frame: pd.DataFrame,
    n_zones: int,
    view: MapView,
    names: list[str],
    sources: pd.DataFrame,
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
    after += [_load_column(record, frame, name) for name in view.choices]
    own = sources.loc[
        sources.index.isin(frame.index),
        ["of_class", "area_ha", *map(load_column, view.pollutants)],
    ]
    by_zone = defaultdict(list)
    for zone, row in zip(
        own.index, json.loads(own.to_json(orient="values", double_precision=5)), strict=True
    ):
        by_zone[zone].append(row)
    by_pollutant = {name: _pollutant_columns(record, frame, name) for name in view.pollutants}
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
    column = load_column(pollutant)
    by_class = sources.groupby("of_class")[[column, "area_ha"]].sum()
    if len(by_class) < 2 or not by_class[column].sum() > 0:
        return None
    largest = by_class[column].idxmax()
    return names[largest], *(by_class.loc[largest] / by_class.sum())


def _first(frame: pd.DataFrame, pollutant: str) -> list[tuple[str, ...]]:
    top = highest_yields(frame, pollutant)
    columns = (
        top["watershed"],
        map(figure, top[f"{load_column(pollutant)}_ha"]),
        map(percent, top[f"{pollutant}_top_tenth"]),
    )
    return list(zip(*columns, coverage_column("", top).texts, strict=True))


def _headline(record: Mapping[str, Any], pollutant: str) -> list[str | None]:
    """The total and the ends of its interval, to three figures at most."""
    column, show = load_column(pollutant), load_precision(record, pollutant)
    values = (record[column + ending] for ending in ("", "_low", "_high"))
    in_prose = rounded if show is figure else show
    return [None if value is None else in_prose(value) for value in values]


def _leading_totals(
    record: Mapping[str, Any], loads: list[tuple[str, ...]]
) -> list[tuple[str, ...]]:
    leading = loads[:_N_LEADING] if len(loads) > _MOST_AT_THE_TOP else loads
    return [*(row[:3] for row in leading), ("Runoff, m³", runoff_text(record), "")]


def _variants(record: Mapping[str, Any], pollutants: Sequence[str]) -> dict[str, list[list[str]]]:
    columns = list(map(load_column, pollutants)) or ["runoff_m3"]
    kinds = {
        "scenarios": ("scenario", "_removed", "What each scenario removes"),
        "tables": ("table", "", "Totals by each coefficient table"),
    }
    return {
        f"{heading}, {record['period']}": [
            [row[name], *(_variant_cell(row, column + ending) for column in columns)]
            for row in record[key]
        ]
        for key, (name, ending, heading) in kinds.items()
        if key in record
    }


def _variant_cell(row: Mapping[str, Any], column: str) -> str:
    value, interval = with_interval(row, column)
    return value if interval == "-" else f"{value}\n({interval})"


def _monitoring(sites: Sequence[monitoring.Site] | None) -> dict[str, Any] | None:
    if not sites:
        return None
    return {
        "side": monitoring.SIDE,
        "plots": monitoring.plots(sites),
        "headings": monitoring.AGREEMENT_HEADINGS,
        "rows": monitoring.agreement_rows(sites),
        "note": monitoring.AGREEMENT_NOTE,
    }


def _coefficients(crosswalk: Crosswalk) -> list[list[Any]]:
    table = crosswalk.table
    values = crosswalk.per_class(
        np.vstack([table.runoff_coefficient, table.stated_concentrations])
    ).T
    return [
        [label, spaced(row), *map(figure, own)]
        for label, row, own in zip(
            crosswalk.legend.labels, crosswalk.row_names, values, strict=False
        )
    ]
