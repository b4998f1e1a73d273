"""report.html, and the thumbnails that its map is made from."""

from dataclasses import dataclass

from stormgrid.catalog.items import credits_of
from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.engine.run_record import REPORT
from stormgrid.loads.model import LoadModel
from stormgrid.loads.totals import Totals
from stormgrid.report.overview import Overview
from stormgrid.report.run_page import run_page
from stormgrid.report.streams import StreamMap
from stormgrid.report.thumbnails import shown_bands
from stormgrid.stages.area import Domain
from stormgrid.stages.base import Plan, Run, Stage
from stormgrid.stages.classify import ClassifyStage
from stormgrid.stages.cube import Imagery
from stormgrid.stages.mosaic import Mosaic
from stormgrid.stages.steps import CLASSES, Chunk, Step, band_key


@dataclass(frozen=True)
class TakeThumbnails(Step):
    overview: Overview

    def summarise(self, chunk: Chunk) -> ChunkResult:
        of_first_period = {name: chunk.arrays[band_key(name)][0] for name in self.overview.imagery}
        return self.overview(chunk.window, chunk.arrays[CLASSES], chunk.arrays | of_first_period)


@dataclass(frozen=True)
class ReportStage(Stage):
    """It comes last, since it shows the other stages' figures and warnings."""

    timing, may_write = "report", (REPORT,)

    def bands(self, plan: Plan) -> tuple[str, ...]:
        imagery = plan.get(Imagery)
        return shown_bands(imagery.composite.encodings) if imagery else ()

    def _overview(self, plan: Plan) -> Overview:
        encodings = {name: plan[Imagery].composite.encodings[name] for name in self.bands(plan)}
        return Overview.of(plan[LoadModel], encodings)

    def steps(self, plan: Plan) -> list[Step]:
        return [TakeThumbnails(self._overview(plan))]

    def finish(self, run: Run) -> None:
        plan, overview, classify = run.plan, self._overview(run.plan), run.plan.get(ClassifyStage)
        page = run_page(
            record=run.record,
            totals=plan[Totals],
            zones=plan[Domain].zones,
            crosswalk=plan[LoadModel].crosswalk,
            model=classify.model(plan) if classify else None,
            overview=overview,
            pictures=overview.assemble(plan[Mosaic].results),
            credits=credits_of(plan.items),
            stream_map=plan.get(StreamMap),
        )
        run.folder.write(REPORT, page)
