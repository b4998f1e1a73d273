"""A run's page, report.html. It opens with the decision, and ends with the method."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from stormgrid.landuse.model import Model
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.loads.model import LoadModel
from stormgrid.loads.totals import Totals
from stormgrid.loads.units import load_column
from stormgrid.report import monitoring
from stormgrid.report.class_names import class_names
from stormgrid.report.diagram import network_svg
from stormgrid.report.intervals import interval_notes
from stormgrid.report.levels import add_direct_layers, level_tables
from stormgrid.report.maps import MapView
from stormgrid.report.numbers import figure
from stormgrid.report.overview import Overview, add_run_layers
from stormgrid.report.pollutant_names import spelled_out
from stormgrid.report.render import render
from stormgrid.report.row_accuracy import reference_sentence, row_accuracy
from stormgrid.report.sections import assumptions, finding, scenarios, table
from stormgrid.report.sections.figures import Figures
from stormgrid.report.sections.plan import plan_section
from stormgrid.report.steps import steps_section
from stormgrid.report.streams import StreamMap, streams_section
from stormgrid.report.units import DisplayUnits
from stormgrid.treatment.plan import TreatmentPlan
from stormgrid.zonal.zones import Zones


def run_page(
    *,
    title: str,
    pollutant: str,
    units: DisplayUnits,
    record: Mapping[str, Any],
    totals: Totals,
    zones: Zones,
    loads: LoadModel,
    model: Model | None,
    overview: Overview,
    pictures: Mapping[str, np.ndarray],
    credits: Sequence[str],
    stream_map: StreamMap | None = None,
    plan: TreatmentPlan | None = None,
    scenario_rows: pd.DataFrame | None = None,
    scenario_notes: Sequence[str] = (),
) -> bytes:
    """It opens on `pollutant`, which is empty if the table has none."""
    watersheds = totals.table.copy(deep=False)
    watersheds.index = pd.Index(totals.zone_numbers)
    figures = Figures(
        record=record,
        watersheds=watersheds,
        totals=totals,
        class_names=class_names(loads.crosswalk),
        units=units,
        are_cells=zones.are_cells,
    )
    view = MapView(overview.grid, overview.step, loads.pollutants, units=units)
    view.pollutant = pollutant
    shown = table.shown_rows(figures, view.pollutant)
    _add_watersheds(view, figures, zones, shown.index, plan)
    add_run_layers(view, overview, pictures, figures.class_names, record["period"])
    add_direct_layers(view, pictures, record, loads.pollutants)
    choices = view.choices or [""]
    return render(
        "run.html",
        title=title,
        record=record,
        view=view,
        units=units,
        place=figures.place,
        spelled={name: spelled_out(name) for name in view.choices},
        findings={name: finding.finding(figures, name) for name in view.choices},
        water=finding.water(figures),
        has_gaps=finding.has_gaps(figures, pictures.get("classes")),
        area_is_drawn=figures.area_is_drawn,
        scenario=record["settings"]["output"]["scenario"],
        plan=plan_section(figures, plan),
        scenarios=scenarios.scenario_tables(figures, scenario_rows, choices),
        scenario_notes=scenario_notes,
        table=table.watershed_table(figures, shown, view.pollutant),
        streams=streams_section(record, stream_map, units),
        totals=finding.all_totals(figures),
        doubts=finding.doubts(figures),
        interval_notes=interval_notes(record),
        other_tables={
            name: scenarios.other_tables(figures, name) for name in choices if "tables" in record
        },
        assumptions=assumptions.assumptions(figures, loads),
        coefficients=assumptions.coefficients(figures, loads),
        monitoring=_monitoring(record.get("monitoring")),
        levels=level_tables(record),
        credits=credits,
        **_land_use(figures, loads.crosswalk, model),
    )


def _add_watersheds(
    view: MapView, figures: Figures, zones: Zones, in_table: pd.Index, plan: TreatmentPlan | None
) -> None:
    """The table's rows come first, so that a row and its outline have the same position."""
    frame = figures.watersheds
    order = in_table.append(frame.index.difference(in_table))
    leaders = {name: figures.leaders(name).index for name in view.pollutants}
    if plan is not None and len(planned := plan.by_watershed):
        leaders[figures.record["priorities"]["pollutant"]] = planned.index[:5]
    view.add_watersheds(
        view.drawn(zones, order),
        frame["watershed"][order].tolist(),
        {name: frame[f"{load_column(name)}_ha"][order] for name in view.pollutants},
        {name: order.get_indexer(own).tolist() for name, own in leaders.items()},
        figures.record["period"],
    )


def _land_use(figures: Figures, crosswalk: Crosswalk, model: Model | None) -> dict[str, Any]:
    record, labels = figures.record, crosswalk.legend.labels
    has_network = model is not None and model.method == "bayes_net"
    return {
        "model": model,
        "diagram": Markup(network_svg(model)) if model and has_network else None,  # self-escaped
        "class_names": [
            figures.class_names[labels.index(label)]
            for label in (model.legend.labels if model else ())
        ],
        "by_row": row_accuracy(record),
        "steps": steps_section(record),
        "reference_by_row": reference_sentence(record),
        "rules": [
            (rule["rule"], figure(rule["changed_ha"] * figures.units.area.factor))
            for rule in record.get("rules", ())
        ],
    }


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
