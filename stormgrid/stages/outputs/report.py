"""What every command's report shares: its keys, and the loop over the stages' sections."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field

from stormgrid.catalog.items import credits_of
from stormgrid.config.section import Section
from stormgrid.config.types import one_of
from stormgrid.errors import InputError, check_choice
from stormgrid.loads.model import LoadModel
from stormgrid.report.maps import MapView
from stormgrid.report.page import Page
from stormgrid.report.thumbnails import MOST_PICTURED, Thumbnails
from stormgrid.report.units import SYSTEMS
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost, Stage
from stormgrid.stages.plan import Plan, Run

_PAGE_BYTES = 150_000_000  # the most that a page's table, outlines and text take as it is made


class ReportConfig(Section):
    in_table = "report"
    about_table = "The page that a command writes."
    is_always_there = True

    title: str = Field(default="Stormwater pollutant loads", min_length=1, max_length=200)
    """The page's heading."""
    pollutant: str | None = None
    """The pollutant that the page opens on. By default it is the plan's, or else TSS, or else the
    table's first."""
    units: Annotated[str, one_of(tuple(SYSTEMS), "system of `units`")] = "si"
    """Either "si", or "us" for pounds, acres, inches, acre-feet and miles. The data files stay in
    SI."""


@dataclass(frozen=True)
class ReportStage(Stage):
    """Writes a command's page. It is last, as it shows the other stages' figures and warnings.

    Each command has a subclass, which gives the page's opening and its map.
    """

    sections = (ReportConfig,)
    needs: ClassVar[tuple[type, ...]] = (Domain, Mosaic)
    uses: ClassVar[tuple[type, ...]] = (LoadModel,)
    timing = "report"
    template: ClassVar[str]
    default_title: ClassVar[str | None] = None

    config: ReportConfig
    pollutant: str | None  # the one asked for, as the table spells it

    @classmethod
    def plan(cls, plan: Plan) -> Self:
        config, model = plan.section(ReportConfig), plan.get(LoadModel)
        if config.pollutant is None or model is None:
            return cls(config, None)
        if not (pollutants := model.pollutants):
            raise InputError(
                f"[report] asks for the pollutant {config.pollutant!r}, but the table has no "
                "concentrations. Remove `pollutant`."
            )
        spellings = {name.casefold(): name for name in pollutants}
        name = spellings.get(config.pollutant.casefold(), config.pollutant)
        return cls(config, check_choice(name, pollutants, "pollutant for [report]"))

    def thumbnails(self, plan: Plan) -> Thumbnails:
        return Thumbnails(plan[Domain].grid)

    def opening(self, run: Run, page: Page) -> dict[str, Any]:
        """Draw the page's map, and return the values of its template."""
        raise NotImplementedError

    def finish(self, run: Run) -> None:
        plan, thumbnails, units = run.plan, self.thumbnails(run.plan), SYSTEMS[self.config.units]
        view = MapView(thumbnails.grid, thumbnails.stride, run.record.get("pollutants", ()), units)
        view.pollutant = self.pollutant or view.pollutant
        pictures = thumbnails.assemble(plan[Mosaic].results)
        page = Page(run.record, view, pictures, plan[Domain].zones.are_cells)
        values = self.opening(run, page)
        planned = {type(stage): (stage, own) for stage, own in run.views()}
        for kind in plan.stage_types:
            if kind in planned:
                planned[kind][0].report(planned[kind][1], page)
            else:
                kind.report_idle(page)
        title = self.config.title
        title = title if self.config.given("title") else self.default_title or title
        html = page.fill(self.template, title=title, credits=credits_of(plan.items), **values)
        run.folder.write(run.record["report"], html.encode(errors="replace"))


def page_cost(plan: Plan) -> Cost:
    """The memory that a page of loads takes on the client."""
    domain, n_pollutants = plan[Domain], len(plan[LoadModel].pollutants)
    stride, n_zones = Thumbnails(domain.grid).stride, len(domain.zones.names)
    n_pixels = -(-domain.grid.width // stride) * -(-domain.grid.height // stride)
    picture_bytes = n_pixels * (16 + 4 * min(n_pollutants, MOST_PICTURED))
    ranking_bytes = 8 * (2 * n_pollutants + 30) * n_zones
    page_bytes = min(_PAGE_BYTES, 5_000 * (1 + n_pollutants) * n_zones)
    return Cost(
        client_bytes=picture_bytes,
        client_peak_bytes=2 * picture_bytes + ranking_bytes + page_bytes,
    )
