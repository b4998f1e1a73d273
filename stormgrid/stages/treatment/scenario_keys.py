"""[[scenarios]]: their keys, and the checks that turn them into a `Scenario`."""

import re
from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, StrictBool, model_validator

from stormgrid.config.section import Section
from stormgrid.config.types import Fraction, PathOrFrame, TableRowRef, TableRowRefs
from stormgrid.errors import InputError, listing, warn
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.loads.join import find_row
from stormgrid.loads.model import LoadModel
from stormgrid.treatment.practices import NEGATIVE_RATES, is_rate
from stormgrid.treatment.scenarios import (
    LandUseChange,
    Scenario,
    Selection,
    Treatment,
    built_in_cost_per_ha,
    check_new_rows,
    read_polygons,
    removal_rates,
)


def _as_cost(given: Any) -> Any:
    if isinstance(given, str) and re.fullmatch(r"\$? ?(\d{1,3}(,\d{3})+|\d+)(\.\d\d?)?", given):
        return float(re.sub(r"[$, ]", "", given))
    if isinstance(given, bool | str) or (isinstance(given, int | float) and given < 0):
        raise ValueError('Give a cost of 0 or more, such as 40000 or "$40,000".')
    return given


def _as_rate(given: Any) -> Any:
    is_percent = isinstance(given, str) and given.strip().endswith("%")
    rate = float(given.strip(" %")) / 100 if is_percent else given
    if isinstance(rate, bool) or not isinstance(rate, int | float) or not is_rate(rate, is_percent):
        raise ValueError(f'It must be from 0 to 1: write 80 % as 0.8 or "80%". {NEGATIVE_RATES}')
    return rate


class ScenarioActionConfig(Section):
    """One thing that a scenario does."""

    polygons: PathOrFrame | None = None
    """Where the step acts. Without it, the step acts everywhere."""
    layer: str | None = None
    """The layer of `polygons`, where the file has several."""
    only: TableRowRefs = ()
    """The rows of the coefficient table that it applies to. A label of your map stands for its row,
    unless other labels share that row."""
    land_use: TableRowRef = None
    """The row of the coefficient table that the land becomes."""
    practice: str | None = None
    """One of the built-in practices, such as "wet_pond"."""
    treated_share: Fraction = 1.0
    """The share of the runoff there that is treated."""
    untreated_only: StrictBool = False
    """Whether that is a share of the ground that no earlier step treats, as a plan's purchases are.
    By default, a step treats what the earlier ones let through."""
    proposed: StrictBool = False
    """Whether the practice is yet to be built. Otherwise, in the scenario that `[output]` applies,
    it is taken to have treated the water of `[monitoring]`'s samples."""
    removal: dict[str, Annotated[float, BeforeValidator(_as_rate)]] = {}
    """Your own removal rates by pollutant, in place of the practice's. A negative one adds load."""
    cost_per_ha: Annotated[float, BeforeValidator(_as_cost)] | None = None
    """The cost for each impervious hectare treated, in place of the practice's. With `land_use`, it
    is for each hectare of land changed."""

    @model_validator(mode="after")
    def _one_action(self) -> Self:
        treats = bool(self.practice or self.removal)
        treats_part = self.treated_share != 1 or self.untreated_only
        if treats == (self.land_use is not None) or (not treats and treats_part):
            raise ValueError(
                "Give either `land_use`, "
                "or a `practice` or `removal` rates with any `treated_share`."
            )
        return self


class ScenarioConfig(Section):
    name: str = Field(min_length=1)
    """What the tables and the report call the scenario."""
    steps: tuple[ScenarioActionConfig, ...] = Field(min_length=1, max_length=200)
    """What it does, in order. There may be 200."""

    def row(self, table: Coefficients, given: Any) -> int:
        return find_row(table, given, f"The scenario {self.name!r} names")

    def selected(self, crosswalk: Crosswalk, given: Any) -> int:
        """The row that `only` means: that of the map's own label, or else the table's."""
        row = crosswalk.row_of_label(given)
        if row is None:
            return self.row(crosswalk.table, given)
        pairs = zip(crosswalk.legend.labels, crosswalk.without_scenario_rows().rows, strict=False)
        sharing = [label for label, each in pairs if each == row]
        if len(sharing) > 1 and not crosswalk.is_row(given, row):
            name = crosswalk.table.row_name(row)
            raise InputError(
                f"The scenario {self.name!r} names the label {given!r} under `only`, which "
                f"selects by row, and the labels {listing(sharing)} share the row {name!r}. "
                f'Write only = ["{name}"] for them all, or draw `polygons` round the one.'
            )
        return row

    def new_rows(self, table: Coefficients) -> list[int]:
        """The rows of the table that the scenario changes land to."""
        return [self.row(table, step.land_use) for step in self.steps if step.land_use is not None]


class ScenariosConfig(Section):
    scenarios: tuple[ScenarioConfig, ...] = Field((), max_length=100)
    """Each scenario changes land use or adds treatment. The run gives its effect and its cost.
    There may be 100."""


class AppliedScenarioConfig(Section):
    in_table = "output"

    scenario: str | None = None
    """The name of a scenario to apply to the mosaic and the totals."""


def plan_scenario(config: ScenarioConfig, model: LoadModel) -> Scenario:
    table, changes, practices = model.crosswalk.table, [], []
    check_new_rows(config.name, config.new_rows(table), model)
    on_map = model.crosswalk.without_scenario_rows().used_rows
    for step in config.steps:
        parts = None
        if step.polygons is not None:
            parts = read_polygons(step.polygons, step.layer, model.grid)
        elif step.layer is not None:
            warn(f"In the scenario {config.name!r}, `layer` is not used: it needs `polygons`.")
        selection = Selection(
            parts, tuple(config.selected(model.crosswalk, row) for row in step.only)
        )
        cost = built_in_cost_per_ha(step.practice) if step.cost_per_ha is None else step.cost_per_ha
        if step.land_use is None:
            rates = removal_rates(step.practice, step.removal, table.pollutants)
            _warn_of_unknown_rates(step.practice, rates, table.pollutants)
            how = step.untreated_only, step.proposed, step.practice
            practices.append(Treatment(selection, step.treated_share, rates, cost, *how))
            present = {*on_map, *config.new_rows(table)}  # land use changes first
        else:
            new_class = model.crosswalk.rows.index(config.row(table, step.land_use))
            changes.append(LandUseChange(selection, new_class, cost))
            present = set(on_map)
        if absent := [table.row_name(row) for row in selection.rows if row not in present]:
            warn(
                f"In the scenario {config.name!r}, `only` names {listing(absent)}, which the map "
                "does not hold, so it selects nothing there."
            )
    if changes and model.retention:
        warn(
            f"The scenario {config.name!r} changes land use, but keeps the retention adjustment of "
            "the land as it is, so new paving among pervious ground sheds too little. For a large "
            "change, give the changed land use as the `map`, and `compare` the two runs."
        )
    return Scenario(config.name, tuple(changes), tuple(practices), model.crosswalk.row_indices)


def _warn_of_unknown_rates(practice: str | None, rates: np.ndarray, names: Sequence[str]) -> None:
    if unknown := [name for name, rate in zip(names, rates, strict=True) if np.isnan(rate)]:
        warn(
            f"{practice or 'A practice'} has no removal rate for {listing(unknown)}, so what it "
            "removes of them is unknown, and their loads earn no credit. "
            "Give rates under `removal`."
        )
