"""history.zarr: every stage's steps for all the years, fused into one task per chunk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stormgrid.grid.windows import Arrays
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.legend import CLASSES, Legend
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.series.spells import NEVER, YEAR_ENCODING, last_change
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import MaskTiles, Mosaic, fill_mosaic, mosaic_cost
from stormgrid.stages.base import Cost, MainTable, Stage
from stormgrid.stages.history.years import Years
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Block, Step

HISTORY = "history.zarr"
_BYTES_PER_PIXEL_AND_YEAR = 30  # classes, codes, flags and imperviousness, with their copies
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


def stages_of_one_map(plan: Plan) -> Sequence[type[Stage]]:
    """The stages between the store and the totals, whose steps run on each year's map in turn."""
    return plan.stage_types[plan.place_of(Mosaic) + 1 : plan.place_of(MainTable)]


@dataclass(frozen=True)
class HistoryStoreStage(Stage):
    needs = (Domain, Years, Crosswalk)
    provides = (Mosaic,)
    timing, may_write = "history", (HISTORY,)

    def cost(self, plan: Plan) -> Cost:
        of_years = _BYTES_PER_PIXEL_AND_YEAR * len(plan[Years].asked) * plan[Domain].pixels_per_task
        return mosaic_cost(plan) + Cost(held_bytes=of_years)

    def describe(self, plan: Plan) -> dict[str, Any]:
        years = plan[Years]
        return {
            "years": list(years.asked),
            "missing_years": list(years.missing),
            "inferred_years": list(years.unseen),
            "baseline_year": years.baseline,
            "latest_year": years.latest,
        }

    def store_requests(self, plan: Plan) -> int:
        """Up to three layers have a file for each year, and `last_change` has one."""
        return 3 * len(plan[Years].asked) + 1

    def run(self, run: Run) -> None:
        plan, crosswalk = run.plan, run.plan[Crosswalk]
        steps = [
            *plan.steps(of=set(plan.stage_types) - set(stages_of_one_map(plan))),
            MaskTiles(plan[Domain].tiles, len(crosswalk.legend)),
            WriteYears(plan[Years].asked, crosswalk.legend, crosswalk.variable),
        ]
        plan.provide(fill_mosaic(run, HISTORY, "Joining the years", steps))
        run.record.update(self.describe(plan))
