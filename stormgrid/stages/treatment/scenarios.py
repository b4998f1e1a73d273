"""[[scenarios]]: what a change of land use, or a practice, would do to the loads."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.errors import InputError, check_choice, warn
from stormgrid.grid.windows import Arrays
from stormgrid.loads.class_properties import SCENARIO
from stormgrid.loads.model import LoadModel
from stormgrid.loads.sums import M2_PER_HA, sum_mapped
from stormgrid.loads.totals import Totals
from stormgrid.loads.units import load_column
from stormgrid.report.page import Page
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost, Lines, Stage
from stormgrid.stages.land_use.sources import AddRows
from stormgrid.stages.loads.loads import layer_bytes, site_of
from stormgrid.stages.loads.totals import LoadsAreAltered
from stormgrid.stages.loads.variants import (
    variant_bytes,
    variant_lines,
    variant_totals,
    write_variants,
)
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.schema import PipelineFile
from stormgrid.stages.steps import CLASSES, Block, Chunk, Step
from stormgrid.stages.treatment.scenario_keys import (
    AppliedScenarioConfig,
    ScenariosConfig,
    plan_scenario,
)
from stormgrid.stages.treatment.scenario_page import ScenariosByPlace, add_scenarios
from stormgrid.treatment.practices import COST_NOTES
from stormgrid.treatment.scenarios import (
    COST,
    TREATED,
    Scenario,
    paved_part,
)
from stormgrid.zonal.sums import ZonalStats, ZonalSums

SCENARIOS = "scenarios.csv"
_BASELINE = "baseline"


@dataclass(frozen=True)
class SumScenarios(Step):
    """Works out the scenarios one at a time, and keeps only the zones that each changes."""

    model: LoadModel
    scenarios: tuple[Scenario, ...]

    def summarise(self, chunk: Chunk) -> ChunkResult:
        nothing = np.zeros(chunk.arrays[CLASSES].shape, np.float32)
        before = _sum_by_zone(chunk.stats, chunk.arrays | {TREATED: nothing, COST: nothing})
        result = before.to_result(_BASELINE)
        for number, scenario in enumerate(self.scenarios):
            if after := self._sums(scenario, chunk):
                result |= after.at(after.differs_from(before)).to_result(f"scenario:{number}")
        return result

    def _sums(self, scenario: Scenario, chunk: Chunk) -> ZonalSums | None:
        classes, site = chunk.arrays[CLASSES], site_of(self.model, chunk.arrays)
        changed = scenario.apply(self.model, chunk.window, classes, site, chunk.arrays)
        return _sum_by_zone(chunk.stats, changed[1]) if changed else None


def _sum_by_zone(stats: ZonalStats, layers: Arrays) -> ZonalSums:
    summed = {name: layers[name] for name in ("runoff", "load", COST)}
    summed[TREATED] = paved_part(layers[TREATED], layers["impervious"])
    sums = sum_mapped(stats, np.zeros(layers["runoff"].shape, np.uint8), 1, summed)
    return sums.at(sums.of_class == 0)


@dataclass(frozen=True)
class ApplyScenario(Step):
    model: LoadModel
    scenario: Scenario

    @property
    def attributes(self) -> dict[str, Any]:
        return {SCENARIO: self.scenario.name}

    def __call__(self, block: Block) -> Arrays:
        classes, site = block.arrays[CLASSES], site_of(self.model, block.arrays)
        changed = self.scenario.apply(self.model, block.window, classes, site, block.arrays)
        return {CLASSES: changed[0], **changed[1]} if changed else {}


@dataclass(frozen=True)
class ScenariosStage(Stage):
    sections = (ScenariosConfig, AppliedScenarioConfig)
    needs = (Domain, LoadModel, Mosaic)
    awaits = (Totals,)
    provides = (ScenariosByPlace,)
    may_write = (SCENARIOS,)

    config: ScenariosConfig
    output: AppliedScenarioConfig
    model: LoadModel
    scenarios: dict[str, Scenario]

    @classmethod
    def wishes(cls, plan: Plan) -> Iterable[Any]:
        yield from (AddRows(each.new_rows) for each in plan.section(ScenariosConfig).scenarios)
        if cls.changes_loads(plan.pipeline):
            yield LoadsAreAltered()

    @classmethod
    def changes_loads(cls, pipeline: PipelineFile) -> str | None:
        return (
            None if pipeline.section(AppliedScenarioConfig).scenario is None else "the `scenario`"
        )

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        config, output = plan.section(ScenariosConfig), plan.section(AppliedScenarioConfig)
        model = plan[LoadModel]
        scenarios = {each.name: plan_scenario(each, model) for each in config.scenarios}
        if len(scenarios) < len(config.scenarios):
            raise InputError("Two scenarios have the same name. Rename one.")
        if output.scenario is not None:
            check_choice(output.scenario, scenarios, "scenario")
        return cls(config, output, model, scenarios) if scenarios else None

    def cost(self, plan: Plan) -> Cost:
        layers = layer_bytes(self.model, plan[Domain].pixels_per_task)
        sums = (1 + len(self.scenarios)) * variant_bytes(plan, len(self.model.pollutants) + 2)
        changes_land_use = any(each.changes for each in self.scenarios.values())
        spending = 4 * 4 * plan[Domain].pixels_per_task  # shares treated and costs, with copies
        scratch = layers * (2 if changes_land_use else 1) + spending
        return Cost(held_bytes=sums, scratch_bytes=scratch)

    def steps(self, plan: Plan) -> list[Step]:
        model = plan[LoadModel]  # with what any samples have taught it since
        steps: list[Step] = [SumScenarios(model, tuple(self.scenarios.values()))]
        if self.output.scenario is not None:
            steps.append(ApplyScenario(model, self.scenarios[self.output.scenario]))
        return steps

    def finish(self, run: Run) -> None:
        mosaic, n_zones = run.plan[Mosaic], len(run.plan[Domain].zones.names)
        baseline = mosaic.sums(_BASELINE)
        before = variant_totals(ZonalSums.merged(baseline), n_zones, self.model.pollutants)
        parts = []
        for number, name in enumerate(self.scenarios):
            pairs = zip(baseline, mosaic.sums(f"scenario:{number}"), strict=True)
            sums = ZonalSums.merged(old.updated(new) for old, new in pairs if old)
            after = variant_totals(sums, n_zones, self.model.pollutants)
            removed = (before - after).mask(np.isclose(before, after, rtol=1e-6, atol=0), 0)
            if (removed.iloc[-1] == 0).all():
                warn(f"The scenario {name!r} changes no load. Check its `polygons` and its `only`.")
            figures = pd.concat([after, removed.add_suffix("_removed")], axis=1)
            figures = _with_intervals(figures, self.model.pollutants, run.plan[Totals])
            shares = _removed_shares(before, removed, self.model.pollutants)
            parts.append(
                pd.concat([figures, shares, _spending(sums, removed, self.scenarios[name])], axis=1)
            )
            parts[-1].insert(0, "scenario", name)
        frame = write_variants(run, SCENARIOS, pd.concat(parts))
        steps = (step for each in self.config.scenarios for step in each.steps)
        has_built_in_costs = any(step.practice and step.cost_per_ha is None for step in steps)
        run.plan.provide(ScenariosByPlace(frame, COST_NOTES if has_built_in_costs else ()))

    def report(self, run: Run, page: Page) -> None:
        add_scenarios(page, run.plan[ScenariosByPlace], self.output.scenario)

    def summary(self, run: Run) -> Lines:
        return variant_lines(run.record, "scenarios", "scenario", "_removed")


def _removed_shares(
    before: pd.DataFrame, removed: pd.DataFrame, pollutants: Sequence[str]
) -> pd.DataFrame:
    """The share of each load removed: negative where it grows, and blank where there was none."""
    columns = {load_column(name): f"{name}_removed_share" for name in pollutants}
    return (removed / before.where(before > 0))[list(columns)].rename(columns=columns)


def _spending(sums: ZonalSums, removed: pd.DataFrame, scenario: Scenario) -> pd.DataFrame:
    """The impervious hectares treated, and the cost, of each zone and then of them all."""
    sums = sums.or_empty({TREATED: (), COST: ()})
    treated_ha, cost = (
        sums.per_zone(sums.layers[name], len(removed) - 1) / M2_PER_HA for name in (TREATED, COST)
    )
    if any(step.cost_per_ha != 0 for step in scenario.practices):
        # A price per impervious hectare says nothing of treating fields alone, which is not free.
        cost[(treated_ha == 0) & (cost == 0) & (removed != 0).any(axis=1)] = np.nan
    return pd.DataFrame({"treated_ha": treated_ha, "cost": cost})


def _with_intervals(
    figures: pd.DataFrame, pollutants: Sequence[str], totals: Totals
) -> pd.DataFrame:
    """A scenario shares the run's errors, so what it removes errs by a factor, as the load does."""
    bounds: dict[str, np.ndarray] = {}
    for name, doubt in zip(pollutants, totals.uncertainties, strict=True):
        for column in (load_column(name), f"{load_column(name)}_removed"):
            low, high = doubt.bounds_of(figures[column].to_numpy())
            bounds |= {f"{column}_low": low, f"{column}_high": high}
    return pd.concat([figures, pd.DataFrame(bounds, figures.index)], axis=1)
