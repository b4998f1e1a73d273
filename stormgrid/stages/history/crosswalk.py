"""Give each class of a history a row of the coefficient table."""

from dataclasses import dataclass
from typing import Self

from stormgrid.loads.coefficients import Coefficients
from stormgrid.stages.base import Plan
from stormgrid.stages.land_use.coefficients import ClassesConfig
from stormgrid.stages.land_use.crosswalk import CrosswalkStage, plan_crosswalk
from stormgrid.stages.land_use.sources import SourceClasses
from stormgrid.stages.steps import Step


@dataclass(frozen=True)
class YearlyCrosswalkStage(CrosswalkStage):
    """No rule or scenario adds a class, so the source's legend needs no renumbering."""

    @classmethod
    def plan(cls, plan: Plan) -> Self:
        config, source = plan.section(ClassesConfig), plan[SourceClasses]
        crosswalk = plan_crosswalk(source, plan[Coefficients], config.classes, legend=config.legend)
        return cls(config, plan.provide(crosswalk))

    def steps(self, plan: Plan) -> list[Step]:
        return []
