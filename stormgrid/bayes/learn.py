"""Learn a network's structure and probabilities with pgmpy."""

import warnings
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd

from stormgrid.bayes.network import MAX_CLASSES, MAX_STATES, Network, Node
from stormgrid.bayes.states import equal_frequency_breaks, to_states
from stormgrid.errors import InputError, suggestion

STRUCTURES = ("naive", "tan")
_ABSENT_CLASS_COUNT = 1e-9  # keeps the logarithm finite without letting the class win


@dataclass(frozen=True)
class Recipe:
    """The choices that shape a network."""

    structure: str = "tan"
    n_states: int = 15
    smoothing: float = 5.0  # imagined samples added to each row of counts

    def __post_init__(self) -> None:
        if self.structure not in STRUCTURES:
            hint = suggestion(str(self.structure), STRUCTURES)
            raise InputError(f"There is no structure {self.structure!r}. {hint}")
        if not isinstance(self.n_states, int | np.integer) or not 2 <= self.n_states <= MAX_STATES:
            raise InputError(
                f"The number of states is {self.n_states!r}. "
                f"Give a whole number from 2 to {MAX_STATES}."
            )
        if not 0 < self.smoothing < np.inf:
            raise InputError(f"smoothing is {self.smoothing!r}. Give a number above 0.")


@cache
def import_pgmpy() -> SimpleNamespace:
    """pgmpy takes seconds to import, so only training pays for it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # pgmpy's own imports raise these
        from pgmpy.estimators import TreeSearch
        from pgmpy.models import DiscreteBayesianNetwork
        from pgmpy.parameter_estimator import DiscreteBayesianEstimator
    return SimpleNamespace(
        TreeSearch=TreeSearch, Network=DiscreteBayesianNetwork, Estimator=DiscreteBayesianEstimator
    )


def check_class_count(n_classes: int) -> None:
    if n_classes > MAX_CLASSES:
        raise InputError(
            f"The labels hold {n_classes:,} classes, and a network takes at most {MAX_CLASSES}. "
            "Merge classes, or check that the labels are categories and not measurements."
        )


def learn_network(
    values: np.ndarray, classes: np.ndarray, n_classes: int, recipe: Recipe
) -> Network:
    """Learn from (sample, input) values, where NaN is missing, and each sample's class index."""
    check_class_count(n_classes)
    breaks = [equal_frequency_breaks(column, recipe.n_states) for column in values.T]
    states = to_states(list(values.T), breaks)
    parents: list[int | None] = [None] * len(states)
    if recipe.structure == "tan":
        parents = _tree_parents(states, classes)
    sizes = [len(limits) + 1 for limits in breaks]
    tables = _probabilities(states, sizes, parents, classes, n_classes, recipe.smoothing)
    counts = np.bincount(classes, minlength=n_classes) + _ABSENT_CLASS_COUNT
    return Network(
        recipe.structure, counts / counts.sum(), tuple(map(Node, breaks, parents, tables))
    )


def _cross_count(columns: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    cells = np.ravel_multi_index(columns, shape)
    return np.bincount(cells, minlength=int(np.prod(shape))).reshape(shape)


def _shared_information(first: np.ndarray, second: np.ndarray, classes: np.ndarray) -> float:
    """The mutual information of two inputs given the class, in nats, where both are present."""
    columns = [classes, first, second]
    joint = _cross_count(columns, tuple(int(column.max()) + 1 for column in columns))[:, 1:, 1:]
    if not joint.any():
        return 0.0
    of_class = np.maximum(joint.sum(axis=(1, 2), keepdims=True), 1)
    independent = joint.sum(axis=2, keepdims=True) * joint.sum(axis=1, keepdims=True) / of_class
    seen = joint > 0
    return float((joint[seen] * np.log(joint[seen] / independent[seen])).sum() / joint.sum())


def _tree_parents(states: np.ndarray, classes: np.ndarray) -> list[int | None]:
    """The tree of a tree-augmented network (Friedman, Geiger and Goldszmidt 1997)."""
    parents: list[int | None] = [None] * len(states)
    if len(states) == 1:
        return parents

    # pgmpy's own "tan" weights would count a gap as a state, and are slow for many inputs.
    def weight(first: pd.Series, second: pd.Series) -> float:
        information = _shared_information(first.to_numpy(), second.to_numpy(), classes)
        return 1 + information  # a weight of 0 would mean "no edge" and split the tree

    # An input with many gaps is cheapest to sum out when it lies far from the root.
    root = int(np.count_nonzero(states, axis=1).argmax())
    search = import_pgmpy().TreeSearch(pd.DataFrame(states.T), root_node=root, n_jobs=1)
    tree = search.estimate("chow-liu", edge_weights_fn=weight, show_progress=False)
    for parent, child in tree.edges():
        parents[child] = int(parent)
    return parents


def _imagined_counts(by_class: np.ndarray, has_parent: bool, smoothing: float) -> np.ndarray:
    """What a row of counts is smoothed toward: the same input's spread with one parent fewer."""
    overall = by_class.sum(axis=0) + 1.0
    target = np.broadcast_to(overall / overall.sum(), by_class.shape)
    if has_parent:
        target = by_class + smoothing * target
        target /= target.sum(axis=1, keepdims=True)
    return smoothing * target


def _probabilities(
    states: np.ndarray,
    sizes: list[int],
    parents: list[int | None],
    classes: np.ndarray,
    n_classes: int,
    smoothing: float,
) -> list[np.ndarray]:
    """Each node's (class, parent's state, state) table.

    pgmpy counts "missing" as one more state. Dropping that state afterwards leaves the estimate
    from just the samples in which the node and its parent were both seen.
    """
    pgmpy = import_pgmpy()
    names = [f"x{index}" for index in range(len(states))]  # pgmpy sorts parents: "class" is first
    edges = [("class", name) for name in names]
    edges += [(names[p], name) for p, name in zip(parents, names, strict=True) if p is not None]
    state_names = {"class": list(range(n_classes))}
    pseudo_counts = {"class": np.ones((n_classes, 1))}
    for name, own, size, parent in zip(names, states, sizes, parents, strict=True):
        by_class = _cross_count([classes, own], (n_classes, size + 1))[:, 1:]
        imagined = _imagined_counts(by_class, parent is not None, smoothing)
        n_columns = 1 if parent is None else sizes[parent] + 1
        pseudo_counts[name] = np.pad(imagined, ((0, 0), (1, 0))).T.repeat(n_columns, axis=1)
        state_names[name] = list(range(size + 1))

    data = pd.DataFrame({"class": classes, **dict(zip(names, states, strict=True))})
    estimator = pgmpy.Estimator(state_names, prior_type="dirichlet", pseudo_counts=pseudo_counts)
    fitted = {cpd.variable: cpd for cpd in estimator.fit(pgmpy.Network(edges), data).parameters_}
    tables = []
    for name, parent in zip(names, parents, strict=True):
        table = np.moveaxis(fitted[name].values[1:], 0, -1)
        table = table[:, None, :] if parent is None else table[:, 1:, :]
        tables.append(table / table.sum(axis=-1, keepdims=True))
    return tables
