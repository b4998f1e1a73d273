"""Inference on compiled tables, with missing inputs summed out exactly.

A pixel's result depends on its own states alone.
"""

import numpy as np

from stormgrid.bayes.lanes import ROW_STEP, WIDTH, sum_block
from stormgrid.bayes.network import MISSING
from stormgrid.bayes.powers import exp2
from stormgrid.bayes.tables import Tables
from stormgrid.jit import kernel

# Pixels at a time, so that the scratch arrays stay in the first-level cache.
# It is a multiple of WIDTH but not a power of two, which would put all rows in the same cache sets.
_TILE = 448

_FACTORS_PER_RESCALE = 8  # far fewer than could underflow float64


def best_classes(states: np.ndarray, tables: Tables) -> np.ndarray:
    """Each pixel's likeliest class; `n_classes` where every input is missing."""
    return _evaluate(states, tables)[0]


def classes_and_confidence(states: np.ndarray, tables: Tables) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's likeliest class and its posterior, which is NaN if every input is missing."""
    classes, confidence, _ = _evaluate(states, tables, n_confidences=states.shape[1])
    confidence[classes == tables.n_classes] = np.nan
    return classes, confidence


def posteriors(states: np.ndarray, tables: Tables) -> np.ndarray:
    """The (class, pixel) probabilities. With every input missing they are the prior."""
    return _evaluate(states, tables, n_confidences=states.shape[1], n_posteriors=states.shape[1])[2]


def _evaluate(
    states: np.ndarray, tables: Tables, n_confidences: int = 0, n_posteriors: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    classes = np.empty(states.shape[1], np.uint16)
    confidence = np.empty(n_confidences, np.float32)
    probabilities = np.empty((tables.n_classes, n_posteriors), np.float32)
    _infer(np.ascontiguousarray(states), tables, classes, confidence, probabilities)
    return classes, confidence, probabilities


@kernel
def _infer(
    states: np.ndarray,
    tables: Tables,
    classes: np.ndarray,
    confidence: np.ndarray,
    probabilities: np.ndarray,
) -> None:
    """Fill `classes`, and `confidence` and `probabilities` unless they are empty."""
    scores = tables.scores.copy()  # numba aligns its arrays, so no vector straddles cache lines
    n_nodes, n_lanes, n_classes = len(states), len(scores) * WIDTH, tables.n_classes
    rows = np.zeros((n_nodes, _TILE), np.uint16)
    sums, best = np.empty((n_lanes, _TILE), np.int32), np.empty(_TILE, np.int32)
    odds = np.empty((n_classes, _TILE), np.float32)
    seen, orphaned = np.empty(_TILE, np.uint8), np.empty(_TILE, np.uint8)
    for start in range(0, states.shape[1], _TILE):
        stop = min(start + _TILE, states.shape[1])
        has_missing = _find_rows(states, start, stop, tables, rows) == MISSING
        for group in range(len(scores)):
            table, group_sums = scores[group], sums[group * WIDTH :]
            for pixel in range(0, _TILE, WIDTH):
                sum_block(table, rows, pixel, group_sums)
        if has_missing and find_missing(states, start, stop, tables.parents, seen, orphaned):
            sum_out(states, start, orphaned, tables, sums)
        _pick(sums, best, classes[start:stop])
        if has_missing:
            for pixel in range(stop - start):
                if not seen[pixel]:
                    classes[start + pixel] = n_classes
        if len(confidence):
            _normalise(sums, best, tables.unit, odds, confidence[start:stop])
        if probabilities.size:
            for index in range(n_classes):
                out, top = probabilities[index, start:stop], confidence[start:stop]
                for pixel in range(len(out)):
                    out[pixel] = odds[index, pixel] * top[pixel]


@kernel
def _find_rows(
    states: np.ndarray, start: int, stop: int, tables: Tables, rows: np.ndarray
) -> np.uint8:
    """Write where each node's table row begins, and return the lowest state met."""
    size, lowest = np.uint16(tables.probabilities.shape[1]), np.uint8(255)
    # Slices cost a reference count each. Unsigned indices vectorise without them.
    first = np.uint64(start)
    for node, parent in enumerate(tables.parents):
        for pixel in range(np.uint64(stop - start)):
            own = states[node, first + pixel]
            rows[node, pixel] = (states[parent, first + pixel] * size + own) * ROW_STEP
            lowest = min(lowest, own)
    return lowest


@kernel
def _pick(sums: np.ndarray, best: np.ndarray, classes: np.ndarray) -> None:
    """The highest score and its class. A tie goes to the first."""
    best[:] = np.iinfo(np.int32).min
    for first in range(0, len(sums), WIDTH):
        group = sums[first:]
        for pixel in range(len(classes)):
            top, leader = best[pixel], np.int32(classes[pixel])
            for lane in range(WIDTH):
                leader = np.int32(first + lane) if group[lane, pixel] > top else leader
                top = max(top, group[lane, pixel])
            best[pixel], classes[pixel] = top, leader


@kernel
def _normalise(
    sums: np.ndarray, best: np.ndarray, unit: float, odds: np.ndarray, confidence: np.ndarray
) -> None:
    """Each class's odds against the best one, and the best one's probability."""
    per_score = np.float32(1 / unit)
    confidence[:] = 0
    for index in range(len(odds)):
        for pixel in range(len(confidence)):
            behind = np.float32(np.int32(sums[index, pixel] - best[pixel]))
            odds[index, pixel] = exp2(behind * per_score)
            confidence[pixel] += odds[index, pixel]
    for pixel in range(len(confidence)):
        confidence[pixel] = np.float32(1) / confidence[pixel]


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
