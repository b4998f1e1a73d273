"""Which arcs a network has (Park 2004, section 3.3).

Every structure is a forest of inputs, some of which also depend on the class. That is why one
kernel serves them all.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from stormgrid.bayes.information import cross_count, pair_counts, shared_bits
from stormgrid.bayes.network import MISSING


class Arcs(NamedTuple):
    """What one input depends on."""

    parent: int | None = None
    of_class: bool = True


def naive(states: np.ndarray, classes: np.ndarray) -> list[Arcs]:
    return [Arcs()] * len(states)


def tree_augmented(states: np.ndarray, classes: np.ndarray) -> list[Arcs]:
    """The arcs of tree-augmented naive Bayes (Friedman, Geiger and Goldszmidt 1997)."""
    # An input with many missing values is cheapest to sum out when it lies far from the root.
    root = int(np.count_nonzero(states, axis=1).argmax())
    return [Arcs(parent) for parent in _spanning_tree(states, classes, root)]


def spanning_tree(states: np.ndarray, classes: np.ndarray) -> list[Arcs]:
    """Chow and Liu's (1968) tree over the class and the inputs, with arcs away from the class."""
    root = len(states)
    parents = _spanning_tree(np.vstack([states, classes + 1]), np.zeros_like(classes), root)
    return [Arcs() if parent == root else Arcs(parent, of_class=False) for parent in parents[:root]]


def _spanning_tree(states: np.ndarray, given: np.ndarray, root: int) -> list[int | None]:
    """Each input's parent in Kruskal's (1956) tree of the most mutual information."""

    def weight(pair: tuple[int, int]) -> float:
        # Adding 1 rounds off the last bits, so pairs that differ only by rounding keep their order.
        return 1 + shared_bits(pair_counts(states[pair[0]], states[pair[1]], given))

    tree_of = np.arange(len(states))
    neighbours: list[list[int]] = [[] for _ in states]
    for first, second in sorted(combinations(range(len(states)), 2), key=weight, reverse=True):
        if tree_of[first] != tree_of[second]:
            tree_of[tree_of == tree_of[second]] = tree_of[first]
            neighbours[first].append(second)
            neighbours[second].append(first)

    parents: list[int | None] = [None] * len(states)
    reached = [root]
    for parent in reached:  # the list grows as it is walked
        for child in neighbours[parent]:
            if child != parents[parent]:
                parents[child] = parent
                reached.append(child)
    return parents


def selective(states: np.ndarray, classes: np.ndarray) -> list[Arcs]:
    """Add the most helpful input while leave-one-out accuracy holds (Langley and Sage 1994)."""
    own = classes[:, None] == np.arange(classes.max() + 1)

    def evidence(column: np.ndarray) -> np.ndarray:
        counts = cross_count([column, classes]) + 1.0
        totals = np.maximum(counts[1:].sum(axis=0) - own, 1)
        log_likelihoods = np.log(np.maximum(counts[column] - own, 1) / totals)
        return np.where((column != MISSING)[:, None], log_likelihoods, 0)

    scores, best = np.log(own.sum(axis=0) + 1.0 - own), 0.0
    unused = list(range(len(states)))
    while unused:
        tried = (scores + evidence(states[at]) for at in unused)
        right = [(each.argmax(axis=1) == classes).mean() for each in tried]
        if max(right) < best:
            break
        best = max(right)
        scores = scores + evidence(states[unused.pop(int(np.argmax(right)))])
    return [Arcs(of_class=at not in unused) for at in range(len(states))]


def joint(states: np.ndarray, classes: np.ndarray) -> list[Arcs]:
    """Join pairs of inputs, most dependent first (Pazzani 1995), as P(a, b) = P(a) P(b | a)."""
    strengths = {}
    for first, second in combinations(range(len(states)), 2):
        counts = pair_counts(states[first], states[second], classes)
        freedom = len(counts) * (counts.shape[1] - 1) * (counts.shape[2] - 1)
        by_chance = freedom / (2 * np.log(2) * max(counts.sum(), 1))
        strengths[first, second] = shared_bits(counts) - 1.5 * by_chance
    arcs, single = naive(states, classes), set(range(len(states)))
    for pair in sorted(strengths, key=lambda pair: -strengths[pair]):
        if strengths[pair] > 0 and single.issuperset(pair):
            single -= set(pair)
            arcs[pair[1]] = Arcs(pair[0])
    return arcs


STRUCTURES: dict[str, Callable[[np.ndarray, np.ndarray], list[Arcs]]] = {
    "tan": tree_augmented,
    "naive": naive,
    "mwst": spanning_tree,
    "selective": selective,
    "joint": joint,
}
