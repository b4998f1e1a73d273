"""Compile a network to the integer tables that the kernels add up."""

from typing import NamedTuple

import numpy as np

from stormgrid.bayes.lanes import WIDTH
from stormgrid.bayes.network import Network

_DEEPEST_SCORE = 2**30  # half of int32's range, which leaves room for rounding
_FINEST_UNIT = 2.0**20


class Tables(NamedTuple):
    """Fixed-point base-2 log-probabilities, with the classes side by side in the last axis.

    Integer sums do not depend on their order, so neither chunking nor the CPU changes a result.
    """

    scores: np.ndarray  # int32 (group of 8 classes, node, parent's state and state, lane)
    probabilities: np.ndarray  # float64 (node, parent's state, state, class), for summing out
    parents: np.ndarray  # a node with no parent stands as its own
    children_first: np.ndarray
    unit: float  # score per doubling of probability
    n_classes: int


def compile_network(network: Network) -> Tables:
    n_classes = len(network.prior)
    n_lanes = -(-n_classes // WIDTH) * WIDTH
    size = max(node.n_states for node in network.nodes) + 1
    probabilities = np.zeros((len(network.nodes), size, size, n_lanes))
    for table, node in zip(probabilities, network.nodes, strict=True):
        by_state = node.probabilities.transpose(1, 2, 0)
        rows = slice(None) if node.parent is None else slice(1, len(by_state) + 1)
        table[rows, 1 : node.n_states + 1, :n_classes] = by_state

    # A missing state scores 0. Every pixel reads one row of node 0, so the prior rides there.
    logs = np.log2(probabilities, where=probabilities > 0, out=np.zeros_like(probabilities))
    logs[0, :, :, :n_classes] += np.log2(network.prior)
    deepest = 1 - logs.min(axis=(1, 2, 3)).sum()
    unit = min(_FINEST_UNIT, 2.0 ** np.floor(np.log2(_DEEPEST_SCORE / deepest)))
    parents = [i if node.parent is None else node.parent for i, node in enumerate(network.nodes)]
    scores = np.rint(logs * unit).astype(np.int32)
    scores[0, :, :, n_classes:] = np.iinfo(np.int32).min  # padding never wins
    grouped = scores.reshape(len(scores), size * size, -1, WIDTH).transpose(2, 0, 1, 3)
    return Tables(
        scores=np.ascontiguousarray(grouped),
        probabilities=probabilities,
        parents=np.array(parents, np.int64),
        children_first=np.array(network.parents_first()[::-1], np.int64),
        unit=float(unit),
        n_classes=n_classes,
    )
