"""The chunk function that turns a cube into classes."""

import json
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from stormgrid.errors import InputError, listing, warn
from stormgrid.grid.encoding import FLOAT32
from stormgrid.grid.windows import Window, overlap, relative_to, shape_of, whole
from stormgrid.io.names import whole_if_possible
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.classifiers.predictors import EstimatorPredictor, Predictor, predictor_of
from stormgrid.landuse.compatibility import TrainedOn
from stormgrid.landuse.context import Context
from stormgrid.landuse.features.compute import FeatureArrays, Features
from stormgrid.landuse.features.spec import LAYER, Bands, resolve_features
from stormgrid.landuse.kernels import calibrate, quantise
from stormgrid.landuse.legend import CONFIDENCE, Legend
from stormgrid.landuse.map_error import MAP_ERROR
from stormgrid.landuse.model import Model
from stormgrid.landuse.texture import CompiledTexture

STRIP_VALUES = 16_000_000  # probabilities held at once, so that many classes take no more memory
_BATCH = 2**15  # pixels whose float probabilities stay in cache until they are rounded
PROBABILITY = Variable(FLOAT32, {"long_name": "probability of each class", "units": "1"}, "class")


class Classified(NamedTuple):
    classes: np.ndarray  # indices into the legend
    layers: dict[str, np.ndarray]  # to store with them


