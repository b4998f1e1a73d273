"""From labels to a model, and its accuracy on labels that it did not see."""

from dataclasses import replace
from typing import Any

import numpy as np

from stormgrid.accuracy.matrix import describe_matrix, error_matrix
from stormgrid.accuracy.reliability import calibration_error
from stormgrid.accuracy.separability import jeffries_matusita
from stormgrid.bayes.information import class_bits
from stormgrid.bayes.learn import Recipe, learn_network
from stormgrid.bayes.network import Network
from stormgrid.bayes.states import to_states
from stormgrid.errors import InputError, listing, warn
from stormgrid.landuse import validation
from stormgrid.landuse.census import Census
from stormgrid.landuse.components import to_sample, with_components
from stormgrid.landuse.context import Context
from stormgrid.landuse.features import Features
from stormgrid.landuse.folds import N_FOLDS, Folds, split
from stormgrid.landuse.inputs import BAND, Input, resolve_inputs
from stormgrid.landuse.legend import Legend
from stormgrid.landuse.model import Model
from stormgrid.landuse.options import Options
from stormgrid.landuse.provenance import TrainedOn, typical_magnitude
from stormgrid.landuse.samples import Run, TrainingSet, draw_samples, thinned
from stormgrid.landuse.scoring import Scorer

MOST_VALIDATED = 40_000  # more samples would not change a held-out figure
_PER_INPUT = 30  # Mather (1999): pixels per class and input


def wanted_features(at_hand: Features, options: Options) -> Features:
    layers = (layer.as_input(name) for name, layer in at_hand.layers.items())
    inputs = (*resolve_inputs(options.inputs, at_hand.cube), *layers)
    if not inputs:
        raise InputError('`inputs` is empty. Name some, such as ["bands", "ndvi"].')
    if clash := at_hand.layers.keys() & {
        given.name for given in inputs[: len(inputs) - len(at_hand.layers)]
    }:
        raise InputError(
            f"The ancillary layers {listing(clash)} have the names of other inputs. Rename them."
        )
    return replace(at_hand, inputs=inputs)


def collect(
    census: Census, features: Features, wanted: int, run: Run
) -> tuple[TrainingSet, Features]:
    """The samples, and those of the inputs that they show."""
    training = draw_samples(
        census, replace(features, inputs=to_sample(features.inputs)), wanted, run
    )
    inputs, values = with_components(features.inputs, training.samples.values)
    seen = np.isfinite(values).any(axis=0)
    if not seen.all():
        unseen = [str(given) for given, used in zip(inputs, seen, strict=True) if not used]
        warn(f"The inputs {listing(unseen)} have no data under the labels, and are left out.")
    training = training._replace(samples=training.samples._replace(values=values[:, seen]))
    kept = tuple(given for given, used in zip(inputs, seen, strict=True) if used)
    return _without_empty_classes(training), replace(features, inputs=kept)


def train_model(census: Census, at_hand: Features, options: Options, run: Run) -> Model:
    training, features = collect(census, wanted_features(at_hand, options), options.samples, run)
    inputs, legend, samples = features.inputs, training.legend, training.samples
    _warn_of_doubts(training, inputs)
    prior = options.class_shares(legend, training.class_counts)
    network = learn(samples.values, samples.classes, inputs, prior, options.recipe)
    context, accuracy = _validate(
        thinned(training, MOST_VALIDATED), features, prior, options, census, run
    )
    ordered = [given.categories is None for given in inputs]
    accuracy["separability"] = jeffries_matusita(
        samples.values[:, ordered], samples.classes, legend.labels
    )
    states = to_states(list(samples.values.T), [node.breaks for node in network.nodes])
    return Model(
        network=network,
        context=context,
        inputs=inputs,
        legend=legend,
        n_samples=len(samples.classes),
        accuracy=accuracy,
        information_bits=tuple(class_bits(own, samples.classes, prior) for own in states),
        trained_on=_trained_on(features, samples.values),
        note=features.cube.note,
    )


