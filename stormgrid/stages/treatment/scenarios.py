"""[[scenarios]]: what a change of land use, or a practice, would do to the loads."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from stormgrid.engine.cache_keys import cache_key
from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.errors import InputError, check_choice, warn
from stormgrid.grid.windows import Arrays
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.class_properties import SCENARIO
from stormgrid.loads.intervals import IntervalEnds, Uncertainties, Uncertainty, uncertainties
from stormgrid.loads.model import LoadModel
from stormgrid.loads.sums import INTERVAL_LAYERS, M2_PER_HA, LoadSums, sum_mapped
from stormgrid.loads.totals import Totals
from stormgrid.loads.units import load_column
from stormgrid.report.page import Page
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost, Lines, Stage
from stormgrid.stages.land_use.sources import AddRows
from stormgrid.stages.loads.loads import ComputeLoads, layer_bytes, site_of
from stormgrid.stages.loads.monitoring import AsSampled
from stormgrid.stages.loads.totals import LoadsAreAltered
from stormgrid.stages.loads.variants import (
    BEFORE,
    under_scenario,
    variant_bytes,
    variant_columns,
    variant_lines,
    write_variants,
)
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.schema import PipelineFile
from stormgrid.stages.steps import Block, Chunk, Step
from stormgrid.stages.treatment.ground import sum_ground, sum_sampled
from stormgrid.stages.treatment.scenario_keys import (
    AppliedScenarioConfig,
    ScenariosConfig,
    plan_scenario,
)
from stormgrid.stages.treatment.scenario_page import ScenariosByPlace, add_scenarios, applied_notice
from stormgrid.treatment.ground import Ground
from stormgrid.treatment.practices import COST_NOTES
from stormgrid.treatment.scenarios import (
    COST,
    SPARE_PAVING,
    UNCREDITED,
    UNCREDITED_POLLUTANTS,
    UNRATED_PRACTICES,
    UNTREATED,
    Scenario,
    paved_part,
)
from stormgrid.zonal.sums import ZonalSums

SCENARIOS = "scenarios.csv"
_BASELINE, _TREATED = "baseline", "treated"
_GROUND, _SAMPLED = "treated_ground", "treated_sampled_ground"


@dataclass(frozen=True)
class SumScenarios(Step):
    """Works out the scenarios one at a time, and keeps only the zones that each changes."""

    model: LoadModel
    scenarios: tuple[Scenario, ...]

    def summarise(self, chunk: Chunk) -> ChunkResult:
        pieces = ComputeLoads(self.model).pieces(chunk)  # cut along catchments, as scenarios are
        before = ZonalSums.merged(self._sum(piece, {}) for piece in pieces)
        result = before.to_result(_BASELINE)
        for number, scenario in enumerate(self.scenarios):
            if not scenario.reaches(chunk.window):
                continue
            parts, treated = [], []
            for piece in under_scenario(scenario, self.model, chunk):
                parts.append(self._sum(piece, _spending_layers(piece.arrays)))
                if not scenario.changes:
                    treated.append(sum_ground(piece, self.model, True))
            after = ZonalSums.merged(parts)
            new, old = _by_zone(after), _by_zone(_with_no_spending(before, after.layers))
            is_changed = np.isin(after.zone, new.zone[new.differs_from(old)])
            result |= after.at(is_changed).to_result(f"scenario:{number}")
            if treated:
                sampled = sum_sampled(scenario, self.model, chunk, True)
                result |= ZonalSums.merged(treated).to_result(f"{_GROUND}:{number}")
                result |= sampled.to_result(f"{_SAMPLED}:{number}")
        return result

    def _sum(self, piece: Chunk, more: Arrays) -> ZonalSums:
        nodata_index = len(self.model.crosswalk.legend)
        layers = {name: piece.arrays[name] for name in INTERVAL_LAYERS} | more
        sums = sum_mapped(piece.stats, piece.arrays[CLASSES], nodata_index, layers)
        return sums.at(sums.of_class != nodata_index)


def _by_zone(sums: ZonalSums) -> ZonalSums:
    return ZonalSums.merged([replace(sums, of_class=np.zeros_like(sums.of_class))])


def _spending_layers(arrays: Arrays) -> Arrays:
    treated = paved_part(1 - arrays[UNTREATED], arrays["impervious"])
    uncredited = {name: own for name, own in arrays.items() if name.startswith(UNCREDITED)}
    return {_TREATED: treated, COST: arrays[COST], SPARE_PAVING: arrays[SPARE_PAVING], **uncredited}


def _with_no_spending(baseline: ZonalSums, names: Iterable[str]) -> ZonalSums:
    nothing = np.zeros(len(baseline.zone))
    return replace(baseline, layers=dict.fromkeys(names, nothing) | baseline.layers)


@dataclass(frozen=True)
class ApplyScenario(Step):
    model: LoadModel
    scenario: Scenario

    @property
    def attributes(self) -> dict[str, Any]:
        own: dict[str, Any] = {SCENARIO: self.scenario.name}
        if names := self.scenario.uncredited(self.model.pollutants):
            unrated = [
                each._replace(cost_per_ha=0) for each in self.scenario.practices if each.gaps
            ]
            own |= {UNCREDITED_POLLUTANTS: names, UNRATED_PRACTICES: cache_key(unrated)}
        return own

    def __call__(self, block: Block) -> Arrays:
        if not self.scenario.reaches(block.window):
            return {}
        site = site_of(self.model, block.arrays)
        new = self.scenario.on_pixels(
            self.model, self.scenario.patches(self.model, block.window), block.arrays, site
        )
        return new | {BEFORE + name: block.arrays[name] for name in new}

    def pieces(self, chunk: Chunk) -> Iterator[Chunk]:
        """Each piece has its own layers, but the mosaic's class, so that sources match the map."""
        later = (name for name in chunk.variables if chunk.made_by.get(name, self) is not self)
        return under_scenario(self.scenario, self.model, chunk, kept=(CLASSES, *later))


