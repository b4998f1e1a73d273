"""Park's (2004, chapter 6) experiments on the user's data, per pixel and on held-out places."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stormgrid.bayes.breaks import DISCRETISATIONS
from stormgrid.bayes.learn import NetworkParams
from stormgrid.bayes.structures import STRUCTURES
from stormgrid.errors import InputError
from stormgrid.landuse.classifiers.predictors import Predictor, predictor_of
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import Feature, resolve_features
from stormgrid.landuse.label_counts import LabelCounts
from stormgrid.landuse.training.cross_validation import per_pixel
from stormgrid.landuse.training.fit import MOST_VALIDATED, figures, learn
from stormgrid.landuse.training.folds import held_out_split
from stormgrid.landuse.training.options import BAYES_NET, TrainingOptions
from stormgrid.landuse.training.sampling import MapChunks, subsample
from stormgrid.landuse.training.training_set import collect, wanted_features

_SIZES = (400, 800, 1_600, 2_000, 4_000, 8_000, 16_000, 20_000)
_STATES = (5, 10, 15, 20, 25, 50)
_EXTRAS = ("ndvi", "savi", "tasseled_cap", "principal_components", "variance", "location")


class Trial(NamedTuple):
    experiment: str
    setting: Any
    params: NetworkParams
    inputs: tuple[Feature, ...]
    n_samples: int = MOST_VALIDATED


def run_study(
    labelled: LabelCounts, available: Features, options: TrainingOptions, run: MapChunks
) -> pd.DataFrame:
    """Score trials that each change one of the pipeline's settings, all on the same pixels."""
    own = wanted_features(available, options).inputs
    additions = _additions(available)
    everything = tuple(dict.fromkeys(i for group in (own, *additions.values()) for i in group))
    wanted = replace(available, inputs=everything)
    training, features = collect(labelled, wanted, min(options.samples, MOST_VALIDATED), run)
    if (held_out := held_out_split(training)) is None:
        raise InputError(
            "The labels are too few to hold any out, which a study needs. "
            "Label several places per class."
        )
    (samples, folds, scored), labels = held_out, training.legend.labels
    prior = options.class_shares(training.legend, training.class_counts)
    column = {str(given): at for at, given in enumerate(features.inputs)}

    def score(trial: Trial) -> dict[str, Any]:
        used = [column[str(given)] for given in trial.inputs if str(given) in column]
        values = samples.values[:, used]
        inputs = tuple(features.inputs[at] for at in used)

        def predictor(allowed: np.ndarray) -> Predictor:
            kept = samples._replace(values=values).at(allowed)
            pool = training._replace(samples=kept, is_random=training.is_random[allowed])
            drawn = subsample(pool, trial.n_samples).samples
            tried = replace(options, params=trial.params)
            return predictor_of(learn(drawn.values, drawn.classes, inputs, prior, tried))

        shares = per_pixel(samples._replace(values=values), folds, len(labels), predictor)
        found = figures(shares[scored], samples.classes[scored], labels)
        scores = {key: found[key] for key in ("overall_accuracy", "kappa")}
        return {"experiment": trial.experiment, "setting": str(trial.setting), **scores}

    n_available = int(len(samples.classes) - np.bincount(folds.of_sample).max())
    return pd.DataFrame(map(score, _trials(options, own, additions, n_available)))


def _additions(available: Features) -> dict[str, tuple[Feature, ...]]:
    """The bands alone, then with each other input that the scenes allow."""
    bands = resolve_features("bands", available.cube)
    additions = {"bands": bands}
    for name in _EXTRAS:
        with suppress(InputError):
            additions[f"+ {name}"] = bands + resolve_features(name, available.cube)
    return additions | {
        f"+ {name}": (*bands, layer.as_feature(name)) for name, layer in available.layers.items()
    }


def _trials(
    options: TrainingOptions,
    own: tuple[Feature, ...],
    additions: dict[str, tuple[Feature, ...]],
    available: int,
) -> Iterator[Trial]:
    params = options.params
    for size in (*(size for size in _SIZES if size < available), available):
        yield Trial("sample size", size, params, own, size)
    if options.method == BAYES_NET:
        yield from _network_trials(params, own)
        yield from _location_trials(params, own, additions)
    for name, inputs in additions.items():
        yield Trial("inputs", name, params, inputs)


def _network_trials(params: NetworkParams, own: tuple[Feature, ...]) -> Iterator[Trial]:
    for method in DISCRETISATIONS:
        yield Trial("discretisation", method, replace(params, discretisation=method), own)
    for count in _STATES:
        yield Trial("state count", count, replace(params, n_states=count), own)
    for structure in STRUCTURES:
        yield Trial("structure", structure, replace(params, structure=structure), own)


def _location_trials(
    params: NetworkParams, own: tuple[Feature, ...], additions: dict[str, tuple[Feature, ...]]
) -> Iterator[Trial]:
    """Try each structure with location added, or taken away if it is there (section 6.3.1)."""
    location = tuple(i for i in additions.get("+ location", ()) if i not in additions["bands"])
    without = tuple(given for given in own if given not in location)
    sign, inputs = ("+", own + location) if without == own else ("without", without)
    if location and inputs:
        for structure in STRUCTURES:
            tried = replace(params, structure=structure)
            yield Trial("structure", f"{structure} {sign} location", tried, inputs)
