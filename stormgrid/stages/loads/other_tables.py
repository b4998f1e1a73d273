"""[loads] other_tables: the same totals by other coefficient tables."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from stormgrid.config.section import Section
from stormgrid.config.types import TableRowRef
from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.errors import InputError, warn
from stormgrid.io.names import normalise_name
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.loads.crosswalk import Crosswalk, make_crosswalk
from stormgrid.loads.join import Classes
from stormgrid.loads.model import LoadModel
from stormgrid.loads.totals import Totals
from stormgrid.report.page import Page, PageTable, Slot, estimate
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost, Lines, Stage
from stormgrid.stages.land_use.coefficients import ClassesConfig, TableName
from stormgrid.stages.land_use.sources import CLASS_PROBABILITY
from stormgrid.stages.loads.loads import layer_bytes, site_of
from stormgrid.stages.loads.variants import (
    before_scenario,
    measure_of,
    sum_variant,
    under_scenario,
    variant_bytes,
    variant_columns,
    variant_lines,
    variant_totals,
    write_variants,
)
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Chunk, Step
from stormgrid.treatment.scenarios import Scenario, check_new_rows
from stormgrid.zonal.sums import ZonalSums

TABLES = "tables.csv"


class OtherTableConfig(Section):
    """A further coefficient table. A bare name will do."""

    coefficients: TableName
    """A built-in table's name, or a file."""
    classes: dict[str, TableRowRef] | None = None
    """The row of this table for each label that needs one."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: Any) -> Any:
        return {"coefficients": given} if isinstance(given, str | Path | pd.DataFrame) else given


class OtherTablesConfig(Section):
    in_table = "loads"

    other_tables: tuple[OtherTableConfig, ...] = Field((), max_length=20)
    """More coefficient tables to total by, which shows how much the choice matters. Each is a name,
    a path or a table of keys. There may be 20."""


@dataclass(frozen=True)
class SumTables(Step):
    """Totals the same ground by each table, as no sample has scaled it, and with one scenario."""

    models: tuple[LoadModel, ...]  # the run's own comes first
    scenario: Scenario | None

    def summarise(self, chunk: Chunk) -> ChunkResult:
        chunk, own = before_scenario(chunk), self.models[0]
        site, probability = site_of(own, chunk.arrays), chunk.arrays.get(CLASS_PROBABILITY)
        result: ChunkResult = {}
        for number, model in enumerate(self.models):
            classes = np.minimum(chunk.arrays[CLASSES], len(model.crosswalk.legend))
            by_table = replace(chunk, arrays=chunk.arrays | model(classes, site, probability))
            pieces: Iterable[Chunk] = [by_table]
            if self.scenario:
                scenario = self.scenario.for_pollutants(own.pollutants, model.pollutants)
                pieces = under_scenario(scenario, model, by_table)
            result |= sum_variant(pieces).to_result(f"table:{number}")
        return result


@dataclass(frozen=True)
class OtherTablesStage(Stage):
    sections = (OtherTablesConfig,)
    needs = (Domain, LoadModel, Mosaic)
    uses = (ClassesConfig, Scenario)
    awaits = (Totals,)
    may_write = (TABLES,)

    config: OtherTablesConfig
    step: SumTables

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        config, model = plan.section(OtherTablesConfig), plan[LoadModel]
        if not config.other_tables:
            return None
        classes = plan.section(ClassesConfig).classes
        scenario = plan.get(Scenario)
        others = _models(config, model, model.crosswalk.without_scenario_rows(), classes)
        if scenario and scenario.changes:
            try:
                others = _models_with_new_land(config, model, scenario, classes)
            except InputError as error:
                warn(f"`other_tables` are compared without the scenario {scenario.name!r}. {error}")
                scenario = None
        for other in others:
            if not other.runoff.is_comparable(model.runoff):
                warn(
                    f"The table {other.crosswalk.table.name} has no curve numbers, so its totals "
                    "come from its runoff coefficients. That is another runoff method, so they "
                    "are left out of the lowest and the highest."
                )
        if model.retention:
            warn("`other_tables` all take the retention adjustment of the run's own table.")
        return cls(config, SumTables((model, *others), scenario))

    def cost(self, plan: Plan) -> Cost:
        pixels, models = plan[Domain].pixels_per_task, self.step.models
        n_sets = (3 if models[0].is_weighted else 1) + (2 if self.step.scenario else 0)
        return Cost(
            held_bytes=sum(variant_bytes(plan, len(model.pollutants)) for model in models),
            scratch_bytes=n_sets * max(layer_bytes(model, pixels) for model in models),
        )

    def steps(self, plan: Plan) -> list[Step]:
        return [self.step]

    def finish(self, run: Run) -> None:
        models, n_zones = self.step.models, len(run.plan[Domain].zones.names)
        spelling: dict[str, str] = {}  # pollutants are matched by name
        parts = []
        for number, model in enumerate(models):
            sums = ZonalSums.merged(run.plan[Mosaic].sums(f"table:{number}"))
            names = [spelling.setdefault(normalise_name(name), name) for name in model.pollutants]
            totals = variant_totals(sums, n_zones, names)
            if number == 0 and not self._caveat(run.plan):
                totals = variant_columns(run.plan[Totals].sums, names)  # the same to the last digit
            totals.insert(0, "table", model.crosswalk.table.name.rpartition("/")[2])
            parts.append(totals.assign(runoff_method=model.runoff.method))
        each, own = pd.concat(parts), models[0].runoff
        each["runoff_method"] = each.pop("runoff_method")  # after every table's pollutants
        methods = sorted({m.runoff.method for m in models if m.runoff.is_comparable(own)})
        alike = each[each["runoff_method"].isin(methods)].groupby(level=0)
        ends = (
            end.assign(table=name, runoff_method=" or ".join(methods))
            for name, end in (("(lowest)", alike.min()), ("(highest)", alike.max()))
        )
        write_variants(run, TABLES, pd.concat([each, *ends]))

    def report(self, run: Run, page: Page) -> None:
        tables = {name: _page_table(page, name) for name in page.choices}
        heading = "Totals by each table of coefficients"
        page.add(
            Slot.ASSUMPTIONS,
            "by_pollutant.html",
            anchor="tables",
            heading=heading,
            tables=tables,
            note=self._caveat(run.plan),
        )

    def summary(self, run: Run) -> Lines:
        return *variant_lines(run.record, "tables", "table"), *filter(
            None, [self._caveat(run.plan)]
        )

    def _caveat(self, plan: Plan) -> str:
        """Say what the run's own totals have that no table here has, so that they compare."""
        lacking = ["the samples"] if plan[LoadModel].local_factors else []
        lacking += ["the scenario"] if plan.get(Scenario) and not self.step.scenario else []
        text = f"To compare like with like, every table here is without {' and '.join(lacking)}."
        return text if lacking else ""