@dataclass(frozen=True)
class ScenariosStage(Stage):
    sections = (ScenariosConfig, AppliedScenarioConfig)
    needs = (Domain, LoadModel, Mosaic)
    uses = (AsSampled,)
    awaits = (Totals,)
    provides = (Scenario, ScenariosByPlace)  # the first is the one that is applied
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
            plan.provide(scenarios[output.scenario])
        return cls(config, output, model, scenarios) if scenarios else None

    def cost(self, plan: Plan) -> Cost:
        layers = layer_bytes(self.model, plan[Domain].pixels_per_task)
        domain, n_classes = plan[Domain], len(self.model.crosswalk.legend)
        per_entry = 8 * (len(self.model.pollutants) + 8)
        # Sums by class are kept of the baseline, and of the zones that each scenario changes.
        # Without a change of land use, those of its treated ground are kept too.
        n_sums = 1 + sum(
            1 if self.scenarios[each.name].changes else 2
            for each in self.config.scenarios
            if any(step.polygons is None for step in each.steps)
        )
        in_all = domain.most_entries(n_classes)
        n_entries = min(in_all, (domain.most_zones_in_a_chunk + 1) * n_classes)
        sums = len(self.scenarios) * variant_bytes(plan, len(self.model.pollutants) + 2)
        sums += n_sums * per_entry * min(n_entries, 2 * domain.pixels_per_task)
        kept = layers if self.output.scenario is not None else 0  # as they were before it
        spending = 4 * 5 * domain.pixels_per_task  # shares treated and costs, with copies
        scratch = 2 * layers + spending
        return Cost(
            held_bytes=sums + kept, scratch_bytes=scratch, client_bytes=n_sums * per_entry * in_all
        )

    def steps(self, plan: Plan) -> list[Step]:
        model = plan[LoadModel]  # with what any samples have taught it since
        applied = plan.get(Scenario)
        if plan.get(AsSampled):
            return [ApplyScenario(model, applied.as_sampled())] if applied else []
        summing = SumScenarios(model, tuple(self.scenarios.values()))
        return [summing, ApplyScenario(model, applied)] if applied else [summing]

    def finish(self, run: Run) -> None:
        mosaic, totals, pollutants = run.plan[Mosaic], run.plan[Totals], self.model.pollutants
        baseline = mosaic.sums(_BASELINE)
        shapes = {"runoff": (), "retained": (), "load": (len(pollutants),)}
        unchanged = replace(totals.sums, entries=ZonalSums.merged(baseline).or_empty(shapes))
        before = variant_columns(unchanged, pollutants)
        doubts = uncertainties(totals.zones, unchanged, totals.properties)
        parts = []
        for number, (name, scenario) in enumerate(self.scenarios.items()):
            gaps = {each.gaps for each in scenario.practices} - {""}
            spending = _TREATED, COST, SPARE_PAVING, *(UNCREDITED + each for each in gaps)
            pairs = zip(baseline, mosaic.sums(f"scenario:{number}"), strict=True)
            sums = ZonalSums.merged(
                _with_no_spending(old, spending).updated(new) for old, new in pairs if old
            ).or_empty(shapes | dict.fromkeys(spending, ()))
            changed = replace(unchanged, entries=sums)
            after = variant_columns(changed, pollutants)
            removed = (before - after).mask(np.isclose(before, after, rtol=1e-6, atol=0), 0)
            spent = _spending(sums, removed)
            removed = _blank_where_uncredited(removed, sums, gaps, self.model.pollutants)
            if (removed.iloc[-1] == 0).all():
                warn(f"The scenario {name!r} changes no load. Check its `polygons` and its `only`.")
            figures = pd.concat([after, removed.add_suffix("_removed")], axis=1)
            treated = (mosaic.sums(f"{key}:{number}") for key in (_GROUND, _SAMPLED))
            ground = Ground.merged(next(treated), next(treated), len(pollutants))
            is_applied = name == self.output.scenario
            intervals = _Intervals(totals, doubts, changed, None if scenario.changes else ground)
            figures = pd.concat([figures, intervals.of(figures, is_applied)], axis=1)
            shares = _removed_shares(before, removed, self.model.pollutants)
            parts.append(pd.concat([figures, shares, spent], axis=1))
            parts[-1].insert(0, "scenario", name)
        frame = write_variants(run, SCENARIOS, pd.concat(parts))
        steps = (step for each in self.config.scenarios for step in each.steps)
        has_built_in_costs = any(step.practice and step.cost_per_ha is None for step in steps)
        run.plan.provide(ScenariosByPlace(frame, COST_NOTES if has_built_in_costs else ()))

    def describe(self, plan: Plan) -> dict[str, Any]:
        """Say which of the run's loads earn no credit for a practice, for want of a rate."""
        applied = plan.get(Scenario)
        names = applied and applied.uncredited(self.model.pollutants)
        return {UNCREDITED_POLLUTANTS: names} if names else {}

    def run(self, run: Run) -> None:
        applied, is_sampled = run.plan.get(Scenario), run.plan[LoadModel].local_factors
        if applied and is_sampled and applied.as_sampled().practices:
            warn(
                f"The practices of the scenario {applied.name!r} are taken to have stood when the "
                "samples were taken, so sampled sites earn no credit twice. Mark any that is not "
                "built yet with `proposed = true`."
            )

    def report(self, run: Run, page: Page) -> None:
        add_scenarios(page, run.plan[ScenariosByPlace], self.output.scenario)

    def summary(self, run: Run) -> Lines:
        if self.output.scenario is not None:
            yield f"\n{applied_notice(run.record, self.output.scenario)}"
        yield from variant_lines(run.record, "scenarios", "scenario", "_removed")


