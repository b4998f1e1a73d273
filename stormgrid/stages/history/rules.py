"""The crosswalk and the rules of a history. Each year's map takes the rules as a run's does."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.errors import InputError
from stormgrid.grid.windows import Arrays
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost
from stormgrid.stages.history.scenes import YearlyImagery
from stormgrid.stages.history.years import (
    IS_INFERRED,
    OWN_CLASSES,
    OWN_CONFIDENCE,
    Years,
    by_year,
    of_year,
    one_year,
    stacked,
)
from stormgrid.stages.imagery.cube import ReadBands
from stormgrid.stages.land_use.crosswalk import CrosswalkStage
from stormgrid.stages.land_use.rules import ApplyRules, RulesStage
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Block, FusedSteps, Step

_BYTES_PER_PIXEL_AND_YEAR = 32  # classes, rules and confidence, chained and not, with copies


@dataclass(frozen=True)
class YearlyCrosswalkStage(CrosswalkStage):
    """Has no step, as a history's sources give their classes in the crosswalk's order."""

    def steps(self, plan: Plan) -> list[Step]:
        return []


@dataclass(frozen=True)
class RulesByYear(Step):
    """Runs each year's own steps, which read that year's bands and apply the rules."""

    years: tuple[int, ...]
    steps: dict[int, FusedSteps]  # of the years that have a map or a cube

    @property
    def halo(self) -> int:
        return max(each.halo for each in self.steps.values())

    @property
    def variables(self) -> dict[str, Variable]:
        of_one = next(iter(self.steps.values())).variables
        return {name: by_year(each) for name, each in of_one.items()}

    def work(self, block: Block) -> tuple[Arrays, ChunkResult]:
        made, result = self._each_year(block)
        if OWN_CLASSES in block.arrays:  # so that what a rule settles is not taken for noise
            own = {CLASSES: block.arrays[OWN_CLASSES], "confidence": block.arrays[OWN_CONFIDENCE]}
            unchained = replace(block, arrays=block.arrays | own, stats=None)
            made[OWN_CLASSES] = self._each_year(unchained)[0][CLASSES]
        return made, result

    def _each_year(self, block: Block) -> tuple[Arrays, ChunkResult]:
        first = block.inner(CLASSES)
        classes = first.copy()
        result: ChunkResult = {}
        stored: dict[str, dict[int, np.ndarray]] = {name: {} for name in self.variables}
        for year, steps in self.steps.items():
            at = self.years.index(year)
            arrays, own = steps.work(replace(block, arrays=one_year(block.arrays, at), made_by={}))
            classes[at] = arrays[CLASSES]
            result |= of_year(year, own)
            for name, planes in stored.items():
                planes[year] = arrays[name]
        made = {n: stacked(own, self.years, self.variables[n]) for n, own in stored.items()}
        if IS_INFERRED in block.arrays:
            _carry_to_unseen(first, block.inner(IS_INFERRED) == 1, [classes, *made.values()])
        return made | {CLASSES: classes}, result


def _carry_to_unseen(first: np.ndarray, is_unseen: np.ndarray, stacks: list[np.ndarray]) -> None:
    """Give a pixel under cloud the rules' outcome in the nearest year that had its class.

    A rule cannot read bands there, and the class would otherwise flicker with the clouds.
    """
    is_unseen, forward = is_unseen.copy(), list(pairwise(range(len(first))))
    for source, target in [*forward, *((later, at) for at, later in reversed(forward))]:
        takes = is_unseen[target] & ~is_unseen[source] & (first[target] == first[source])
        is_unseen[target] &= ~takes
        for stack in stacks:
            stack[target][takes] = stack[source][takes]


@dataclass(frozen=True)
class YearlyRulesStage(RulesStage):
    """Applies the rules to every year. Its record and its report are of the latest."""

    needs = (*RulesStage.needs, Years)
    uses = (*RulesStage.uses, YearlyImagery)

    @classmethod
    def _is_classified(cls, plan: Plan) -> bool:
        return plan.get(YearlyImagery) is not None

    def check_pixels(self, plan: Plan) -> None:
        """Check that every year's scenes have the bands that the rules read."""
        imagery = plan.get(YearlyImagery)
        for year in imagery.by_year if imagery else ():
            self._rules_of(year, plan)

    def cost(self, plan: Plan) -> Cost:
        of_years = _BYTES_PER_PIXEL_AND_YEAR * len(plan[Years].asked) * plan[Domain].pixels_per_task
        return super().cost(plan) + Cost(held_bytes=of_years)

    def steps(self, plan: Plan) -> list[Step]:
        years, imagery, steps = plan[Years], plan.get(YearlyImagery), {}
        for year in years.totalled:
            rules = self._rules_of(year, plan)
            reading = [ReadBands(imagery.cubes[year].cache, rules.bands)] if imagery else []
            steps[year] = FusedSteps((*reading, rules) if rules.bands else (rules,))
        return [RulesByYear(years.asked, steps)]

    def finish(self, run: Run) -> None:
        self._record(run, run.plan[Mosaic].of_year(run.plan[Years].latest))

    def _rules_of(self, year: int, plan: Plan) -> ApplyRules:
        if (imagery := plan.get(YearlyImagery)) is None:
            return self.step
        grid, cube = plan[Domain].grid, imagery.by_year[year].contents
        try:
            return ApplyRules.of(self.config, plan[Crosswalk], grid, self.step.layers, cube, True)
        except InputError as error:
            raise InputError(f"With the scenes of {year}: {error}") from None
