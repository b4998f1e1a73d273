"""[land_use] reference: how well the map agrees with it, after each step and the rules."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.accuracy.matrix import describe_matrix, error_matrix
from stormgrid.accuracy.rows import BY_ROW, leading
from stormgrid.accuracy.weights import level_agreement, weighted_agreement
from stormgrid.config.layers import CollectionConfig, LayerConfig
from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.engine.console import text_table
from stormgrid.errors import warn
from stormgrid.io.layers.layer import Layer
from stormgrid.io.names import normalise_name
from stormgrid.io.tables.read import table_name
from stormgrid.landuse.label_counts import count_labels
from stormgrid.landuse.labels import Labels, open_labels
from stormgrid.landuse.legend import CLASSES, Legend
from stormgrid.landuse.model import Model
from stormgrid.landuse.rules.apply import NEIGHBOUR_RULE
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.loads.model import LoadModel
from stormgrid.loads.shared_rows import agreement_by_row
from stormgrid.report.numbers import percent
from stormgrid.report.page import Page, Slot, shown_pollutant
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Lines, Stage
from stormgrid.stages.land_use.coefficients import ClassesConfig, nodata_codes_of_table
from stormgrid.stages.land_use.hierarchy import HierarchyStage, before_step
from stormgrid.stages.land_use.rules import BEFORE_NEIGHBOURS, FIRST_CLASSES, RulesStage
from stormgrid.stages.land_use.sources import LabelsConfig, NodataConfig, SourceClasses
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Chunk, Step

_MATRICES = "reference.matrices"
_STEP_HEADINGS = ("step", "accuracy", "weighted", "kappa", "weighted kappa")
_STEP_FIGURES = ("overall_accuracy", "weighted_accuracy", "kappa", "weighted_kappa")
_WATER_ROWS = ("water", "open_water")


class ReferenceConfig(NodataConfig):
    reference: LayerConfig | None = None
    """A raster, polygons or points to score the rules and the steps against, in place of the
    labels."""


@dataclass(frozen=True)
class CompareWithReference(Step):
    labels: Labels
    grid: GeoBox
    legend: Legend  # the reference's
    positions: np.ndarray  # of its classes in the map's legend, and then of its nodata
    n_classes: int  # of the map. One more stands for any other class, and the next for nodata
    arrays: tuple[str, ...] = (CLASSES,)  # of the classes after each step

    def summarise(self, chunk: Chunk) -> ChunkResult:
        classes = chunk.arrays[CLASSES]
        counts = (classes < self.n_classes) & chunk.stats.zones.hold_centres()
        true = self.positions[self.labels.classes(self.grid, chunk.window, self.legend)[counts]]
        matrices = [
            error_matrix(chunk.arrays[name][counts], true, self.n_classes + 2)[:-1, :-1]
            for name in self.arrays
        ]
        return {_MATRICES: np.array(matrices)}


@dataclass(frozen=True)
class ReferenceStage(Stage):
    sections = (ReferenceConfig,)
    needs = (Domain, Crosswalk, SourceClasses)
    uses = (Coefficients, ClassesConfig, LabelsConfig, Model, HierarchyStage, RulesStage)
    awaits = (Mosaic, LoadModel)
    serves = "labels, a finished `map` or a `reference`"

    config: ReferenceConfig
    step: CompareWithReference
    measured_on: str

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        config, domain, crosswalk = plan.section(ReferenceConfig), plan[Domain], plan[Crosswalk]
        if (layer := config.reference or _labels_in_place_of_one(plan)) is None:
            return None
        if layer.categorical:
            warn("`categorical` is not used for the `reference`, which always holds classes.")
        nodata = config.nodata_values + nodata_codes_of_table(plan, plan[SourceClasses].stored_rows)
        labels = open_labels(layer.source, nodata=nodata)
        labels.warn_of_fills(domain.grid)
        counted = count_labels(labels, domain.grid, (domain.chunk, domain.chunk))
        measured_on = "the training labels, which flatters both figures"
        if config.reference:
            counted.checked("the area")
            measured_on = table_name(layer.path)
        other = len(crosswalk.legend)
        found = [
            next(iter(crosswalk.classes_named(label)), other) for label in counted.legend.labels
        ]
        positions = np.array([*found, other + 1])
        step = CompareWithReference(labels, domain.grid, counted.legend, positions, other)
        return cls(config, step, measured_on)

    def steps(self, plan: Plan) -> list[Step]:
        return [replace(self.step, arrays=tuple(array for _, array in _milestones(plan)))]

    def finish(self, run: Run) -> None:
        size, model = self.step.n_classes + 1, run.plan[LoadModel]
        names, arrays = zip(*_milestones(run.plan), strict=True)
        if (matrices := run.plan[Mosaic].total(_MATRICES, (len(names), size, size))).any():
            unruled = arrays.index(FIRST_CLASSES) if FIRST_CLASSES in arrays else -1
            run.record["reference"] = {
                "measured_on": self.measured_on,
                "before_rules": _agreement(matrices[unruled], model),
                "after_rules": _agreement(matrices[-1], model),
                "after_each_step": [
                    {
                        "step": name,
                        "overall_accuracy": float(np.trace(matrix) / matrix.sum()),
                        "levels": _by_level(matrix, model),
                    }
                    for name, matrix in zip(names, matrices, strict=True)
                ],
            }
        elif self.config.reference:
            warn(
                "The `reference` labels no mapped pixel of the area, so nothing is measured on it."
            )

    def report(self, run: Run, page: Page) -> None:
        if "reference" in run.record:
            page.add(
                Slot.CHECKS,
                "land_use/reference.html",
                sentences=_sentences(run.record),
                headings=_STEP_HEADINGS,
                by_pollutant=_accuracy_by_step(run.record),
            )

    def summary(self, run: Run) -> Lines:
        if "reference" not in run.record:
            return
        yield from _sentences(run.record)
        pollutant = shown_pollutant(run.record)
        if rows := _accuracy_by_step(run.record).get(pollutant):
            yield f"\n{pollutant} as water, low, medium or high, after each step:"
            yield text_table(_STEP_HEADINGS, rows, n_left=1)


def _milestones(plan: Plan) -> list[tuple[str, str]]:
    """Each step's name, and the array that holds the classes after it."""
    model, rules = plan.get(Model), plan.get(RulesStage)
    # What one step leaves is what the next one keeps as its input.
    later = [(step.name, before_step(at)) for at, step in enumerate(model.steps if model else ())]
    if rules and rules.config.rules:
        later.append(("rules", FIRST_CLASSES))
    if rules and rules.config.neighbour_rule:
        later.append((NEIGHBOUR_RULE, BEFORE_NEIGHBOURS if rules.config.rules else FIRST_CLASSES))
    names = ["first classifier" if model else "finished map", *(name for name, _ in later)]
    return list(zip(names, [*(array for _, array in later), CLASSES], strict=True))


