"""Learn a network's states, structure and probabilities."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from stormgrid.bayes.breaks import DISCRETISATIONS, equal_frequency_breaks, find_breaks
from stormgrid.bayes.information import cross_count
from stormgrid.bayes.network import MAX_CLASSES, MAX_STATES, Network, Node
from stormgrid.bayes.states import to_states
from stormgrid.bayes.structures import STRUCTURES
from stormgrid.errors import InputError, check_choice

_ABSENT_CLASS_COUNT = 1e-9  # keeps the logarithm finite without letting the class win
_BLUR = 1 / 15  # of an input's range of states


@dataclass(frozen=True)
class NetworkParams:
    """The choices that shape a network."""

    structure: str = "tan"
    n_states: int = 15
    smoothing: float = 20.0  # Dirichlet pseudo-counts added to each row of counts
    discretisation: str = DISCRETISATIONS[0]

    def __post_init__(self) -> None:
        check_choice(self.structure, STRUCTURES, "structure")
        check_choice(self.discretisation, DISCRETISATIONS, "discretisation")
        if not isinstance(self.n_states, int | np.integer) or not 2 <= self.n_states <= MAX_STATES:
            raise InputError(
                f"The number of states is {self.n_states!r}. "
                f"Give a whole number from 2 to {MAX_STATES}."
            )
        if not 0 < self.smoothing < np.inf:
            raise InputError(f"smoothing is {self.smoothing!r}. Give a number above 0.")


def check_class_count(n_classes: int) -> None:
    if n_classes > MAX_CLASSES:
        raise InputError(
            f"The labels hold {n_classes:,} classes, and a network takes at most {MAX_CLASSES}. "
            "Merge classes, or check that the labels are categories and not measurements."
        )


def learn_network(
    values: np.ndarray,
    classes: np.ndarray,
    n_classes: int,
    params: NetworkParams,
    unordered: Collection[int] = (),
) -> Network:
    """Learn from (sample, input) values, where NaN is missing, and each sample's class index.

    The inputs in `unordered` are categories, which get a state each.
    """
    check_class_count(n_classes)
    breaks = [
        equal_frequency_breaks(column, MAX_STATES)
        if at in unordered
        else find_breaks(column, classes, params.discretisation, params.n_states)
        for at, column in enumerate(values.T)
    ]
    states = to_states(list(values.T), breaks)
    arcs = STRUCTURES[params.structure](states, classes)
    sizes = [len(limits) + 1 for limits in breaks]
    blurs = [0 if at in unordered else size * _BLUR for at, size in enumerate(sizes)]
    nothing, nodes = np.zeros_like(classes), []
    for at, (parent, of_class) in enumerate(arcs):
        above, n_above, blur = nothing, 1, 0.0
        if parent is not None:
            above, n_above, blur = states[parent], sizes[parent] + 1, blurs[parent]
        shape = n_classes if of_class else 1, n_above, sizes[at] + 1
        counts = cross_count([classes if of_class else nothing, above, states[at]], shape)
        table = _posterior_mean(counts, _pseudo_counts(counts, (blur, blurs[at]), params.smoothing))
        table = np.broadcast_to(table, (n_classes, *table.shape[1:]))
        nodes.append(Node(breaks[at], parent, table, of_class))
    counts = np.bincount(classes, minlength=n_classes) + _ABSENT_CLASS_COUNT
    return Network(params.structure, counts / counts.sum(), tuple(nodes))


def _normalise_rows(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(axis=-1, keepdims=True)


def _pseudo_counts(counts: np.ndarray, blurs: tuple[float, float], smoothing: float) -> np.ndarray:
    """The Dirichlet prior of (class, parent's state, state) counts; state 0 is "missing".

    Neighbouring states behave alike, so it is the same table blurred. Where even that is empty,
    it falls back on the class's spread, and then on the spread of all the samples.
    """
    counts = counts[..., 1:].astype(np.float64)
    target = _normalise_rows(counts.sum(axis=(0, 1)) + 1)
    coarse_to_fine = [counts.sum(axis=1, keepdims=True)]
    if counts.shape[1] > 1:  # the node has a parent
        coarse_to_fine.append(counts[:, 1:])
    for table in coarse_to_fine:
        target = _normalise_rows(gaussian_filter(table, (0, *blurs)) + smoothing / 10 * target)
    return smoothing * target


def _posterior_mean(counts: np.ndarray, pseudo_counts: np.ndarray) -> np.ndarray:
    """The estimate from just the samples in which the node and its parent were both seen.

    "Missing" is counted as one more state and then dropped, and the sums run in the order of
    pgmpy's Bayesian estimator, so the two agree to the last bit.
    """
    missing_rows = counts.shape[1] - pseudo_counts.shape[1]  # 1 if the node has a parent
    padded = np.pad(pseudo_counts, ((0, 0), (missing_rows, 0), (1, 0)), constant_values=1)
    by_state = np.ascontiguousarray(np.moveaxis(counts + padded, -1, 0))
    table = np.moveaxis(by_state / by_state.sum(axis=0), 0, -1)
    return _normalise_rows(table[:, missing_rows:, 1:])
