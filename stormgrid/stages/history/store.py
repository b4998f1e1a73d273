"""history.zarr: every stage's steps for all the years, fused into one task per chunk."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stormgrid.engine.checkpoints import Arrays, Job
from stormgrid.grid.windows import Window, pad_within
from stormgrid.io.zarr.metadata import store_for
from stormgrid.io.zarr.schema import Variable, noted
from stormgrid.landuse.legend import Legend
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.series.spells import NEVER, YEAR_ENCODING, last_change
from stormgrid.stages.area import Domain
from stormgrid.stages.base import Cost, Plan, Run
from stormgrid.stages.history.scenes import YearlyImagery
from stormgrid.stages.history.years import Years
from stormgrid.stages.mosaic import Mosaic, MosaicChunk, MosaicStage, MosaicTask
from stormgrid.stages.steps import CLASSES, Block, FusedSteps, Step

HISTORY = "history.zarr"
_BYTES_PER_PIXEL_AND_YEAR = 24  # classes, codes, flags and imperviousness, with their copies
_LAST_CHANGE = Variable(
    YEAR_ENCODING, {"long_name": f"first year in the latest class; {NEVER} if it never changed"}
)


@dataclass(frozen=True)
class WriteYears(Step):
    years: tuple[int, ...]
    legend: Legend
    land_use: Variable

    @property
    def variables(self) -> dict[str, Variable]:
        return {"land_use": replace(self.land_use, across="year"), "last_change": _LAST_CHANGE}

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return {"year": np.array(self.years, np.int32)}

    def __call__(self, block: Block) -> Arrays:
        classes = block.arrays[CLASSES]
        return {
            "land_use": self.legend.to_codes(classes),
            "last_change": last_change(classes, self.years, len(self.legend)),
        }


@dataclass(frozen=True)
class HistoryStoreStage(MosaicStage):
    timing, may_write = "history", (HISTORY,)

    def cost(self, plan: Plan) -> Cost:
        of_one, n_years = super().cost(plan), len(plan[Years].asked)
        of_years = _BYTES_PER_PIXEL_AND_YEAR * n_years * plan[Domain].pixels_per_task
        return of_one._replace(held_bytes=of_one.held_bytes + of_years)

    def describe(self, plan: Plan) -> dict[str, Any]:
        years = plan[Years]
        return super().describe(plan) | {
            "years": list(years.asked),
            "missing_years": list(years.missing),
            "inferred_years": list(years.unseen),
            "baseline_year": years.baseline,
            "latest_year": years.latest,
        }

    def steps(self, plan: Plan) -> list[Step]:
        crosswalk = plan[Crosswalk]
        writing = WriteYears(plan[Years].asked, crosswalk.legend, crosswalk.variable)
        return [*super().steps(plan), writing]

    def run(self, run: Run) -> None:
        plan, domain = run.plan, run.plan[Domain]
        steps = FusedSteps(tuple(step for stage in plan.stages for step in stage.steps(plan)))
        schema = steps.schema(domain.grid, noted(plan.note))
        store = store_for(run.folder / HISTORY, schema, domain.chunk)
        jobs = [_job(plan, steps, window) for window in domain.mapped_windows]
        task = MosaicTask(domain.grid, steps)
        plan.provide(
            Mosaic(schema, run.session.fill("Joining the years", store, schema, task, jobs))
        )
        run.record.update(self.describe(plan))


def _job(plan: Plan, steps: FusedSteps, window: Window) -> Job[MosaicChunk]:
    domain, imagery = plan[Domain], plan.get(YearlyImagery)
    padded = pad_within(window, steps.halo, domain.limits)
    is_shown = not imagery or any(own.composite.reaches(window) for own in imagery.by_year.values())
    chunk = MosaicChunk(
        padded=padded,
        zones=domain.zones.under(window),
        tiles=domain.tiles.under(window),
        scenes_key=imagery.keys_under(padded) if imagery else None,
        has_source=is_shown and steps.reaches(window),
    )
    return Job(window, chunk)
