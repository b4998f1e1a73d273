"""A history's page, and the thumbnails that its slider steps through."""

from dataclasses import dataclass
from typing import Any

from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.model import LoadModel
from stormgrid.report.page import Page
from stormgrid.series.change import ChangeOverYears
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost
from stormgrid.stages.history.page import history_page
from stormgrid.stages.history.year_maps import YearThumbnails
from stormgrid.stages.history.years import Years
from stormgrid.stages.outputs.report import ReportStage, page_cost
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Chunk, Step

_PAGE_BYTES = 200_000_000  # the years' thumbnails, and the libraries that draw them


@dataclass(frozen=True)
class TakeYearThumbnails(Step):
    thumbnails: YearThumbnails
    planes: list[int]  # of the years that are shown

    def summarise(self, chunk: Chunk) -> ChunkResult:
        thinned = chunk.arrays[CLASSES][self.thumbnails.picks(chunk.window)]
        return self.thumbnails.pieces(chunk.window, {CLASSES: thinned[self.planes]})


@dataclass(frozen=True)
class HistoryReportStage(ReportStage):
    needs = (Domain, Mosaic, LoadModel, Years, ChangeOverYears)
    template = "history/history.html"
    default_title = "Stormwater pollutant loads through the years"

    def thumbnails(self, plan: Plan) -> YearThumbnails:
        return YearThumbnails(plan[Domain].grid, len(plan[Years].totalled))

    def cost(self, plan: Plan) -> Cost:
        return page_cost(plan) + Cost(client_bytes=_PAGE_BYTES)

    def steps(self, plan: Plan) -> list[Step]:
        years = plan[Years]
        return [
            TakeYearThumbnails(self.thumbnails(plan), list(map(years.asked.index, years.totalled)))
        ]

    def opening(self, run: Run, page: Page) -> dict[str, Any]:
        plan = run.plan
        return history_page(
            page, plan[ChangeOverYears], plan[Domain].zones, plan[LoadModel].crosswalk
        )