def learn(
    values: np.ndarray,
    classes: np.ndarray,
    inputs: tuple[Input, ...],
    prior: np.ndarray,
    recipe: Recipe,
) -> Network:
    unordered = [at for at, given in enumerate(inputs) if given.categories is not None]
    network = learn_network(values, classes, len(prior), recipe, unordered)
    # Rare classes were topped up, so the samples' shares are not the priors.
    prior = np.where(np.bincount(classes, minlength=len(prior)) > 0, prior, network.prior)
    return replace(network, prior=prior / prior.sum())


def _trained_on(features: Features, values: np.ndarray) -> TrainedOn:
    cube, columns = features.cube, zip(features.inputs, values.T, strict=True)
    typical = {i.name: typical_magnitude(v) for i, v in columns if i.kind == BAND}
    return TrainedOn(cube.quantity, cube.n_steps, cube.dates, cube.pixel_size_m, typical)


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


def _warn_of_doubts(training: TrainingSet, inputs: tuple[Input, ...]) -> None:
    labels, values = training.legend.labels, training.samples.values
    if len(labels) == 1:
        warn(f"The labels hold only the class {labels[0]!r}, so the map will too.")
    if constant := [
        str(i) for i, v in zip(inputs, values.T, strict=True) if np.nanmin(v) == np.nanmax(v)
    ]:
        warn(f"The inputs {listing(constant)} are constant under the labels, so they tell nothing.")
    fewest, counts = _PER_INPUT * len(inputs), np.bincount(training.samples.classes)
    if scarce := [f"{label} ({n})" for label, n in zip(labels, counts, strict=True) if n < fewest]:
        warn(
            f"The classes {listing(scarce)} have under {fewest} training pixels, which is Mather's "
            f"minimum for {len(inputs)} inputs. Label more of them, or raise `samples`."
        )


def _validate(
    training: TrainingSet,
    features: Features,
    prior: np.ndarray,
    options: Options,
    census: Census,
    run: Run,
) -> tuple[Context | None, dict[str, Any]]:
    samples, labels = training.samples, training.legend.labels
    folds = split(samples)
    if folds is None or not (scored := training.is_random & folds.apart(samples)).any():
        warn(
            f"The labels ({len(samples.classes):,} pixels) are too few or too close together to "
            "hold any out, so the map's accuracy is unknown and its confidence is not calibrated. "
            "Label several places per class."
        )
        size = 3 if options.context is True else int(options.context)
        unknown = dict.fromkeys(
            ("overall_accuracy", "kappa", "majority_baseline", "matrix", "split")
        )
        return Context.plain(size, len(labels)) if size else None, unknown

    def scorer(used: np.ndarray) -> Scorer:
        return Scorer.of(
            learn(
                samples.values[used], samples.classes[used], features.inputs, prior, options.recipe
            )
        )

    if options.context is False:
        shares = validation.per_pixel(samples, folds, len(labels), scorer)
        held_out, context = validation.HeldOut(shares, shares), None
    else:
        ladder = validation.window_ladder(
            options.context, features.cube.pixel_size_m, census.is_drawn
        )
        held_out, context = validation.with_context(
            samples, folds, prior, scorer, ladder, features, run, census.windows
        )
    plain, final = (figures(shares[scored], samples.classes[scored], labels) for shares in held_out)
    return context, final | {"split": _describe(folds, scored), "per_pixel": plain}


def figures(shares: np.ndarray, reference: np.ndarray, labels: tuple[Any, ...]) -> dict[str, Any]:
    mapped = shares.argmax(axis=1)
    error = calibration_error(shares.max(axis=1), mapped == reference)
    return describe_matrix(error_matrix(mapped, reference, len(labels)), labels) | {
        "calibration_error": error
    }


def _describe(folds: Folds, scored: np.ndarray) -> dict[str, Any]:
    return {**folds.description, "folds": N_FOLDS, "scored_pixels": int(scored.sum())}
