"""The chunk function that gives the mosaic its classes, and what is reported of the rules."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stormgrid.accuracy.matrix import describe_matrix, error_matrix
from stormgrid.accuracy.weights import weighted_agreement
from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.errors import listing, warn
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.windows import Window, pad_window, relative_to
from stormgrid.io.zarr.schema import Variable
from stormgrid.jit import take
from stormgrid.landuse.classify import Classified
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import Bands
from stormgrid.landuse.label_counts import LabelCounts
from stormgrid.landuse.legend import Legend
from stormgrid.landuse.rules.apply import RuleInputs, Rules
from stormgrid.landuse.rules.compile import RulesPlan
from stormgrid.loads.model import LoadModel
from stormgrid.zonal.sums import ALL_ZONES, ZonalStats

RULE, _FIRST, _FIRED = "rule", "first class", "fired"
_NO_RULE = 255


def rule_layer(rules: Rules) -> Variable:
    flags = Legend(tuple(range(len(rules.names) + 1))).layer(["unchanged", *rules.names]).attributes
    return Variable(
        Encoding("uint8", _NO_RULE), flags | {"long_name": "the rule that changed the class"}
    )


@dataclass(frozen=True)
class LandUseOf:
    """First classes, in the legend of the loads, and then the rules."""

    first: Callable[[Window], Classified]
    positions: np.ndarray  # of its classes, and then of its gap, in that legend
    plan: RulesPlan | None
    features: Features  # that the rules read
    read: Callable[[Window], Bands] | None

    def __call__(self, window: Window) -> Classified:
        grid, gap = self.features.grid, int(self.positions[-1])
        wide = pad_window(window, self.plan.rules.halo if self.plan else 0, grid)
        first, layers = self.first(wide)
        first, inner = take(self.positions, first), relative_to(window, wide)
        if self.plan is None:
            return Classified(first, layers)
        classes, fired = self.plan.rules.apply(
            RuleInputs(grid, wide, first, layers | self._values(wide), self.plan.layers), gap
        )
        layers |= {
            RULE: np.where(first == gap, np.uint8(_NO_RULE), fired * (classes != first)),
            _FIRST: first,
            _FIRED: fired,
        }
        if "confidence" in layers:  # the classifier's was for another class
            layers["confidence"] = np.where(
                classes == first, layers["confidence"], np.float32(np.nan)
            )
        return Classified(
            classes[inner], {name: values[(..., *inner)] for name, values in layers.items()}
        )

    def _values(self, window: Window) -> dict[str, np.ndarray]:
        if self.read is None or not self.features.inputs:
            return {}
        wide = pad_window(window, self.features.halo, self.features.grid)
        planes = self.features(wide, self.read(wide))
        inner = relative_to(window, wide)
        return {
            i.name: e.decode(a[inner])
            for i, a, e in zip(self.features.inputs, planes.arrays, planes.encodings, strict=True)
        }


@dataclass(frozen=True)
class Reference:
    labelled: LabelCounts
    positions: np.ndarray  # in the map's legend; then one for "another class", and one for a gap
    description: str

    @classmethod
    def of(cls, labelled: LabelCounts, model: LoadModel, description: str) -> "Reference":
        size = len(model.join.legend)
        found = [
            next(iter(model.join.classes_named(label)), size) for label in labelled.legend.labels
        ]
        return cls(labelled, np.array([*found, size + 1]), description)


def summarise_rules(
    classes: np.ndarray,
    layers: dict[str, np.ndarray],
    gap: int,
    footprint: ZonalStats,
    reference: Reference | None,
) -> ChunkResult:
    summary, mapped = {}, classes < gap
    if RULE in layers:
        rows = footprint.sum_areas(layers[RULE], _NO_RULE + 1)
        rows = rows[rows[:, 0] == ALL_ZONES]
        summary["rule_m2"] = np.bincount(rows[:, 1].astype(int), rows[:, 2], _NO_RULE + 1)
        summary["rule_fired"] = np.bincount(layers[_FIRED][mapped], minlength=_NO_RULE + 1)
    if reference:
        labelled = reference.labelled
        true = reference.positions[
            labelled.labels.classes(labelled.grid, footprint.window, labelled.legend)
        ]
        both = [own[mapped] for own in (layers.get(_FIRST, classes), classes)]
        summary["matrices"] = np.array(
            [error_matrix(own, true[mapped], gap + 2)[:-1, :-1] for own in both]
        )
    return summary


def rule_figures(
    chunks: Sequence[ChunkResult],
    plan: RulesPlan | None,
    reference: Reference | None,
    model: LoadModel,
) -> dict[str, Any]:
    def total(key: str, shape: tuple[int, ...]) -> np.ndarray:
        return np.asarray(
            sum((chunk[key] for chunk in chunks if key in chunk), np.zeros(shape, np.int64))
        )

    figures: dict[str, Any] = {}
    if plan:
        areas_m2, fired = (total(key, (_NO_RULE + 1,))[1:] for key in ("rule_m2", "rule_fired"))
        named = list(zip(plan.rules.names, areas_m2.tolist(), fired.tolist(), strict=False))
        figures["rules"] = [
            {"rule": name, "changed_ha": m2 / 10_000, "pixels_matched": n} for name, m2, n in named
        ]
        if idle := [name for name, _, n in named if not n]:
            warn(
                f"The rules {listing(idle)} never fired. Check their conditions, "
                "and whether an earlier rule takes their pixels."
            )
    size = len(model.join.legend) + 1
    if reference and (matrices := total("matrices", (2, size, size))).any():
        before, after = (_agreement(matrix, model) for matrix in matrices)
        figures["reference"] = {
            "measured_on": reference.description,
            "before_rules": before,
            "after_rules": after,
        }
    return figures


def _agreement(matrix: np.ndarray, model: LoadModel) -> dict[str, Any]:
    plain, weighted = describe_matrix(matrix, ()), {}
    for name, loads in zip(
        model.join.table.pollutants,
        model.join.per_class(model.levels.unit_loads)[:, :-1],
        strict=True,
    ):
        if np.isfinite(loads).all() and matrix[:-1, :-1].any():
            found = weighted_agreement(matrix[:-1, :-1], loads)["neighbours"]
            weighted[name] = {key: found[key] for key in ("overall_accuracy", "kappa")}
    return {
        "overall_accuracy": plain["overall_accuracy"],
        "kappa": plain["kappa"],
        "load_weighted": weighted,
    }
