"""Learn a per-pixel classifier by whichever method was chosen."""

from dataclasses import replace

import numpy as np

from stormgrid.bayes.learn import learn_network
from stormgrid.bayes.network import Network
from stormgrid.errors import InputError, listing
from stormgrid.landuse.classifiers.gaussian import SUPERVISED, Signatures, learn_signatures, spreads
from stormgrid.landuse.classifiers.isodata import learn_clusters, named_by_labels
from stormgrid.landuse.classifiers.predictors import predictor_of
from stormgrid.landuse.features.spec import BAND, LINEAR, Feature
from stormgrid.landuse.training.options import BAYES_NET, TrainingOptions


def check_inputs(inputs: tuple[Feature, ...], options: TrainingOptions) -> None:
    unordered = [given.name for given in inputs if given.categories is not None]
    if unordered and options.method != BAYES_NET:
        raise InputError(
            f"The layers {listing(unordered)} are categories, "
            f"and {options.method} needs quantities. "
            'Use them in rules instead, or use method = "bayes_net".'
        )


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
