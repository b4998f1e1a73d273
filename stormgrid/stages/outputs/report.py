"""report.html, and the thumbnails that its map is made from."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Self

from pydantic import Field

from stormgrid.catalog.items import credits_of
from stormgrid.config.section import Section
from stormgrid.config.types import one_of
from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.engine.run_record import REPORT
from stormgrid.errors import InputError, check_choice
from stormgrid.loads.model import LoadModel
from stormgrid.loads.ranking import leading_pollutant
from stormgrid.loads.totals import Totals
from stormgrid.report.overview import MOST_POLLUTANTS, Overview
from stormgrid.report.run_page import run_page
from stormgrid.report.streams import StreamMap
from stormgrid.report.thumbnails import Thumbnails, shown_bands
from stormgrid.report.units import SYSTEMS
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost, Plan, Run, Stage
from stormgrid.stages.imagery.imagery import Imagery
from stormgrid.stages.land_use.classify import ClassifyStage
from stormgrid.stages.steps import CLASSES, Chunk, Step, band_key
from stormgrid.stages.treatment.scenarios import ScenariosByPlace
from stormgrid.treatment.plan import TreatmentPlan

SHOWN_POLLUTANT = "shown_pollutant"
_PAGE_BYTES = 150_000_000  # the most that a page's table, outlines and text take as it is made


class ReportConfig(Section):
    title: str = Field(default="Stormwater pollutant loads", min_length=1, max_length=200)
    """The page's heading."""
    pollutant: str | None = None
    """The pollutant that the page opens on. By default it is the plan's, or else TSS, or else the
    table's first."""
    units: Annotated[str, one_of(tuple(SYSTEMS), "system of `units`")] = "si"
    """Either "si", or "us" for pounds, acres, inches, acre-feet and miles. The data files stay in
    SI."""

    def title_or(self, default: str) -> str:
        """For the page of a command other than `run`."""
        return self.title if "title" in self.model_fields_set else default


@dataclass(frozen=True)
class TakeThumbnails(Step):
    overview: Overview

    def summarise(self, chunk: Chunk) -> ChunkResult:
        of_first_period = {name: chunk.arrays[band_key(name)][0] for name in self.overview.imagery}
        return self.overview(chunk.window, chunk.arrays[CLASSES], chunk.arrays | of_first_period)


@dataclass(frozen=True)
class ReportStage(Stage):
    """It comes last, since it shows the other stages' figures and warnings."""

    timing = "report"
    may_write: ClassVar[tuple[str, ...]] = (REPORT,)

    config: ReportConfig
    pollutant: str | None  # the one asked for, as the table spells it

    @classmethod
    def plan(cls, plan: Plan) -> Self:
        config, pollutants = plan.section(ReportConfig), plan[LoadModel].pollutants
        if config.pollutant is None:
            return cls(config, None)
        if not pollutants:
            raise InputError(
                f"[report] asks for the pollutant {config.pollutant!r}, but the table has no "
                "concentrations. Remove `pollutant`."
            )
        spellings = {name.casefold(): name for name in pollutants}
        name = spellings.get(config.pollutant.casefold(), config.pollutant)
        return cls(config, check_choice(name, pollutants, "pollutant for [report]"))

    def bands(self, plan: Plan) -> tuple[str, ...]:
        imagery = plan.get(Imagery)
        return shown_bands(imagery.composite.encodings) if imagery else ()

    def _overview(self, plan: Plan) -> Overview:
        encodings = {name: plan[Imagery].composite.encodings[name] for name in self.bands(plan)}
        return Overview.of(plan[LoadModel], encodings)

    def cost(self, plan: Plan) -> Cost:
        domain, n_pollutants = plan[Domain], len(plan[LoadModel].pollutants)
        step, n_zones = Thumbnails(domain.grid).step, len(domain.zones.names)
        n_pixels = -(-domain.grid.width // step) * -(-domain.grid.height // step)
        picture_bytes = n_pixels * (16 + 4 * min(n_pollutants, MOST_POLLUTANTS))
        ranking_bytes = 8 * (2 * n_pollutants + 30) * n_zones
        page_bytes = min(_PAGE_BYTES, 5_000 * (1 + n_pollutants) * n_zones)
        return Cost(
            client_bytes=picture_bytes,
            client_peak_bytes=2 * picture_bytes + ranking_bytes + page_bytes,
        )

    def steps(self, plan: Plan) -> list[Step]:
        return [TakeThumbnails(self._overview(plan))]

    def finish(self, run: Run) -> None:
        plan, overview, classify = run.plan, self._overview(run.plan), run.plan.get(ClassifyStage)
        scenarios, pollutants = plan.get(ScenariosByPlace), plan[LoadModel].pollutants
        if pollutants:  # the page opens on it, and the summary ranks by it
            planned = run.record.get("priorities", {}).get("pollutant")
            run.record[SHOWN_POLLUTANT] = self.pollutant or planned or leading_pollutant(pollutants)
        page = run_page(
            title=self.config.title,
            pollutant=run.record.get(SHOWN_POLLUTANT, ""),
            units=SYSTEMS[self.config.units],
            record=run.record,
            totals=plan[Totals],
            zones=plan[Domain].zones,
            loads=plan[LoadModel],
            model=classify.model(plan) if classify else None,
            overview=overview,
            pictures=overview.assemble(plan[Mosaic].results),
            credits=credits_of(plan.items),
            stream_map=plan.get(StreamMap),
            plan=plan.get(TreatmentPlan),
            scenario_rows=scenarios.frame if scenarios else None,
            scenario_notes=scenarios.notes if scenarios else (),
        )
        run.folder.write(REPORT, page)
