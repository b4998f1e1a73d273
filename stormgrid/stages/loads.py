"""The part of a plan that leads from land use to loads: the model, its scenarios, other tables."""

from collections.abc import Mapping
from dataclasses import dataclass

from odc.geo.geobox import GeoBox

from stormgrid.commands.schema import OtherTableConfig, RunPipeline, ScenarioConfig
from stormgrid.errors import InputError, check_choice, warn
from stormgrid.landuse.legend import Label, Legend
from stormgrid.landuse.rules.compile import with_rule_classes
from stormgrid.landuse.training.fit import Levels
from stormgrid.loads.coefficients import Coefficients, load_coefficients
from stormgrid.loads.crosswalk import Crosswalk, find_row, make_crosswalk
from stormgrid.loads.levels import NO_LEVEL, pollutant_index
from stormgrid.loads.model import LoadModel
from stormgrid.loads.scenarios import Scenario, Selection, read_polygons, removal_rates


@dataclass(frozen=True)
class LoadsPlan:
    model: LoadModel
    scenarios: tuple[Scenario, ...]
    applied: Scenario | None  # the one that the mosaic shows
    others: tuple[LoadModel, ...]

    def direct_levels(self, pollutants: tuple[str, ...]) -> Levels:
        """Each label's level, for the pollutants whose levels are to be learned directly."""
        join, levels, found = self.model.join, self.model.levels, {}
        for name in pollutants:
            at = pollutant_index(join.table.pollutants, name)
            of_row = levels.plain(levels.unit_loads)[at]
            of_label = {
                label: int(of_row[row])
                for label, row in zip(join.legend.labels, join.rows, strict=True)
                if row is not None
            }
            if NO_LEVEL in of_label.values():
                raise InputError(
                    f"`direct` names {name}, "
                    "which the table leaves blank for some classes. Fill them in."
                )
            found[join.table.pollutants[at]] = of_label
        return found


def plan_loads(
    settings: RunPipeline,
    table: Coefficients,
    legend: Legend,
    names: Mapping[Label, str],
    grid: GeoBox,
) -> LoadsPlan:
    given, classes = settings.loads, settings.land_use.classes
    assert given is not None
    join = make_crosswalk(legend, table, classes, [names.get(label, "") for label in legend.labels])
    join = with_rule_classes(join, settings.land_use)
    scenarios = tuple(_scenario(scenario, table, grid) for scenario in settings.scenarios)
    by_name = {scenario.name: scenario for scenario in scenarios}
    if len(by_name) < len(scenarios):
        raise InputError("Two scenarios have the same name. Rename one.")
    wanted = settings.output.scenario
    applied = None if wanted is None else by_name[check_choice(wanted, by_name, "scenario")]
    others = [_other_join(other, join, classes) for other in given.other_tables]
    join = join.with_rows(row for scenario in scenarios for _, row in scenario.changes)
    for each in (join, *others):
        each.warn_of_blanks()
        if each.table.caveat:
            warn(each.table.caveat)
    model = LoadModel.of(join, grid, settings.load_options, scan=True)
    _ = model.levels
    return LoadsPlan(model, scenarios, applied, tuple(map(model.for_table, others)))


def _other_join(other: OtherTableConfig, join: Crosswalk, classes: dict[str, object]) -> Crosswalk:
    try:
        own = classes if other.classes is None else other.classes
        return make_crosswalk(
            join.legend, load_coefficients(other.coefficients), own, join.row_names
        )
    except InputError as error:
        raise InputError(
            f"In `other_tables`: {error} Such a table takes its own classes: "
            '{ coefficients = "nurp", classes = { 1 = "residential" } }.'
        ) from None


def _scenario(given: ScenarioConfig, table: Coefficients, grid: GeoBox) -> Scenario:
    subject, changes, practices = f"The scenario {given.name!r} names", [], []
    for step in given.steps:
        parts = read_polygons(step.polygons, step.layer, grid) if step.polygons else None
        where = Selection(parts, tuple(find_row(table, row, subject) for row in step.only))
        if step.land_use is None:
            practices.append(
                (
                    where,
                    step.treated_share
                    * removal_rates(step.practice, step.removal, table.pollutants),
                )
            )
        else:
            changes.append((where, find_row(table, step.land_use, subject)))
    return Scenario(given.name, tuple(changes), tuple(practices))
