"""A history's page, and the thumbnails that its slider steps through."""

from dataclasses import dataclass

from stormgrid.catalog.items import credits_of
from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.report.history.page import history_page
from stormgrid.report.history.year_maps import YearThumbnails
from stormgrid.report.units import SYSTEMS
from stormgrid.series.change import ChangeOverYears
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost, Plan, Run
from stormgrid.stages.history.years import Years
from stormgrid.stages.outputs.report import ReportStage
from stormgrid.stages.steps import CLASSES, Chunk, Step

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
    may_write = ()  # the page goes by the name in the record, which withdraws it

    def _thumbnails(self, plan: Plan) -> YearThumbnails:
        return YearThumbnails(plan[Domain].grid, len(plan[Years].totalled))

    def cost(self, plan: Plan) -> Cost:
        of_run = super().cost(plan)
        return of_run._replace(client_bytes=of_run.client_bytes + _PAGE_BYTES)

    def steps(self, plan: Plan) -> list[Step]:
        years = plan[Years]
        return [
            TakeYearThumbnails(self._thumbnails(plan), list(map(years.asked.index, years.totalled)))
        ]

    def finish(self, run: Run) -> None:
        plan, thumbnails = run.plan, self._thumbnails(run.plan)
        page = history_page(
            title=self.config.title_or("Stormwater pollutant loads through the years"),
            pollutant=self.pollutant,
            units=SYSTEMS[self.config.units],
            record=run.record,
            change=plan[ChangeOverYears],
            zones=plan[Domain].zones,
            crosswalk=plan[Crosswalk],
            thumbnails=thumbnails,
            classes=thumbnails.assemble(plan[Mosaic].results).get(CLASSES),
            credits=credits_of(plan.items),
        )
        run.folder.write(run.record["report"], page)
