"""Park's (2004, chapter 6) experiments on the user's data, per pixel and on held-out places."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stormgrid.bayes.breaks import DISCRETISATIONS
from stormgrid.bayes.learn import Recipe
from stormgrid.bayes.structures import STRUCTURES
from stormgrid.errors import InputError
from stormgrid.landuse.classifiers.predictors import Scorer, scorer_of
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import Input, resolve_inputs
from stormgrid.landuse.label_counts import Census
from stormgrid.landuse.training.cross_validation import per_pixel
from stormgrid.landuse.training.fit import MOST_VALIDATED, figures
from stormgrid.landuse.training.folds import held_out_split
from stormgrid.landuse.training.methods import learn
from stormgrid.landuse.training.options import Options
from stormgrid.landuse.training.sampling import Run, thinned
from stormgrid.landuse.training.training_set import collect, wanted_features

_SIZES = (400, 800, 1_600, 2_000, 4_000, 8_000, 16_000, 20_000)
_STATES = (5, 10, 15, 20, 25, 50)
_EXTRAS = ("ndvi", "savi", "tasseled_cap", "principal_components", "variance", "location")


class Trial(NamedTuple):
    experiment: str
    setting: Any
    recipe: Recipe
    inputs: tuple[Input, ...]
    n_samples: int = MOST_VALIDATED


def run_study(census: Census, at_hand: Features, options: Options, run: Run) -> pd.DataFrame:
    """Each trial changes one of the pipeline's settings. All are scored on the same pixels."""
    own = wanted_features(at_hand, options).inputs
    additions = _additions(at_hand)
    everything = tuple(dict.fromkeys(i for group in (own, *additions.values()) for i in group))
    training, features = collect(
        census, replace(at_hand, inputs=everything), min(options.samples, MOST_VALIDATED), run
    )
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

        def scorer(allowed: np.ndarray) -> Scorer:
            pool = training._replace(
                samples=samples._replace(values=values).at(allowed),
                is_random=training.is_random[allowed],
            )
            drawn = thinned(pool, trial.n_samples).samples
            return scorer_of(
                learn(drawn.values, drawn.classes, inputs, prior, Options(trial.recipe))
            )

        shares = per_pixel(samples._replace(values=values), folds, len(labels), scorer)
        found = figures(shares[scored], samples.classes[scored], labels)
        return {"experiment": trial.experiment, "setting": str(trial.setting)} | {
            key: found[key] for key in ("overall_accuracy", "kappa")
        }

    available = int(len(samples.classes) - np.bincount(folds.of_sample).max())
    return pd.DataFrame(map(score, _trials(options.recipe, own, additions, available)))


def _additions(at_hand: Features) -> dict[str, tuple[Input, ...]]:
    """The bands alone, then with each other input that the scenes allow."""
    bands = resolve_inputs("bands", at_hand.cube)
    additions = {"bands": bands}
    for name in _EXTRAS:
        try:
            additions[f"+ {name}"] = bands + resolve_inputs(name, at_hand.cube)
        except InputError:
            continue
    return additions | {
        f"+ {name}": (*bands, layer.as_input(name)) for name, layer in at_hand.layers.items()
    }


def _trials(
    recipe: Recipe, own: tuple[Input, ...], additions: dict[str, tuple[Input, ...]], available: int
) -> Iterator[Trial]:
    for size in (*(size for size in _SIZES if size < available), available):
        yield Trial("sample size", size, recipe, own, size)
    for method in DISCRETISATIONS:
        yield Trial("discretisation", method, replace(recipe, discretisation=method), own)
    for count in _STATES:
        yield Trial("state count", count, replace(recipe, n_states=count), own)
    for structure in STRUCTURES:
        yield Trial("structure", structure, replace(recipe, structure=structure), own)
    for name, inputs in additions.items():
        yield Trial("inputs", name, recipe, inputs)