def _by_level(matrix: np.ndarray, model: LoadModel) -> dict[str, Any]:
    """The agreement of load levels, for each pollutant that no class of the map leaves blank."""
    crosswalk, unit_loads = model.crosswalk, model.levels.unit_loads
    classes = [at for at, row in enumerate(crosswalk.rows[: len(matrix) - 1]) if row is not None]
    rows, matrix = np.array(crosswalk.rows)[classes].astype(int), matrix[np.ix_(classes, classes)]
    names = map(crosswalk.table.row_name, range(unit_loads.shape[1]))
    is_water = np.array(
        [normalise_name(name) in map(normalise_name, _WATER_ROWS) for name in names]
    )
    levels = np.where(is_water, 0, model.levels.plain(unit_loads))
    return {
        name: level_agreement(matrix, rows, own, loads)
        for name, own, loads in zip(model.pollutants, levels, unit_loads, strict=True)
        if matrix.any() and (is_water | np.isfinite(loads))[rows].all()
    }


def _labels_in_place_of_one(plan: Plan) -> LayerConfig | None:
    """The training labels, as the reference that judges steps and rules if there is no other."""
    given = plan.section(LabelsConfig)
    has_later_steps = plan.get(RulesStage) or plan.get(HierarchyStage)
    if not has_later_steps or isinstance(given.labels, CollectionConfig | None):
        return None
    labels = Layer.of(given.labels, column=given.column, layer=given.layer)
    return LayerConfig.model_construct(**vars(labels))


def _agreement(matrix: np.ndarray, model: LoadModel) -> dict[str, Any]:
    figures, weighted = ("overall_accuracy", "kappa"), {}
    unit_loads = model.crosswalk.per_class(model.levels.unit_loads)[:, :-1]
    for name, loads in zip(model.pollutants, unit_loads, strict=True):
        if np.isfinite(loads).all() and matrix[:-1, :-1].any():
            found = weighted_agreement(matrix[:-1, :-1], loads)["neighbours"]
            weighted[name] = {key: found[key] for key in figures}
    plain = describe_matrix(matrix, ())
    merged = agreement_by_row(matrix, model.crosswalk)
    return merged | {key: plain[key] for key in figures} | {"load_weighted": weighted}


def _sentences(record: Mapping[str, Any]) -> list[str]:
    """Say how well the map agrees with the reference: by row first, if labels share any."""
    reference = record["reference"]

    def agreement(figures_of: Callable[[Any], Any]) -> str:
        before, after = (
            percent(figures_of(reference[key])["overall_accuracy"], 1)
            for key in ("before_rules", "after_rules")
        )
        change = f"{before} before the rules, and " if record.get("rules") else ""
        return f"with {reference['measured_on']}: {change}{after} as mapped."

    by_row = (
        f"Over the table's rows, which set the loads, agreement {agreement(leading)} "
        "Label by label, it is as follows."
    )
    return [
        *([by_row] if BY_ROW in reference["after_rules"] else []),
        f"Agreement {agreement(dict)}",
    ]


def _accuracy_by_step(record: Mapping[str, Any]) -> dict[str, list[tuple[str, ...]]]:
    """Each pollutant's table, with a row under `_STEP_HEADINGS` for each step."""
    tables: dict[str, list[tuple[str, ...]]] = {}
    for step in record["reference"]["after_each_step"]:
        for pollutant, figures in step["levels"].items():
            row = (step["step"], *(percent(figures[key], 1) for key in _STEP_FIGURES))
            tables.setdefault(pollutant, []).append(row)
    return tables
