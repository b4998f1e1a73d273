"""[loads] other_tables: the same totals by other coefficient tables."""

from dataclasses import dataclass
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
from stormgrid.loads.class_properties import SCENARIO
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
    measure_of,
    sum_variant,
    variant_bytes,
    variant_columns,
    variant_lines,
    variant_totals,
    write_variants,
)
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import CLASSES, Chunk, Step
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
class SumOtherTables(Step):
    own: LoadModel
    others: tuple[LoadModel, ...]

    def summarise(self, chunk: Chunk) -> ChunkResult:
        site, probability = site_of(self.own, chunk.arrays), chunk.arrays.get(CLASS_PROBABILITY)
        result = sum_variant(chunk.stats, chunk.arrays).to_result("table:0")
        for number, other in enumerate(self.others, start=1):
            classes = np.minimum(chunk.arrays[CLASSES], len(other.crosswalk.legend))
            sums = sum_variant(chunk.stats, other(classes, site, probability))
            result |= sums.to_result(f"table:{number}")
        return result


@dataclass(frozen=True)
class OtherTablesStage(Stage):
    sections = (OtherTablesConfig,)
    needs = (Domain, LoadModel, Mosaic)
    uses = (ClassesConfig,)
    awaits = (Totals,)
    may_write = (TABLES,)

    config: OtherTablesConfig
    step: SumOtherTables

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        config, model = plan.section(OtherTablesConfig), plan[LoadModel]
        if not config.other_tables:
            return None
        classes = plan.section(ClassesConfig).classes
        crosswalks = (_crosswalk(other, model.crosswalk, classes) for other in config.other_tables)
        others = tuple(map(model.for_table, crosswalks))
        for other in others:
            if not other.runoff.is_comparable(model.runoff):
                warn(
                    f"The table {other.crosswalk.table.name} has no curve numbers, so its totals "
                    "come from its runoff coefficients. That is another runoff method, so they "
                    "are left out of the lowest and the highest."
                )
        if model.retention:
            warn("`other_tables` all take the retention adjustment of the run's own table.")
        return cls(config, SumOtherTables(model, others))

    def cost(self, plan: Plan) -> Cost:
        pixels, others = plan[Domain].pixels_per_task, self.step.others
        n_sets = 3 if self.step.own.is_weighted else 1
        return Cost(
            held_bytes=sum(
                variant_bytes(plan, len(m.pollutants)) for m in (self.step.own, *others)
            ),
            scratch_bytes=n_sets * max(layer_bytes(other, pixels) for other in others),
        )

    def steps(self, plan: Plan) -> list[Step]:
        return [self.step]

    def finish(self, run: Run) -> None:
        models, n_zones = (self.step.own, *self.step.others), len(run.plan[Domain].zones.names)
        spelling: dict[str, str] = {}  # pollutants are matched by name
        parts = []
        for number, model in enumerate(models):
            sums = ZonalSums.merged(run.plan[Mosaic].sums(f"table:{number}"))
            names = [spelling.setdefault(normalise_name(name), name) for name in model.pollutants]
            totals = variant_totals(sums, n_zones, names)
            if number == 0 and SCENARIO not in run.plan[Mosaic].schema.attributes:
                totals = variant_columns(run.plan[Totals].sums, names)  # the same to the last digit
            totals.insert(0, "table", model.crosswalk.table.name.rpartition("/")[2])
            parts.append(totals.assign(runoff_method=model.runoff.method))
        each, own = pd.concat(parts), self.step.own.runoff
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
            Slot.ASSUMPTIONS, "by_pollutant.html", anchor="tables", heading=heading, tables=tables
        )

    def summary(self, run: Run) -> Lines:
        return variant_lines(run.record, "tables", "table")


def _crosswalk(other: OtherTableConfig, own: Crosswalk, classes: Classes) -> Crosswalk:
    """A label stands for what the run's own table took it for, and not for its number."""
    on_map = own.without_scenario_rows()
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
