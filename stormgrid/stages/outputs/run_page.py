"""A run's page, report.html. It opens with the decision, and ends with the method."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.engine.run_record import REPORT
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.model import LoadModel
from stormgrid.loads.totals import Totals
from stormgrid.loads.units import load_column
from stormgrid.report.intervals import share_headings
from stormgrid.report.maps import MapView
from stormgrid.report.page import SHOWN_POLLUTANT, Page, class_names, source_names
from stormgrid.report.pollutant_names import spelled_out
from stormgrid.report.thumbnails import shown_bands
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost
from stormgrid.stages.imagery.imagery import Imagery
from stormgrid.stages.loads.totals import LeadingPollutant
from stormgrid.stages.outputs.finding import Ranking, finding, has_gaps, water_figures
from stormgrid.stages.outputs.overview import Overview, add_run_layers
from stormgrid.stages.outputs.report import ReportStage, page_cost
from stormgrid.stages.outputs.table import shown_rows, watershed_table
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Chunk, Step, band_key
from stormgrid.zonal.zones import Zones


@dataclass(frozen=True)
class TakeThumbnails(Step):
    overview: Overview

    def summarise(self, chunk: Chunk) -> ChunkResult:
        of_first_period = {name: chunk.arrays[band_key(name)][0] for name in self.overview.imagery}
        return self.overview(chunk.window, chunk.arrays[CLASSES], chunk.arrays | of_first_period)


@dataclass(frozen=True)
class RunReportStage(ReportStage):
    needs = (Domain, Mosaic, LoadModel, Totals)
    uses = (Imagery, LeadingPollutant)
    may_write, template = (REPORT,), "outputs/run.html"

    def bands(self, plan: Plan) -> tuple[str, ...]:
        imagery = plan.get(Imagery)
        return shown_bands(imagery.composite.encodings) if imagery else ()

    def thumbnails(self, plan: Plan) -> Overview:
        encodings = {name: plan[Imagery].composite.encodings[name] for name in self.bands(plan)}
        return Overview.of(plan[LoadModel], encodings)

    def cost(self, plan: Plan) -> Cost:
        return page_cost(plan)

    def steps(self, plan: Plan) -> list[Step]:
        return [TakeThumbnails(self.thumbnails(plan))]

    def opening(self, run: Run, page: Page) -> dict[str, Any]:
        plan, view, model = run.plan, page.view, run.plan[LoadModel]
        if self.pollutant is None and (lead := plan.get(LeadingPollutant)):
            view.pollutant = lead.name
        if view.pollutant:  # the summary ranks by it too
            run.record[SHOWN_POLLUTANT] = view.pollutant
        ranking = Ranking(plan[Totals], model.pollutants, source_names(model.crosswalk))
        names = class_names(model.crosswalk)
        shown, period = shown_rows(ranking, view.pollutant), run.record["period"]
        _add_watersheds(view, ranking, plan[Domain].zones, shown.index, period)
        add_run_layers(view, self.thumbnails(plan), page.pictures, names, period)
        return {
            "spelled": {name: spelled_out(name) for name in view.choices},
            "findings": {name: finding(page, ranking, name) for name in view.choices},
            "water": water_figures(page),
            "has_gaps": has_gaps(page, len(names)),
            "has_spreads": bool(share_headings(run.record)),
            "table": watershed_table(page, ranking, shown, view.pollutant),
        }


def _add_watersheds(
    view: MapView, ranking: Ranking, zones: Zones, in_table: pd.Index, period: str
) -> None:
    """Draw the watersheds, the table's first, so that a row and its outline share a position."""
    frame = ranking.watersheds
    order = in_table.append(frame.index.difference(in_table))
    view.add_watersheds(
        view.drawn(zones, order),
        frame["watershed"][order].tolist(),
        {name: frame[f"{load_column(name)}_ha"][order] for name in view.pollutants},
        {name: order.get_indexer(ranking.leaders(name).index).tolist() for name in view.pollutants},
        period,
    )
