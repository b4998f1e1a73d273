"""[land_use] reference: how well the map agrees with it, before and after any rules."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.accuracy.matrix import describe_matrix, error_matrix
from stormgrid.accuracy.weights import weighted_agreement
from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.errors import warn
from stormgrid.io.layers.layer import Layer
from stormgrid.io.tables.read import table_name
from stormgrid.landuse.label_counts import count_labels
from stormgrid.landuse.labels import Labels, open_labels
from stormgrid.landuse.legend import Legend
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.loads.model import LoadModel
from stormgrid.loads.shared_rows import agreement_by_row
from stormgrid.stages.area import Domain
from stormgrid.stages.base import Plan, Run, Stage
from stormgrid.stages.coefficients import nodata_codes_of_table
from stormgrid.stages.land_use import (
    CollectionConfig,
    LabelsConfig,
    LayerConfig,
    NodataConfig,
    SourceClasses,
)
from stormgrid.stages.mosaic import Mosaic
from stormgrid.stages.rules import FIRST_CLASSES, RulesStage
from stormgrid.stages.steps import CLASSES, Chunk, Step

_MATRICES = "reference.matrices"


class ReferenceConfig(NodataConfig):
    reference: LayerConfig | None = None


@dataclass(frozen=True)
class CompareWithReference(Step):
    labels: Labels
    grid: GeoBox
    legend: Legend  # the reference's
    positions: np.ndarray  # of its classes in the map's legend, and then of its nodata
    n_classes: int  # of the map. One more stands for any other class, and the next for nodata

    def summarise(self, chunk: Chunk) -> ChunkResult:
        classes = chunk.arrays[CLASSES]
        counts = (classes < self.n_classes) & chunk.stats.zones.hold_centres()
        true = self.positions[self.labels.classes(self.grid, chunk.window, self.legend)[counts]]
        matrices = [
            error_matrix(mapped[counts], true, self.n_classes + 2)[:-1, :-1]
            for mapped in (chunk.arrays.get(FIRST_CLASSES, classes), classes)
        ]
        return {_MATRICES: np.array(matrices)}


@dataclass(frozen=True)
class ReferenceStage(Stage):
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
        return [self.step]

    def finish(self, run: Run) -> None:
        size = self.step.n_classes + 1
        if (matrices := run.plan[Mosaic].total(_MATRICES, (2, size, size))).any():
            before, after = (_agreement(matrix, run.plan[LoadModel]) for matrix in matrices)
            both = {"before_rules": before, "after_rules": after}
            run.record["reference"] = {"measured_on": self.measured_on, **both}
        elif self.config.reference:
            warn(
                "The `reference` labels no mapped pixel of the area, so nothing is measured on it."
            )


def _labels_in_place_of_one(plan: Plan) -> LayerConfig | None:
    """Rules are judged by the labels where there is nothing else."""
    given = plan.section(LabelsConfig)
    if not plan.get(RulesStage) or isinstance(given.labels, CollectionConfig | None):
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
