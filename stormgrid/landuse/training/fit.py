"""From labels to a model, and its accuracy on labels that it did not see."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from stormgrid.accuracy.matrix import calibration_error, describe_matrix, error_matrix
from stormgrid.accuracy.separability import jeffries_matusita
from stormgrid.bayes.breaks import equal_frequency_breaks
from stormgrid.bayes.information import class_bits
from stormgrid.bayes.learn import NetworkParams, learn_network
from stormgrid.bayes.network import Network
from stormgrid.bayes.states import to_states
from stormgrid.errors import warn
from stormgrid.grid.coordinates import pixel_size_m
from stormgrid.landuse.classifiers.gaussian import SUPERVISED, Signatures, learn_signatures, spreads
from stormgrid.landuse.classifiers.isodata import learn_clusters, named_by_labels
from stormgrid.landuse.classifiers.predictors import Predictor, predictor_of
from stormgrid.landuse.compatibility import TrainedOn, typical_magnitude
from stormgrid.landuse.context import Context
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import BAND, LINEAR, Feature
from stormgrid.landuse.label_counts import LabelCounts
from stormgrid.landuse.legend import CLUSTER, Legend
from stormgrid.landuse.map_error import MapError, measure_map_error
from stormgrid.landuse.model import Model
from stormgrid.landuse.texture import BandWindow
from stormgrid.landuse.training import cross_validation as validation
from stormgrid.landuse.training.folds import N_FOLDS, HeldOutSplit, held_out_split
from stormgrid.landuse.training.options import BAYES_NET, TrainingOptions
from stormgrid.landuse.training.sampling import MapChunks, TrainingSamples, TrainingSet, subsample
from stormgrid.landuse.training.texture import band_windows
from stormgrid.landuse.training.training_set import collect, wanted_features, warn_of_doubts

_FIGURES = ("overall_accuracy", "kappa", "majority_baseline", "matrix", "split")
MOST_VALIDATED = 40_000  # more samples would not change a held-out figure


def train_model(
    labelled: LabelCounts, available: Features, options: TrainingOptions, run: MapChunks
) -> Model:
    trainer, training = Trainer.with_samples(labelled, available, options, run)
    warn_of_doubts(training, trainer.features.inputs)
    return trainer.fit(training, options.class_shares(training.legend, training.class_counts))


@dataclass(frozen=True)
class Trainer:
    features: Features
    options: TrainingOptions
    labelled: LabelCounts
    run: MapChunks
    held_out: HeldOutSplit | None

    @classmethod
    def with_samples(
        cls, labelled: LabelCounts, available: Features, options: TrainingOptions, run: MapChunks
    ) -> tuple["Trainer", TrainingSet]:
        wanted = wanted_features(available, options)
        training, features = collect(labelled, wanted, options.samples, run)
        held_out = held_out_split(subsample(training, MOST_VALIDATED))
        return cls(features, options, labelled, run, held_out), training

    def fit(self, training: TrainingSet, prior: np.ndarray) -> Model:
        with threadpool_limits(1):  # BLAS's thread count would change the last digits
            return self._fit(training, prior)

    def _fit(self, training: TrainingSet, prior: np.ndarray) -> Model:
        inputs, legend, samples = self.features.inputs, training.legend, training.samples
        estimator = learn(samples.values, samples.classes, inputs, prior, self.options)
        context, accuracy, map_errors = self._validate(training, prior)
        ordered = [given.categories is None for given in inputs]
        accuracy["separability"] = jeffries_matusita(
            samples.values[:, ordered], samples.classes, legend.labels
        )
        return Model(
            estimator=estimator,
            context=context,
            inputs=inputs,
            legend=legend,
            n_samples=len(samples.classes),
            accuracy=accuracy,
            information_bits=_information_bits(estimator, samples, prior),
            trained_on=_trained_on(self.features, samples.values),
            note=self.features.cube.note,
            map_errors=map_errors,
        )

    def _validate(
        self, training: TrainingSet, prior: np.ndarray
    ) -> tuple[Context | None, dict[str, Any], dict[str, MapError]]:
        features, options, legend = self.features, self.options, training.legend
        if self.held_out is None:
            warn(
                "The labels are too few or too close together to hold any out, "
                "so the map's accuracy "
                "is unknown and its confidence is not calibrated. Label several places per class."
            )
            size = 3 if options.context is True else int(options.context)
            unknown = dict.fromkeys(_FIGURES)
            return Context.plain(size, len(legend)) if size else None, unknown, {}
        samples, folds, scored = self.held_out

        def predictor(used: np.ndarray) -> Predictor:
            values, classes = samples.values[used], samples.classes[used]
            return predictor_of(learn(values, classes, features.inputs, prior, options))

        if options.context is False:
            shares = validation.per_pixel(samples, folds, len(legend), predictor)
            predicted, context = validation.HeldOut(shares, shares), None
        else:
            site_pixels = None
            if self.labelled.is_training_sites:
                site_pixels = validation.site_width(training.samples, training.class_counts)
            candidates = validation.window_candidates(
                options.context, features.cube.pixel_size_m, site_pixels
            )
            widest = options.widest_window if options.context is True else options.context
            candidates = tuple(each for each in candidates if max(each) <= widest)
            texture: tuple[BandWindow, ...] = ()
            if options.texture:
                texture = band_windows(features.inputs, samples.values, widest)
            windows = self.labelled.windows
            predicted, context = validation.with_context(
                samples, folds, prior, predictor, candidates, features, self.run, windows, texture
            )
        true, places = samples.classes[scored], (samples.rows[scored], samples.columns[scored])
        # Priors steer the classifier, and say nothing of how much of each class there is.
        weights = training.class_counts[true] / np.bincount(true)[true]
        size_m, groups, errors = pixel_size_m(features.grid), folds.groups[scored], {}
        for name, shares in predicted._asdict().items():
            mapped = shares[scored].argmax(axis=1)
            error = measure_map_error(legend.labels, mapped, true, places, groups, weights, size_m)
            if error:
                errors[name] = error
        plain, final = (figures(shares[scored], true, legend.labels) for shares in predicted)
        split = {
            **folds.description,
            "folds": N_FOLDS,
            "scored_pixels": len(true),
            "drawn_polygons": self.labelled.is_training_sites,
        }
        return context, final | {"split": split, "per_pixel": plain}, errors


def cluster_model(
    labelled: LabelCounts, available: Features, options: TrainingOptions, run: MapChunks
) -> tuple[Model, TrainingSamples]:
    """A model learned with no labels, and its samples with their clusters as their classes."""
    wanted = wanted_features(available, options)
    training, features = collect(labelled, wanted, options.samples, run)
    values = training.samples.values
    with threadpool_limits(1):
        scales = distance_scales(values, features.inputs)
        clusters = learn_clusters(options.method, values, options.clusters, scales)
    classes = predictor_of(clusters).predict(list(values.T))[0].astype(np.int64)
    samples = training.samples._replace(classes=classes)
    shares = np.bincount(classes, minlength=clusters.n_classes) / len(values)
    size = 0 if isinstance(options.context, bool) else options.context  # no labels can choose one
    model = Model(
        estimator=clusters,
        context=Context.plain(size, clusters.n_classes) if size else None,
        inputs=features.inputs,
        legend=Legend(tuple(f"{CLUSTER} {number + 1}" for number in range(clusters.n_classes))),
        n_samples=len(values),
        accuracy=dict.fromkeys(_FIGURES),
        information_bits=_information_bits(clusters, samples, shares),
        trained_on=_trained_on(features, values),
        note=features.cube.note,
    )
    return model, samples


def _information_bits(
    estimator: Network | Signatures, samples: TrainingSamples, prior: np.ndarray
) -> tuple[float, ...]:
    columns = list(samples.values.T)
    if isinstance(estimator, Network):
        breaks = [node.breaks for node in estimator.nodes]
    else:
        breaks = [equal_frequency_breaks(column, NetworkParams.n_states) for column in columns]
    return tuple(class_bits(own, samples.classes, prior) for own in to_states(columns, breaks))


def _trained_on(features: Features, values: np.ndarray) -> TrainedOn:
    cube, columns = features.cube, zip(features.inputs, values.T, strict=True)
    typical = {i.name: typical_magnitude(v) for i, v in columns if i.kind == BAND}
    return TrainedOn(cube.quantity, cube.n_periods, cube.dates, cube.pixel_size_m, typical)


def figures(shares: np.ndarray, reference: np.ndarray, labels: tuple[Any, ...]) -> dict[str, Any]:
    mapped = shares.argmax(axis=1)
    error = calibration_error(shares.max(axis=1), mapped == reference)
    matrix = error_matrix(mapped, reference, len(labels))
    return describe_matrix(matrix, labels) | {"calibration_error": error}


def distance_scales(values: np.ndarray, inputs: tuple[Feature, ...]) -> np.ndarray:
    """Each input's scale: 1 for reflective bands and their sums, or in any other mix its spread."""
    is_one_unit = all(given.kind in (BAND, LINEAR) and given.name != "lwir" for given in inputs)
    return np.ones(len(inputs)) if is_one_unit else spreads(values)


def learn(
    values: np.ndarray,
    classes: np.ndarray,
    inputs: tuple[Feature, ...],
    prior: np.ndarray,
    options: TrainingOptions,
) -> Network | Signatures:
    if options.method == BAYES_NET:
        unordered = [at for at, given in enumerate(inputs) if given.categories is not None]
        network = learn_network(values, classes, len(prior), options.params, unordered)
        # Rare classes were topped up, so the samples' class fractions are not the priors.
        prior = np.where(np.bincount(classes, minlength=len(prior)) > 0, prior, network.prior)
        return replace(network, prior=prior / prior.sum())
    scales = distance_scales(values, inputs)
    if options.method in SUPERVISED:
        return learn_signatures(options.method, values, classes, prior, scales)
    clusters = learn_clusters(options.method, values, options.clusters, scales)
    of_sample, _ = predictor_of(clusters).predict(list(values.T))
    return named_by_labels(clusters, of_sample, classes, prior)