@dataclass(frozen=True)
class Classifier:
    """A model compiled for one cube. It is given the bands over a window and a halo."""

    predictor: Predictor
    context: Context | None
    features: Features
    legend: Legend
    trained_on: TrainedOn
    with_probabilities: bool = False
    texture: CompiledTexture | None = None

    @classmethod
    def compile(
        cls, model: Model, available: Features, with_probabilities: bool = False
    ) -> "Classifier":
        features = check_fit(model, available)
        predictor = predictor_of(model.estimator, features.encodings)
        tables = model.context.texture if model.context else ()
        texture = CompiledTexture.of(tables, features.encodings) if tables else None
        context, legend, trained_on = model.context, model.legend, model.trained_on
        return cls(predictor, context, features, legend, trained_on, with_probabilities, texture)

    @classmethod
    def of_estimator(
        cls, estimator: Any, available: Features, with_probabilities: bool
    ) -> "Classifier":
        """Wrap a scikit-learn classifier. It reads the inputs it names, or the bands in order."""
        from sklearn.utils import get_tags

        if not hasattr(estimator, "classes_"):
            raise InputError(
                f"The model is a {type(estimator).__name__} with no classes. "
                "Give a stormgrid model or its path, or a fitted scikit-learn classifier."
            )
        names = list(getattr(estimator, "feature_names_in_", ["bands"]))
        inputs = resolve_features(names, available.cube)
        if len(inputs) != getattr(estimator, "n_features_in_", len(inputs)):
            raise InputError(
                f"The classifier takes {estimator.n_features_in_} features, "
                f"and the cube gives {listing(map(str, inputs))}. "
                "Select its bands, in the order that it was fitted on."
            )
        labels = [whole_if_possible(label) for label in estimator.classes_]
        are_numbers = all(isinstance(label, int) for label in labels)
        legend = Legend(tuple(labels if are_numbers else map(str, labels)))
        features = replace(available, inputs=inputs)
        has_tags = hasattr(estimator, "__sklearn_tags__")
        takes_gaps = has_tags and get_tags(estimator).input_tags.allow_nan
        predictor = EstimatorPredictor(estimator, tuple(features.encodings), takes_gaps)
        return cls(predictor, None, features, legend, TrainedOn(), with_probabilities)

    @property
    def halo(self) -> int:
        return self.features.halo + (self.context.halo if self.context else 0)

    @property
    def layers(self) -> dict[str, Variable]:
        more = {"probability": PROBABILITY} if self.with_probabilities else {}
        return {"confidence": CONFIDENCE, **more}

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return {"class": self.legend.codes} if self.with_probabilities else {}

    def __call__(self, padded: Window, window: Window, bands: Bands) -> Classified:
        """Classify `window`, given the bands over `padded`, which adds as much halo as exists."""
        is_whole_area = overlap(window, whole(self.features.grid)) == whole(self.features.grid)
        self.trained_on.check_values(self.features.cube, [bands], is_whole_area)
        return self._classify(self.features(padded, bands), relative_to(window, padded))

    def of_whole(self, window: Window, bands: Bands) -> Classified:
        """Classify with no halo, so the context is cut short at edges. Units are not checked."""
        return self._classify(self.features(window, bands), relative_to(window, window))

    def _classify(self, planes: FeatureArrays, inner: Window) -> Classified:
        if self.context:
            classes, confidence, probabilities = self._in_context(planes, inner, self.context)
        else:
            classes, confidence, probabilities = self._per_pixel(planes, inner)
        if not (seen := planes.seen[inner]).all():
            classes[~seen] = len(self.legend)
            confidence[~seen] = np.nan
            probabilities[:, ~seen] = np.nan
        layers = {"confidence": confidence, "probability": probabilities}
        return Classified(classes, {name: layers[name] for name in self.layers})

    def _per_pixel(self, planes: FeatureArrays, inner: Window) -> tuple[np.ndarray, ...]:
        columns = [array[inner].reshape(-1) for array in planes.arrays]
        shape = shape_of(inner)
        classes, confidence = self.predictor.predict(columns)
        probabilities = np.empty((0, *shape))
        if self.with_probabilities:
            flat = self.predictor.predict_proba(columns)
            probabilities = flat.reshape(len(flat), *shape)
        return classes.reshape(shape), confidence.reshape(shape), probabilities

    def _in_context(
        self, planes: FeatureArrays, inner: Window, context: Context
    ) -> tuple[np.ndarray, ...]:
        (height, width), n_classes = shape_of(inner), len(self.legend)
        classes = np.empty((height, width), np.uint16)
        confidence = np.empty((height, width), np.float32)
        n_kept = n_classes if self.with_probabilities else 0
        probabilities = np.empty((n_kept, height, width), np.float32)
        weights, bias = context.weights.astype(np.float32), context.bias.astype(np.float32)
        tables = np.array(context.windows), weights, bias
        n_rows = max(4 * context.halo + 1, STRIP_VALUES // (n_classes * width))
        for start in range(0, height, n_rows):
            rows, top = slice(start, start + n_rows), inner[0].start + start
            first = max(top - context.halo, 0)
            read = slice(first, top + n_rows + context.halo)
            parts = self._parts(planes, read)
            texture = self.texture and self.texture.over([array[read] for array in planes.arrays])
            strip = np.ascontiguousarray(probabilities[:, rows])
            out = classes[rows], confidence[rows], strip
            calibrate(parts, top - first, inner[1].start, *tables, *out, texture)
            probabilities[:, rows] = strip
        return classes, confidence, probabilities

    def _parts(self, planes: FeatureArrays, rows: slice) -> np.ndarray:
        """The (class, y, x) probabilities of some rows, as integers."""
        columns = [array[rows].reshape(-1) for array in planes.arrays]
        seen = planes.seen[rows]
        parts = np.empty((len(self.legend), seen.size), np.uint16)
        for batch in (slice(start, start + _BATCH) for start in range(0, seen.size, _BATCH)):
            probabilities = self.predictor.predict_proba([column[batch] for column in columns])
            parts[:, batch] = quantise(probabilities, seen.reshape(-1)[batch])
        return parts.reshape(len(parts), *seen.shape)


def check_fit(model: Model, available: Features) -> Features:
    """The model's inputs over the cube and the layers at hand."""
    model.trained_on.check(available.cube)
    absent = [given for given in model.inputs if not available.has(given)]
    if layers := [given.name for given in absent if given.kind == LAYER]:
        raise InputError(
            f"The model also reads the layers {listing(layers)}. Give them as in training: "
            "under [land_use.ancillary], or as `ancillary` in Python."
        )
    if absent and len(absent) == sum(bool(given.bands) for given in model.inputs):
        raise InputError(
            f"The model reads {listing(map(str, absent))}, and the scenes have none of them, only "
            f"{listing(available.cube.encodings)}. Train a model on these scenes."
        )
    if absent:
        lacking = listing(map(str, absent))
        warn(f"The scenes lack {lacking}, so the model classifies from its other bands.")
    return replace(available, inputs=model.inputs)


def map_attributes(model: Model) -> dict[str, str]:
    """What a map carries along, so that totals made from it can have intervals."""
    return {MAP_ERROR: json.dumps(model.map_error.to_dict())} if model.map_error else {}