def _blank_where_uncredited(
    removed: pd.DataFrame, sums: ZonalSums, gaps: Iterable[str], pollutants: Sequence[str]
) -> pd.DataFrame:
    """What a practice with no rate removes is unknown, which is not the same as none."""
    removed = removed.copy()
    for digits in gaps:
        is_treated = sums.per_zone(sums.layers[UNCREDITED + digits], len(removed) - 1) > 0
        names = (name for name, digit in zip(pollutants, digits, strict=True) if digit == "1")
        removed.loc[is_treated, list(map(load_column, names))] = np.nan
    return removed


def _removed_shares(
    before: pd.DataFrame, removed: pd.DataFrame, pollutants: Sequence[str]
) -> pd.DataFrame:
    """The share of each load removed: negative where it grows, and blank where there was none."""
    columns = {load_column(name): f"{name}_removed_share" for name in pollutants}
    return (removed / before.where(before > 0))[list(columns)].rename(columns=columns)


def _spending(sums: ZonalSums, removed: pd.DataFrame) -> pd.DataFrame:
    """The impervious hectares treated, and the cost, of each zone and then of them all."""
    treated_ha, cost, spare_ha = (
        sums.per_zone(sums.layers[name], len(removed) - 1) / M2_PER_HA
        for name in (_TREATED, COST, SPARE_PAVING)
    )
    # A price per impervious hectare says nothing of treating fields, which is not free.
    cost[(spare_ha < 0) & (removed != 0).any(axis=1)] = np.nan
    return pd.DataFrame({"treated_ha": treated_ha, "cost": cost})


@dataclass(frozen=True)
class _Intervals:
    """What the 90 % intervals of one scenario's figures come from."""

    totals: Totals
    before: Uncertainties
    after: LoadSums
    treated: Ground | None  # unless it changes land use

    def of(self, figures: pd.DataFrame, is_applied: bool) -> pd.DataFrame:
        columns: dict[str, np.ndarray] = {}
        for at, name in enumerate(map(load_column, self.totals.properties.pollutants)):
            removed = f"{name}_removed"
            of_load = self._of_load(at, figures[name].to_numpy(), is_applied)
            of_removed = self._of_removed(at, figures[removed].to_numpy())
            for column, (low, high) in ((name, of_load), (removed, of_removed)):
                columns |= {f"{column}_low": low, f"{column}_high": high}
        return pd.DataFrame(columns, figures.index)

    def _of_load(self, at: int, load: np.ndarray, is_applied: bool) -> IntervalEnds:
        """The interval that the run's totals have, or would have, with the scenario applied."""
        doubt = self.totals.uncertainties[at] if is_applied else None
        # An outside step may have changed the run's loads since the scenario.
        if doubt is None or not np.allclose(doubt.estimate, load, rtol=1e-4, equal_nan=True):
            properties = replace(self.totals.properties, is_scenario=True)
            doubt = replace(self.before, sums=self.after, properties=properties)[at]
        return doubt.bounds

    def _of_removed(self, at: int, removed: np.ndarray) -> IntervalEnds:
        if self.treated:
            return self.treated.bounds_of(removed, self.totals, at)
        doubt: Uncertainty = self.before[at]  # samples say nothing of the land that is built
        return (doubt.without_samples or doubt).bounds_of(removed)
