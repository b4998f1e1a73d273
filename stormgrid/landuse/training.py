"""From samples to a model, and its accuracy on labels that it did not see."""

from dataclasses import replace
from typing import Any

import numpy as np

from stormgrid.accuracy.matrix import error_matrix, kappa, overall_accuracy
from stormgrid.bayes.kernels import best_classes
from stormgrid.bayes.learn import Recipe, learn_network
from stormgrid.bayes.network import Network
from stormgrid.bayes.states import to_states
from stormgrid.bayes.tables import compile_network
from stormgrid.errors import listing, warn
from stormgrid.landuse.folds import split
from stormgrid.landuse.inputs import CubeContents, Input
from stormgrid.landuse.legend import Legend
from stormgrid.landuse.model import Model
from stormgrid.landuse.provenance import TrainedOn, typical_magnitude
from stormgrid.landuse.samples import TrainingSet


def fit_model(training: TrainingSet, cube: CubeContents, recipe: Recipe) -> Model:
    training, inputs = _without_empty_inputs(_without_empty_classes(training), cube.inputs)
    if len(training.legend) == 1:
        warn(f"The labels hold only the class {training.legend.labels[0]!r}, so the map will too.")
    network = _learn(training, np.ones(len(training.is_random), bool), recipe)
    accuracy = _cross_validate(training, recipe)
    columns = zip(inputs, training.samples.values.T, strict=True)
    typical = {given.band: typical_magnitude(v) for given, v in columns if given.band != "lwir"}
    about = TrainedOn(cube.quantity, cube.n_steps, cube.dates, cube.pixel_size_m, typical)
    return Model(
        network, inputs, training.legend, len(training.is_random), accuracy, about, cube.note
    )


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


def _without_empty_inputs(
    training: TrainingSet, inputs: tuple[Input, ...]
) -> tuple[TrainingSet, tuple[Input, ...]]:
    seen = np.isfinite(training.samples.values).any(axis=0)
    if not seen.all():
        unseen = [str(given) for given, used in zip(inputs, seen, strict=True) if not used]
        warn(f"The bands {listing(unseen)} have no data under the labels, and are left out.")
    samples = training.samples._replace(values=training.samples.values[:, seen])
    kept = tuple(given for given, used in zip(inputs, seen, strict=True) if used)
    return training._replace(samples=samples), kept


def _learn(training: TrainingSet, used: np.ndarray, recipe: Recipe) -> Network:
    samples, n_classes = training.samples, len(training.legend)
    network = learn_network(samples.values[used], samples.classes[used], n_classes, recipe)
    # Rare classes were topped up, so each is weighted back to its share of the labels.
    prior = network.prior * training.class_counts / np.bincount(samples.classes)
    return replace(network, prior=prior / prior.sum())


def _cross_validate(training: TrainingSet, recipe: Recipe) -> dict[str, Any]:
    samples, legend = training.samples, training.legend
    folds = split(samples)
    if folds is None:
        warn(
            f"The labels ({len(samples.classes):,} pixels) are too few or too close together to "
            "hold any out, so the map's accuracy is unknown. Label several places per class."
        )
        return {"overall_accuracy": None, "kappa": None, "matrix": None, "split": None}
    mapped = np.empty(len(samples.classes), np.int64)
    held_out = np.unique(folds.of_sample)
    for fold in held_out:
        hidden = folds.of_sample == fold
        network = _learn(training, ~hidden, recipe)
        states = to_states(list(samples.values[hidden].T), [node.breaks for node in network.nodes])
        mapped[hidden] = best_classes(states, compile_network(network))
    scored = training.is_random
    matrix = error_matrix(mapped[scored], samples.classes[scored], len(legend))
    return {
        "overall_accuracy": overall_accuracy(matrix),
        "kappa": kappa(matrix),
        "classes": list(legend.labels),
        "matrix": matrix.tolist(),
        "matrix_layout": "rows are mapped classes, and columns reference classes",
        "split": {**folds.description, "folds": len(held_out), "scored_pixels": int(scored.sum())},
    }
