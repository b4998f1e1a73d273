"""The keys of a run that a history reads otherwise, or leaves to the run."""

from dataclasses import dataclass

from stormgrid.errors import InputError, warn
from stormgrid.stages.base import Plan, Stage
from stormgrid.stages.history.config import HistoryConfig
from stormgrid.stages.land_use.hierarchy import HierarchyConfig
from stormgrid.stages.land_use.rules import RulesConfig
from stormgrid.stages.land_use.sources import ImperviousnessSwitch
from stormgrid.stages.loads.loads import LoadsConfig
from stormgrid.stages.loads.monitoring import MonitoringConfig
from stormgrid.stages.treatment.scenario_keys import AppliedScenarioConfig


@dataclass(frozen=True)
class KeysOfRunStage(Stage):
    """One file may serve both commands. Keys that only add to a run's outputs pass in silence."""

    @classmethod
    def plan(cls, plan: Plan) -> None:
        history = plan.section(HistoryConfig)
        if plan.section(LoadsConfig).weighting == "probability":
            raise InputError(
                'A history gives each pixel one class a year, so weighting = "probability" has '
                "nothing to weigh. Remove `weighting`."
            )
        left_out = {
            "the `rules`": plan.section(RulesConfig).has_rules,
            "the `steps`": plan.section(HierarchyConfig).steps,
            "[monitoring]": plan.has_section(MonitoringConfig),
            "the `scenario`": plan.section(AppliedScenarioConfig).scenario is not None,
            "`imperviousness` to finished `maps`": history.maps
            and plan.section(ImperviousnessSwitch).imperviousness,
        }
        if named := [name for name, is_given in left_out.items() if is_given]:
            warn(
                f"A history does not apply {' or '.join(named)}, so its totals will differ from "
                "those of a run with this pipeline."
            )
        if history.maps:
            history.warn_unused("`maps` are used as they are", "season")
