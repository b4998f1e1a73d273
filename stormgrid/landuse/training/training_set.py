"""Gather what a model will learn from, fit any principal components, and say what is doubtful."""

from dataclasses import replace

import numpy as np

from stormgrid.cube.indices import weighted_sum
from stormgrid.errors import InputError, listing, warn
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import Feature, band_feature, resolve_features
from stormgrid.landuse.label_counts import LabelCounts
from stormgrid.landuse.legend import Legend
from stormgrid.landuse.training.options import BAYES_NET, TrainingOptions
from stormgrid.landuse.training.sampling import MapChunks, TrainingSet, draw_samples

_PER_INPUT = 30  # Mather (1999): pixels per class and input


def wanted_features(available: Features, options: TrainingOptions) -> Features:
    layers = (layer.as_feature(name) for name, layer in available.layers.items())
    named = resolve_features(options.inputs, available.cube)
    inputs = (*named, *layers)
    if not inputs:
        raise InputError('`inputs` is empty. Name some, such as ["bands", "ndvi"].')
    if clash := available.layers.keys() & {given.name for given in named}:
        raise InputError(
            f"The ancillary layers {listing(clash)} have the names of other inputs. Rename them."
        )
    _check_categories(inputs, options)
    return replace(available, inputs=inputs)


def collect(
    labelled: LabelCounts, features: Features, wanted: int, run: MapChunks
) -> tuple[TrainingSet, Features]:
    """The samples, and those of the inputs that they show."""
    sampled = replace(features, inputs=to_sample(features.inputs))
    return prepared(draw_samples(labelled, sampled, wanted, run), features)


def prepared(training: TrainingSet, features: Features) -> tuple[TrainingSet, Features]:
    """Fit any components, and drop the inputs and the classes that have no samples."""
    inputs, values = with_components(features.inputs, training.samples.values)
    seen = np.isfinite(values).any(axis=0)
    if not seen.all():
        unseen = [str(given) for given, used in zip(inputs, seen, strict=True) if not used]
        warn(f"The inputs {listing(unseen)} have no data under the labels, and are left out.")
    training = training._replace(samples=training.samples._replace(values=values[:, seen]))
    kept = tuple(given for given, used in zip(inputs, seen, strict=True) if used)
    return _without_empty_classes(training), replace(features, inputs=kept)


def _without_empty_classes(training: TrainingSet) -> TrainingSet:
    present = training.class_counts > 0
    labels = np.array(training.legend.labels, object)
    if not present.all():
        warn(f"The classes {listing(labels[~present])} have no clear imagery, and are left out.")
    renumbered = (np.cumsum(present) - 1)[training.samples.classes]
    return training._replace(
        samples=training.samples._replace(classes=renumbered),
        class_counts=training.class_counts[present],
        legend=Legend(tuple(labels[present])),
    )


def warn_of_doubts(training: TrainingSet, inputs: tuple[Feature, ...]) -> None:
    labels, values = training.legend.labels, training.samples.values
    if len(labels) == 1:
        warn(f"The labels hold only the class {labels[0]!r}, so the map will too.")
    columns = zip(inputs, values.T, strict=True)
    if constant := [str(given) for given, own in columns if np.nanmin(own) == np.nanmax(own)]:
        warn(f"The inputs {listing(constant)} are constant under the labels, so they tell nothing.")
    fewest = _PER_INPUT * len(inputs)
    counts = np.bincount(training.samples.classes)
    if scarce := [f"{label} ({n})" for label, n in zip(labels, counts, strict=True) if n < fewest]:
        warn(
            "Some classes have few labelled pixels to learn from. Here is each class, with its "
            f"pixels in brackets: {listing(scarce)}. A class with under {fewest} may be mapped "
            f"poorly: Mather (1999) advises {_PER_INPUT} for each of the {len(inputs)} inputs, "
            "such as image bands. Label more of them, or raise `samples`."
        )


def to_sample(inputs: tuple[Feature, ...]) -> tuple[Feature, ...]:
    """The inputs, with each component's bands in its place."""
    parts = ([band_feature(b, i.step) for b in i.bands] if i.is_unfitted else [i] for i in inputs)
    return tuple(dict.fromkeys(given for part in parts for given in part))


def with_components(
    inputs: tuple[Feature, ...], sampled: np.ndarray
) -> tuple[tuple[Feature, ...], np.ndarray]:
    """The fitted inputs and their (sample, input) values, from the values of `to_sample`."""
    column = dict(zip(to_sample(inputs), sampled.T, strict=True))
    fitted = {}
    for given in inputs:
        if given.is_unfitted:
            bands = np.array([column[band_feature(band, given.step)] for band in given.bands])
            axis = _axes(bands, given.name)[int(given.name[2]) - 1]
            component = replace(given, weights=tuple(axis.tolist()))
            fitted[component] = weighted_sum(zip(bands, axis, strict=True))
        else:
            fitted[given] = column[given]
    return tuple(fitted), np.column_stack(list(fitted.values()))


def _axes(bands: np.ndarray, name: str) -> np.ndarray:
    complete = bands[:, np.isfinite(bands).all(axis=0)]
    if complete.shape[1] < 2:
        raise InputError(
            f"No labelled pixel has every band, which {name!r} needs. Remove it from `inputs`."
        )
    axes = np.linalg.eigh(np.atleast_2d(np.cov(complete)))[1].T[::-1]
    return axes * np.where(axes.sum(axis=1, keepdims=True) < 0, -1, 1)


def _check_categories(inputs: tuple[Feature, ...], options: TrainingOptions) -> None:
    unordered = [given.name for given in inputs if given.categories is not None]
    if unordered and options.method != BAYES_NET:
        raise InputError(
            f"The layers {listing(unordered)} are categories, and {options.method} needs "
            'quantities. Use them in rules instead, or use method = "bayes_net".'
        )
