"""The choices that shape training."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from stormgrid.bayes.learn import NetworkParams, check_class_count
from stormgrid.errors import InputError, check_choice, listing, warn
from stormgrid.io.names import normalise_name
from stormgrid.landuse.classifiers.gaussian import (
    MINIMUM_DISTANCE,
    MOST_CLUSTERS,
    PARALLELEPIPED,
    SUPERVISED,
    UNSUPERVISED,
)
from stormgrid.landuse.context import WIDEST_WINDOW, is_window
from stormgrid.landuse.features.spec import DEFAULT_INPUTS
from stormgrid.landuse.legend import Legend
from stormgrid.landuse.training.sampling import DEFAULT_SAMPLES

BAYES_NET = "bayes_net"
_WITHOUT_PRIORS = (MINIMUM_DISTANCE, PARALLELEPIPED)
Priors = str | Mapping[Any, float]


@dataclass(frozen=True)
class TrainingOptions:
    params: NetworkParams = field(default_factory=NetworkParams)
    samples: int = DEFAULT_SAMPLES
    inputs: Sequence[str] = DEFAULT_INPUTS
    priors: Priors = "labels"
    context: bool | int = True  # or one window's size
    method: str = BAYES_NET
    clusters: int = 10
    texture: bool = True  # it is part of the context
    widest_window: int = WIDEST_WINDOW  # of those that the context may choose

    def __post_init__(self) -> None:
        check_choice(self.method, (BAYES_NET, *SUPERVISED, *UNSUPERVISED), "method")
        if not isinstance(self.clusters, int) or not 2 <= self.clusters <= MOST_CLUSTERS:
            raise InputError(f"clusters is {self.clusters!r}. Give 2 to {MOST_CLUSTERS}.")
        if not isinstance(self.samples, int | np.integer) or self.samples < 1:
            raise InputError(f"samples is {self.samples!r}. Give a whole number, such as 20000.")
        if not isinstance(self.context, bool) and not is_window(self.context):
            raise InputError(
                f"context is {self.context!r}. Give true, false, "
                f"or an odd number of pixels up to {WIDEST_WINDOW}."
            )
        if not isinstance(self.texture, bool):
            raise InputError(f"texture is {self.texture!r}. Give true or false.")
        if not isinstance(self.priors, Mapping):
            check_choice(self.priors, ("labels", "equal"), "kind of priors")
        elif wrong := [
            k for k, v in self.priors.items() if not (isinstance(v, Real) and 0 < float(v) < np.inf)
        ]:
            raise InputError(
                f"The priors of {listing(wrong)} are not above 0. "
                "Give each class a share or a weight."
            )

    def check_for(self, legend: Legend, has_labels: bool = True) -> None:
        """Refuse what does not fit the labels, and warn of what the method has no use for."""
        for key in self._unused_keys(has_labels):
            without = "" if has_labels else " and no labels"
            warn(f"`{key}` is not used with method = {self.method!r}{without}.")
        if not has_labels:
            return
        check_class_count(len(legend))
        self.class_shares(legend, np.ones(len(legend)))
        known = set(map(normalise_name, legend.labels))
        given = self.priors if isinstance(self.priors, Mapping) else ()
        if unknown := [label for label in given if normalise_name(label) not in known]:
            warn(f"`priors` names {listing(unknown)}, which the labels do not hold.")

    def _unused_keys(self, has_labels: bool) -> list[str]:
        usual, unused = TrainingOptions(), []
        if self.method != BAYES_NET:
            of_network = vars(self.params).items()
            unused += [key for key, value in of_network if value != getattr(usual.params, key)]
        if self.method not in UNSUPERVISED and self.clusters != usual.clusters:
            unused.append("clusters")
        if self.priors != usual.priors and (self.method in _WITHOUT_PRIORS or not has_labels):
            unused.append("priors")
        return unused

    def class_shares(self, legend: Legend, counts: np.ndarray) -> np.ndarray:
        if isinstance(self.priors, str):
            weights = counts if self.priors == "labels" else np.ones(len(legend))
        else:
            given = {normalise_name(label): weight for label, weight in self.priors.items()}
            if absent := [label for label in legend.labels if normalise_name(label) not in given]:
                raise InputError(
                    f"`priors` has {listing(self.priors)}, "
                    f"and lacks the classes {listing(absent)}. Give every class one."
                )
            weights = np.array([given[normalise_name(label)] for label in legend.labels])
        return weights / weights.sum()
