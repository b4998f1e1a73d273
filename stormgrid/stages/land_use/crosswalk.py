"""Give each class a row of the coefficient table: the source's, then those that are added later."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from stormgrid.engine.progress import Progress
from stormgrid.errors import InputError, listing, suggestion, warn
from stormgrid.grid.windows import Arrays
from stormgrid.io.names import normalise_name
from stormgrid.io.zarr.schema import Variable
from stormgrid.jit import take
from stormgrid.landuse.legend import CLASSES, Legend
from stormgrid.landuse.model import Model
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.crosswalk import Crosswalk, make_crosswalk, unused_classes
from stormgrid.loads.join import Classes, find_row
from stormgrid.stages.base import Stage
from stormgrid.stages.land_use.coefficients import ClassesConfig
from stormgrid.stages.land_use.rules import RuleConfig, RulesConfig
from stormgrid.stages.land_use.sources import (
    CLASS_PROBABILITY,
    PROBABILITY_LAYER,
    AddRows,
    SourceClasses,
)
from stormgrid.stages.plan import Plan
from stormgrid.stages.steps import Block, Step


def plan_crosswalk(
    source: SourceClasses,
    table: Coefficients,
    classes: Classes | None,
    rules: Sequence[RuleConfig] = (),
    added: Sequence[AddRows] = (),
    legend: str | None = None,
) -> Crosswalk:
    """Join the source to the table, with a class for everything that the map can come to hold."""
    crosswalk = make_crosswalk(
        source.legend,
        table,
        classes,
        source.names,
        source.stored_rows,
        clues=source.clues,
        stated=legend,
    )
    crosswalk = _with_rule_classes(crosswalk, (rule.then for rule in rules), classes or {})
    if unused := unused_classes(crosswalk, classes or {}):
        warn(f"`classes` names {listing(unused)}, which the land use does not hold.")
    crosswalk = crosswalk.with_scenario_rows(row for wish in added for row in wish.rows_of(table))
    crosswalk.warn_of_doubts()
    return crosswalk


def _with_rule_classes(crosswalk: Crosswalk, given: Iterable[Any], classes: Classes) -> Crosswalk:
    """Add the classes that rules give and the map lacks: table rows, or names under `classes`."""
    rows = {normalise_name(label): row for label, row in classes.items()}
    for name in given:
        if crosswalk.classes_named(name):
            continue
        try:
            row = find_row(crosswalk.table, rows.get(normalise_name(name), name), "")
        except InputError:
            known = map(str, [*crosswalk.legend.labels, *classes, *crosswalk.table.names])
            raise InputError(
                f"A rule gives the class {name!r}, which is no class and no row of the table. "
                f"{suggestion(str(name), known)} A new class needs a row under [land_use.classes]."
            ) from None
        crosswalk = crosswalk.with_class(str(name), row)
    return crosswalk


@dataclass(frozen=True)
class Renumber(Step):
    """Moves classes from the source's legend to the crosswalk's, which may hold more."""

    positions: np.ndarray  # of each of the source's classes, and then of nodata

    @classmethod
    def between(cls, source: Legend, target: Legend) -> Self:
        return cls(np.array([*map(target.labels.index, source.labels), len(target)], np.uint16))

    def __call__(self, block: Block) -> Arrays:
        arrays = {CLASSES: take(self.positions, block.arrays[CLASSES])}
        if (probability := block.arrays.get(PROBABILITY_LAYER)) is not None:
            arrays[CLASS_PROBABILITY] = self._in_order(probability)
        return arrays

    def _in_order(self, probability: np.ndarray) -> np.ndarray:
        positions = self.positions[:-1]
        if np.array_equal(positions, np.arange(len(positions))):
            return probability
        ordered = np.zeros((positions.max() + 1, *probability.shape[1:]), np.float32)
        ordered[positions] = probability
        return ordered


@dataclass(frozen=True)
class WriteCodes(Step):
    """Stores the classes as `land_use`, in the user's own codes."""

    legend: Legend
    variable: Variable

    @property
    def variables(self) -> dict[str, Variable]:
        return {"land_use": self.variable}

    def __call__(self, block: Block) -> Arrays:
        return {"land_use": self.legend.to_codes(block.arrays[CLASSES])}


@dataclass(frozen=True)
class CrosswalkStage(Stage):
    sections = (ClassesConfig,)
    needs = (SourceClasses, Coefficients)
    uses = (RulesConfig, AddRows, Model)
    provides = (Crosswalk,)

    config: ClassesConfig
    crosswalk: Crosswalk

    @classmethod
    def plan(cls, plan: Plan) -> Self:
        config = plan.section(ClassesConfig)
        crosswalk = plan_crosswalk(
            plan[SourceClasses],
            plan[Coefficients],
            config.classes,
            rules=plan.section(RulesConfig).rules,
            added=plan.wishes(AddRows),
            legend=config.legend,
        )
        return cls(config, plan.provide(crosswalk))

    def describe(self, plan: Plan) -> dict[str, Any]:
        return {"join": self.crosswalk.records()}

    def show(self, progress: Progress) -> None:
        headings = "label", "   row", "code", "matched by", "runoff coefficient"
        rows = [
            (
                f"{r['label']} {r['map_name']}" if r.get("map_name") else r["label"],
                f"-> {r['row']}",
                r["row_code"] or "",
                r["matched_by"],
                r["runoff_coefficient"],
            )
            for r in self.crosswalk.records()
        ]
        title = f"Labels joined to the coefficient table {self.crosswalk.table.name}:"
        progress.table(title, headings, rows, n_left=4)

    def steps(self, plan: Plan) -> list[Step]:
        # Training leaves out a class that has no clear imagery.
        source = plan.get(Model) or plan[SourceClasses]
        return [Renumber.between(source.legend, self.crosswalk.legend)]
