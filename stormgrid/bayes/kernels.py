"""Inference on compiled tables. A pixel's result depends on its own states alone."""

import numpy as np

from stormgrid.bayes.lanes import ROW_STEP, WIDTH, sum_block
from stormgrid.bayes.missing import find_missing, sum_out
from stormgrid.bayes.network import MISSING
from stormgrid.bayes.powers import exp2
from stormgrid.bayes.tables import Tables
from stormgrid.jit import kernel

# Pixels at a time, so that the scratch arrays stay in the first-level cache.
# It is a multiple of WIDTH but not a power of two, which would put all rows in the same cache sets.
_TILE = 448


def best_classes(states: np.ndarray, tables: Tables) -> np.ndarray:
    """Each pixel's likeliest class; `n_classes` where every input is missing."""
    return _evaluate(states, tables, n_confidences=0, n_posteriors=0)[0]


def classes_and_confidence(states: np.ndarray, tables: Tables) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's likeliest class and its posterior, which is NaN if every input is missing."""
    classes, confidence, _ = _evaluate(
        states, tables, n_confidences=states.shape[1], n_posteriors=0
    )
    confidence[classes == tables.n_classes] = np.nan
    return classes, confidence


def posteriors(states: np.ndarray, tables: Tables) -> np.ndarray:
    """(class, pixel) probabilities. With every input missing they are the prior."""
    return _evaluate(states, tables, n_confidences=states.shape[1], n_posteriors=states.shape[1])[2]


def _evaluate(
    states: np.ndarray, tables: Tables, n_confidences: int, n_posteriors: int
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