def _models(
    config: OtherTablesConfig, own: LoadModel, crosswalk: Crosswalk, classes: Classes
) -> list[LoadModel]:
    return [own.for_table(_crosswalk(other, crosswalk, classes)) for other in config.other_tables]


def _models_with_new_land(
    config: OtherTablesConfig, own: LoadModel, scenario: Scenario, classes: Classes
) -> list[LoadModel]:
    """Join the classes that the scenario builds too, or raise `InputError` if a table cannot."""
    models = _models(config, own, own.crosswalk, classes)
    for model in models:
        rows = [model.crosswalk.row_indices[change.new_class] for change in scenario.changes]
        check_new_rows(scenario.name, rows, model)
    return models


def _crosswalk(other: OtherTableConfig, on_map: Crosswalk, classes: Classes) -> Crosswalk:
    """A label stands for what the run's own table took it for, and not for its number."""
    try:
        crosswalk = make_crosswalk(
            on_map.legend,
            load_coefficients(other.coefficients),
            classes if other.classes is None else other.classes,
            names=on_map.row_names,
            stored=on_map.renumbered_rows,
        )
    except InputError as error:
        raise InputError(
            f"In `other_tables`: {error} Such a table takes its own classes: "
            '{ coefficients = "nurp", classes = { 1 = "residential" } }.'
        ) from None
    crosswalk.warn_of_doubts()
    return crosswalk


def _page_table(page: Page, pollutant: str) -> PageTable:
    rows, (column, unit) = page.record["tables"], measure_of(page, pollutant)
    amounts = [estimate(row, column, unit) for row in rows]
    return PageTable.of(
        {
            "Table": [row["table"] for row in rows],
            f"{pollutant or 'Runoff'}, {unit.label}": [value for value, _ in amounts],
            "Likely range": [likely for _, likely in amounts],
        }
    )
