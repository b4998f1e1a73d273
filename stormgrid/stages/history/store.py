"""history.zarr: every stage's steps for all the years, fused into one task per chunk."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stormgrid.engine.checkpoints import Arrays, Job
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.legend import Legend
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.series.spells import NEVER, YEAR_ENCODING, last_change
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import MosaicChunk, MosaicStage
from stormgrid.stages.base import Cost, Plan, Run
from stormgrid.stages.history.scenes import YearlyImagery
from stormgrid.stages.history.years import Years
from stormgrid.stages.steps import CLASSES, Block, FusedSteps, Step
from stormgrid.zonal.staged import JobZones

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

    def store_requests(self, plan: Plan) -> int:
        """Up to three layers have a file for each year, and `last_change` has one."""
        return 3 * len(plan[Years].asked) + 1

    def run(self, run: Run) -> None:
        self._fill(run, HISTORY, "Joining the years")
        run.record.update(self.describe(run.plan))

    def _job(self, plan: Plan, steps: FusedSteps, zones: JobZones) -> Job[MosaicChunk]:
        """A chunk depends on every year's scenes, and any year's may show it."""
        job = super()._job(plan, steps, zones)
        if (imagery := plan.get(YearlyImagery)) is None:
            return job
        is_shown = any(own.composite.reaches(job.window) for own in imagery.by_year.values())
        chunk = job.payload._replace(
            scenes_key=imagery.keys_under(job.payload.padded),
            has_source=job.payload.has_source and is_shown,
        )
        return Job(job.window, chunk)
