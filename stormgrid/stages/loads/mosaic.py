"""mosaic.zarr: every stage's steps, fused into one task per chunk."""

from dataclasses import dataclass

from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import (
    MAPPED_PIXELS,
    MOSAIC,
    MaskTiles,
    Mosaic,
    fill_mosaic,
    mosaic_cost,
)
from stormgrid.stages.base import Cost, Stage
from stormgrid.stages.land_use.crosswalk import WriteCodes
from stormgrid.stages.land_use.sources import MAP_ID
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Step


@dataclass(frozen=True)
class MosaicStage(Stage):
    """Fills the mosaic. The steps of later stages see only the pixels that it keeps."""

    needs = (Domain, Crosswalk)
    provides = (Mosaic,)
    timing, may_write = "mosaic", (MOSAIC,)

    def cost(self, plan: Plan) -> Cost:
        return mosaic_cost(plan)

    def steps(self, plan: Plan) -> list[Step]:
        return [MaskTiles(plan[Domain].tiles, len(plan[Crosswalk].legend))]

    def run(self, run: Run) -> None:
        crosswalk = run.plan[Crosswalk]
        steps = [*run.plan.steps(), WriteCodes(crosswalk.legend, crosswalk.variable)]
        mosaic = run.plan.provide(fill_mosaic(run, MOSAIC, "Mapping loads", steps))
        run.record[MAP_ID] = mosaic.schema.attributes[MAP_ID]
        run.record[MAPPED_PIXELS] = int(mosaic.total(MAPPED_PIXELS))
