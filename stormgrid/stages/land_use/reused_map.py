"""A map that stormgrid made, used again: its imperviousness comes with it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.errors import listing, warn
from stormgrid.grid.resample import RasterLike
from stormgrid.grid.windows import Arrays
from stormgrid.landuse.imperviousness.estimator import ImperviousnessEstimate
from stormgrid.loads.choices import ESTIMATED, MEASURED
from stormgrid.loads.model import LoadModel
from stormgrid.report.page import Page, Slot
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import bytes_under
from stormgrid.stages.base import Cost, Lines, Stage
from stormgrid.stages.land_use.imperviousness import ImperviousnessConfig
from stormgrid.stages.land_use.map_origin import ESTIMATE, KeepEstimate, MapOrigins, MapPaving
from stormgrid.stages.land_use.sources import PavingIsMeasured
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Block, Step

_RECORDED = "imperviousness_of_map"


@dataclass(frozen=True)
class ReadEstimates(Step):
    """Gives the estimate of a run's one map, or in a history a plane for each year."""

    rasters: dict[int | None, RasterLike]
    grid: GeoBox

    def __call__(self, block: Block) -> Arrays:
        read = ((each, each.read(self.grid, block.window)) for each in self.rasters.values())
        planes = [each.encoding.decode(*pixels) for each, pixels in read]
        return {ESTIMATE: planes[0] if None in self.rasters else np.stack(planes)}


@dataclass(frozen=True)
class ReusedMapStage(Stage):
    needs = (Domain,)
    uses = (MapOrigins, ImperviousnessConfig, PavingIsMeasured)
    awaits = (LoadModel,)
    provides = (MapPaving, ImperviousnessEstimate)

    origins: MapOrigins
    paving: MapPaving | None

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        origins = plan.get(MapOrigins)
        if not origins or not any(each.paving or each.choices for each in origins.by_year.values()):
            return None
        is_off = plan.section(ImperviousnessConfig).imperviousness is False
        has_its_own = plan.get(ImperviousnessEstimate) is not None or plan.wishes(PavingIsMeasured)
        if is_off or has_its_own or not (paving := _paving_of(origins)):
            return cls(origins, None)
        if paving.estimates:
            plan.provide([*paving.estimates.values()][-1])
        return cls(origins, plan.provide(paving))

    def describe(self, plan: Plan) -> dict[str, Any]:
        return {_RECORDED: ESTIMATED if self.paving.estimates else MEASURED} if self.paving else {}

    def cost(self, plan: Plan) -> Cost:
        """A measured layer counts among the inputs of the loads."""
        if not (self.paving and self.paving.estimates):
            return Cost()
        rasters, domain = self.paving.rasters.values(), plan[Domain]
        return Cost(
            bytes_to_read=bytes_under(rasters, domain.grid),
            held_bytes=8 * len(rasters) * domain.pixels_per_task,
        )

    def steps(self, plan: Plan) -> list[Step]:
        if not (self.paving and self.paving.estimates):
            return []
        read, of_a_run = (
            ReadEstimates(self.paving.rasters, plan[Domain].grid),
            self.paving.estimates,
        )
        return [read, KeepEstimate(of_a_run[None])] if None in of_a_run else [read]

    def finish(self, run: Run) -> None:
        """By now the model has learned from any samples."""
        for origin in self.origins.by_year.values():
            origin.warn_of_what_is_left(run.plan[LoadModel])

    def preview(self, record: Mapping[str, Any]) -> Lines:
        return [_sentence(record)] if self.paving else []

    def report(self, run: Run, page: Page) -> None:
        if self.paving:
            page.add_sentence(Slot.METHOD, _sentence(run.record))

    def summary(self, run: Run) -> Lines:
        return self.preview(run.record)


def _paving_of(origins: MapOrigins) -> MapPaving | None:
    """The maps' imperviousness, if all have it and found it in one way."""
    by_year = origins.by_year
    if not (having := [year for year, each in by_year.items() if each.paving]):
        return None
    if len({each.kind_of_paving for each in by_year.values()}) > 1:
        warn(
            f"The loads of {listing(having)} will differ from their runs': their imperviousness "
            "per pixel is not used, because not every year's map has it by the same method, and "
            "the difference would read as change."
        )
        return None
    return MapPaving(
        rasters={year: each.open_paving() for year, each in by_year.items()},
        estimates={year: each.estimate for year, each in by_year.items() if each.estimate},
    )


def _sentence(record: Mapping[str, Any]) -> str:
    return (
        f"Each pixel's imperviousness comes with the map, as it was {record[_RECORDED]} when that "
        "was made. `imperviousness = false` under [land_use] leaves it out."
    )
