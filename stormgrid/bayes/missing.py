"""Sum missing inputs out of the network, exactly."""

import numpy as np

from stormgrid.bayes.network import MISSING
from stormgrid.bayes.tables import Tables
from stormgrid.jit import kernel

_FACTORS_PER_RESCALE = 8  # far fewer than could underflow float64


@kernel
def find_missing(
    states: np.ndarray,
    start: int,
    stop: int,
    parents: np.ndarray,
    seen: np.ndarray,
    orphaned: np.ndarray,
) -> bool:
    """Mark in `seen` the pixels with any input, and in `orphaned` those that need summing out.

    A pixel is orphaned if it has an input whose parent is missing. Returns whether any is.
    """
    seen[:] = 0
    orphaned[:] = 0
    for node in range(len(states)):
        own, parent = states[node, start:stop], states[parents[node], start:stop]
        # One output a loop: LLVM gives up vectorising when too many arrays might overlap.
        for pixel in range(len(own)):
            seen[pixel] |= own[pixel]
        for pixel in range(len(own)):
            orphaned[pixel] |= (parent[pixel] == MISSING) & (own[pixel] != MISSING)
    return bool(np.count_nonzero(orphaned))


@kernel
def sum_out(
    states: np.ndarray, start: int, orphaned: np.ndarray, tables: Tables, sums: np.ndarray
) -> None:
    """Add the terms that no table row holds: those of inputs whose parent is missing.

    This is the upward pass of belief propagation (Pearl 1988), over the missing nodes only.
    `evidence[node, state]` is the likelihood, per class, of what was seen below the node.
    """
    probability, parents, order = tables.probabilities, tables.parents, tables.children_first
    n_nodes, size, _, n_lanes = probability.shape
    n_classes, unit = tables.n_classes, tables.unit
    evidence = np.empty((n_nodes, size, n_lanes))
    factors = np.empty(n_nodes, np.int64)  # how many went into each node's evidence
    logs, message = np.empty(n_classes), np.empty(n_lanes)
    for pixel in range(len(orphaned)):
        if not orphaned[pixel]:
            continue
        factors[:] = 0
        logs[:] = 0
        for node in order:
            parent = parents[node]
            own, above = states[node, start + pixel], states[parent, start + pixel]
            settled = above != MISSING or parent == node  # the parent's state is known
            if (own != MISSING and settled) or (own == MISSING and factors[node] == 0):
                continue  # the table row has this term, or nothing was seen at or below the node
            for given in range(above, above + 1) if settled else range(1, size):
                if own == MISSING:
                    message[:] = 0
                    for state in range(1, size):
                        for lane in range(n_lanes):
                            below = evidence[node, state, lane]
                            message[lane] += probability[node, given, state, lane] * below
                else:
                    for lane in range(n_lanes):
                        message[lane] = probability[node, given, own, lane]
                if settled:
                    for lane in range(n_classes):
                        logs[lane] += np.log2(message[lane])
                else:
                    for lane in range(n_lanes):
                        so_far = evidence[parent, given, lane] if factors[parent] else 1.0
                        evidence[parent, given, lane] = so_far * message[lane]
            if not settled:
                factors[parent] += 1 + factors[node]
                if factors[parent] > _FACTORS_PER_RESCALE:
                    _rescale(evidence[parent], logs)
                    factors[parent] = 1
        for lane in range(n_classes):
            sums[lane, pixel] += round(logs[lane] * unit)


@kernel
def _rescale(evidence: np.ndarray, logs: np.ndarray) -> None:
    for lane in range(len(logs)):
        top = 0.0
        for state in range(1, len(evidence)):
            top = max(top, evidence[state, lane])
        for state in range(1, len(evidence)):
            evidence[state, lane] /= top
        logs[lane] += np.log2(top)
