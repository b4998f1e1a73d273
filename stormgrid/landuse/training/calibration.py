"""Fit the context: choose its windows, and calibrate by multinomial logistic regression.

This is Dirichlet calibration (Kull et al. 2019). A first fit gives each window one weight for all
classes. The full matrix is then held close to that, so few labels cannot bend it far.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from stormgrid.landuse.context import Context

_SHARED_RIDGE, _BIAS_RIDGE, _MATRIX_RIDGE = 1.0, 0.5, 30.0
_CHOOSING_SAMPLES = 4_000
_MOST_CLASSES_FOR_MATRIX = 50  # its weights, and the time to fit them, grow with the square of this
_LN2 = np.log(2)


class OutOfFoldPredictions(NamedTuple):
    """Labelled pixels, as seen by a classifier that was not trained on them."""

    logs: np.ndarray  # (sample, window, class), from `log_probabilities`
    classes: np.ndarray
    weights: np.ndarray  # they sum to the number of independent samples that these are worth

    def at(self, which: np.ndarray | slice) -> "OutOfFoldPredictions":
        return OutOfFoldPredictions(*(field[which] for field in self))


def fit_context(
    predictions: OutOfFoldPredictions, sizes: Sequence[int], candidates: Sequence[tuple[int, ...]]
) -> Context:
    """`sizes` are the predictions' windows. `candidates` are the sets to try, smallest first."""
    options = [
        predictions._replace(logs=predictions.logs[:, list(map(sizes.index, w))])
        for w in candidates
    ]
    step = -(-len(predictions.classes) // _CHOOSING_SAMPLES)
    fewer = [
        o.at(slice(None, None, step))._replace(weights=o.weights[::step] * step) for o in options
    ]
    shared = [
        _fit_shared(option, windows) for option, windows in zip(fewer, candidates, strict=True)
    ]
    chosen = int(np.argmin(list(map(_loss, shared, options))))
    if len(shared[chosen].bias) > _MOST_CLASSES_FOR_MATRIX:
        return shared[chosen]
    return _fit_matrix(options[chosen], shared[chosen])


def _loss(context: Context, predictions: OutOfFoldPredictions) -> float:
    probabilities = context.probabilities(predictions.logs)
    of_true_class = probabilities[np.arange(len(probabilities)), predictions.classes]
    return float(-predictions.weights @ np.log(of_true_class + 1e-12))


def _cross_entropy(
    scores: np.ndarray, predictions: OutOfFoldPredictions
) -> tuple[float, np.ndarray]:
    """The loss in nats, and its gradient, for (class, sample) scores in bits. It uses them up."""
    own = predictions.classes * scores.shape[1] + np.arange(scores.shape[1])  # flat positions
    scores -= scores.max(axis=0)
    scores *= _LN2
    of_true_class = scores.take(own)
    odds = np.exp(scores, out=scores)
    total = odds.sum(axis=0)
    odds /= total
    odds.put(own, odds.take(own) - 1)
    odds *= predictions.weights * _LN2
    return float(predictions.weights @ (np.log(total) - of_true_class)), odds


def _solve(objective: Callable[[np.ndarray], tuple[float, np.ndarray]], size: int) -> np.ndarray:
    options = {"maxiter": 60, "ftol": 1e-6}
    return minimize(objective, np.zeros(size), jac=True, method="L-BFGS-B", options=options).x


def _fit_shared(predictions: OutOfFoldPredictions, windows: tuple[int, ...]) -> Context:
    logs = np.ascontiguousarray(predictions.logs.transpose(1, 2, 0), np.float64)
    n_windows, n_classes, _ = logs.shape
    start = np.append(np.full(n_windows, 1 / n_windows), np.zeros(n_classes))
    ridge = np.append(np.full(n_windows, _SHARED_RIDGE), np.full(n_classes, _BIAS_RIDGE))
    of_class = np.bincount(predictions.classes, predictions.weights, n_classes)
    scale = 1 / np.sqrt(np.append(np.full(n_windows, of_class.sum()), of_class / 4) + ridge)

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        change = step * scale
        shared, bias = np.split(start + change, [n_windows])
        loss, slope = _cross_entropy(np.tensordot(shared, logs, 1) + bias[:, None], predictions)
        gradient = np.append(np.tensordot(logs, slope, 2), slope.sum(axis=1))
        return loss + ridge @ change**2 / 2, (gradient + ridge * change) * scale

    shared, bias = np.split(start + _solve(objective, len(start)) * scale, [n_windows])
    return Context(windows, np.eye(n_classes)[:, None] * shared[:, None], bias)


def _fit_matrix(predictions: OutOfFoldPredictions, start: Context) -> Context:
    n_classes = len(start.bias)
    logs = predictions.logs.reshape(len(predictions.logs), -1).T.astype(np.float64)
    base = start.weights.reshape(n_classes, -1) @ logs + start.bias[:, None]
    mean = np.average(logs, axis=1, weights=predictions.weights)
    inputs = np.vstack([logs - mean[:, None], np.ones(logs.shape[1])])
    ridge = np.append(np.full(len(logs), _MATRIX_RIDGE), _BIAS_RIDGE)
    # The inputs are strongly correlated. Whitening them saves most of the iterations.
    spread, axes = np.linalg.eigh(
        (inputs * predictions.weights) @ inputs.T / (4 * n_classes) + np.diag(ridge)
    )
    whiten = (axes / np.sqrt(spread)).T

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        change = step.reshape(n_classes, -1) @ whiten
        loss, slope = _cross_entropy(base + change @ inputs, predictions)
        gradient = (slope @ inputs.T + ridge * change) @ whiten.T
        return loss + (ridge * change**2).sum() / 2, gradient.ravel()

    change = _solve(objective, n_classes * len(inputs)).reshape(n_classes, -1) @ whiten
    weights = start.weights + change[:, :-1].reshape(start.weights.shape)
    return Context(start.windows, weights, start.bias + change[:, -1] - change[:, :-1] @ mean)
