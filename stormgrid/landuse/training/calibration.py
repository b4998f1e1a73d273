"""Fit the context: choose its windows, and calibrate by multinomial logistic regression.

This is Dirichlet calibration (Kull et al. 2019). A first fit gives each window one weight for all
classes. The full matrix is then held close to that, so few labels cannot bend it far.
Between the two, each table of texture gets one weight, and their sum joins the windows.
With enough labels, the matrix also bends a few tables, which lets it read one band against another.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # it loads each of its parts on first use

from stormgrid.landuse.context import Context
from stormgrid.landuse.texture import MOST_BITS, TextureTable

_SHARED_RIDGE, _BIAS_RIDGE, _MATRIX_RIDGE = 1.0, 0.5, 30.0
_AMPLE_PER_CLASS = 150  # with fewer, the matrix would learn single polygons, so it is held closer
_CHOOSING_SAMPLES = 4_000
_MOST_CLASSES_FOR_MATRIX = 50  # its weights, and the time to fit them, grow with the square of this
_TABLE_WEIGHT, _TABLE_RIDGE = 0.03, 250.0  # where a table's weight stays if labels are few
_TABLE_PRICE = 0.005  # nats per sample and unit of weight: a lasso, which drops the weak tables
_LEAST_WEIGHT = 0.01
_MOST_BENT, _TIMES_CHANCE = 4, 3.0  # each table costs time at every pixel
_LEAST_VARIANCE = 1e-3
_MOST_TEXTURE_VALUES = 8_000_000
_LN2 = np.log(2)


class OutOfFoldPredictions(NamedTuple):
    """Labelled pixels, as seen by a classifier that was not trained on them."""

    logs: np.ndarray  # (sample, window, class), from `log_probabilities`
    classes: np.ndarray
    weights: np.ndarray  # they sum to the number of independent samples that these are worth

    def thinned(self, stride: int) -> "OutOfFoldPredictions":
        """Every so many samples, weighted to stand for them all."""
        logs, classes, weights = (field[::stride] for field in self)
        return OutOfFoldPredictions(logs, classes, weights * stride)


class OutOfFoldTexture(NamedTuple):
    """Labelled pixels, as seen by tables of texture that were not learned from them."""

    bits: np.ndarray  # (table, row, class): the states of every view, one after another
    curves: np.ndarray  # (table, state, curve), along which a table may be bent
    states: np.ndarray  # (table, sample)
    first_rows: np.ndarray  # of each sample's view

    def on_curves(self, tables: Sequence[int], stride: int = 1) -> np.ndarray:
        """The samples' values on these tables' curves, as (table and curve, sample)."""
        rows = [c.take(self.states[at, ::stride]) for at in tables for c in self.curves[at].T]
        return np.reshape(rows, (len(rows), len(self.first_rows[::stride])))

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the tables' bits, as (sample, class)."""
        total = np.zeros((len(self.first_rows), self.bits.shape[2]), np.float32)
        for table in np.flatnonzero(weights):
            rows = self.first_rows + self.states[table]
            total += (self.bits[table] * np.float32(weights[table])).take(rows, axis=0)
        return total


class Calibration(NamedTuple):
    context: Context  # if any table has weight, its last "window" is their weighted sum
    table_weights: np.ndarray
    bent: tuple[int, ...] = ()  # tables
    bends: np.ndarray = np.empty(0)  # (class, bent table and curve)

    def probabilities(self, logs: np.ndarray, texture: OutOfFoldTexture) -> np.ndarray:
        more = (self.bends @ texture.on_curves(self.bent)).T if self.bent else 0
        return self.context.probabilities(_with_texture(logs, texture, self.table_weights), more)

    def with_tables(self, tables: Sequence[TextureTable], curves: np.ndarray) -> Context:
        """The context to map with. Each kept table takes in its weight and the matrix."""
        weights, kept = self.context.weights, []
        for at in sorted({*np.flatnonzero(self.table_weights), *self.bent}):
            bits = self.table_weights[at] * tables[at].bits @ weights[:, -1].T
            if at in self.bent:
                bends = np.split(self.bends, len(self.bent), axis=1)[self.bent.index(at)]
                bits += curves[at, 1 : len(bits) + 1] @ bends.T
            kept.append(replace(tables[at], bits=bits.clip(-MOST_BITS, MOST_BITS).round(4)))
        of_windows = weights[:, : len(self.context.windows)].copy()
        return replace(self.context, weights=of_windows, texture=tuple(kept))


def _with_texture(logs: np.ndarray, texture: OutOfFoldTexture, weights: np.ndarray) -> np.ndarray:
    return np.hstack([logs, texture.weighted(weights)[:, None]]) if weights.any() else logs


def fit_context(
    predictions: OutOfFoldPredictions,
    texture: OutOfFoldTexture,
    sizes: Sequence[int],
    candidates: Sequence[tuple[int, ...]],
) -> Calibration:
    """Fit a context to predictions in windows of `sizes`, trying `candidates` smallest first."""
    columns = [list(map(sizes.index, windows)) for windows in candidates]
    options = [predictions._replace(logs=predictions.logs[:, own]) for own in columns]
    stride = -(-len(predictions.classes) // _CHOOSING_SAMPLES)
    shared = list(map(_fit_shared, (option.thinned(stride) for option in options), candidates))
    chosen = int(np.argmin(list(map(_loss, shared, options))))
    context, table_weights, *_ = _fit_texture(options[chosen], texture, shared[chosen])
    if len(context.bias) > _MOST_CLASSES_FOR_MATRIX:
        return Calibration(context, table_weights)
    logs = _with_texture(options[chosen].logs, texture, table_weights)
    both = options[chosen]._replace(logs=logs)
    bent = _tables_to_bend(both, texture, context)
    context, bends = _fit_matrix(both, context, texture.on_curves(bent))
    return Calibration(context, table_weights, bent, bends)


def _tables_to_bend(
    predictions: OutOfFoldPredictions, texture: OutOfFoldTexture, context: Context
) -> tuple[int, ...]:
    """The tables whose curves best explain the errors left, chosen in turn by a score test."""
    (n_tables, _, n_curves), n_classes = texture.curves.shape, len(context.bias)
    if not n_tables:
        return ()
    stride = -(-len(predictions.classes) // (2 * _CHOOSING_SAMPLES))
    logs, classes, weights = (field[::stride] for field in predictions)
    shares = context.probabilities(logs)
    variance = np.average(shares * (1 - shares), axis=0, weights=weights) + _LEAST_VARIANCE
    errors = (np.eye(n_classes)[classes] - shares) / np.sqrt(variance)
    curves, given = texture.on_curves(range(n_tables), stride), logs.reshape(len(logs), -1).T
    columns = np.vstack([curves, given, np.ones(len(logs)), errors.T]) * np.sqrt(weights * stride)
    products = columns @ columns.T
    products += np.eye(len(products)) * _MATRIX_RIDGE

    def explained(own: slice, by: slice) -> np.ndarray:
        return products[by, own] @ np.linalg.solve(products[own, own], products[own, by])

    products -= explained(slice(len(curves), -n_classes), slice(None))
    left = {at: slice(at * n_curves, (at + 1) * n_curves) for at in range(n_tables)}
    bent: list[int] = []
    while left and len(bent) < _MOST_BENT:
        gains = {at: explained(own, slice(-n_classes, None)).trace() for at, own in left.items()}
        best = max(gains, key=gains.__getitem__)
        if gains[best] < _TIMES_CHANCE * n_curves * n_classes:
            break
        products -= explained(left.pop(best), slice(None))
        bent.append(best)
    return tuple(bent)


def _fit_texture(
    predictions: OutOfFoldPredictions, texture: OutOfFoldTexture, plain: Context
) -> Calibration:
    """One weight for each window and table. Tables that do not lower the loss get none."""
    (n_tables, n_samples), n_windows = texture.states.shape, len(plain.windows)
    none, n_classes = Calibration(plain, np.zeros(n_tables)), len(plain.bias)
    if not n_tables:
        return none
    most = max(1, min(_CHOOSING_SAMPLES, _MOST_TEXTURE_VALUES // (n_tables * n_classes)))
    stride = -(-n_samples // most)
    fewer = predictions.thinned(stride)
    terms = np.empty((n_windows + n_tables, n_classes, len(fewer.classes)), np.float32)
    terms[:n_windows] = (fewer.logs - fewer.logs.mean(axis=2, keepdims=True)).transpose(1, 2, 0)
    for out, bits, states in zip(terms[n_windows:], texture.bits, texture.states, strict=True):
        out[:] = bits.T.take(texture.first_rows[::stride] + states[::stride], axis=1)
    weights, _, _ = _fit_terms(terms, fewer, plain, _TABLE_PRICE)
    kept = np.append(np.ones(n_windows, bool), weights[n_windows:] > _LEAST_WEIGHT)
    weights[~kept] = 0
    weights[kept], bias, loss = _fit_terms(terms[kept], fewer, plain, 0)
    if not weights[n_windows:].any() or loss >= _loss(plain, fewer):
        return none
    diagonals = np.eye(n_classes)[:, None] * np.append(weights[:n_windows], 1)[:, None]
    return Calibration(Context(plain.windows, diagonals, bias), weights[n_windows:])


def _fit_terms(
    terms: np.ndarray, predictions: OutOfFoldPredictions, plain: Context, price: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The weights of (term, class, sample) bits, windows first; the bias; and the loss."""
    n_windows, n_classes, n_terms = len(plain.windows), len(plain.bias), len(terms)
    counts = n_windows, n_terms - n_windows, n_classes
    flat, total = terms.reshape(n_terms, -1), predictions.weights.sum()
    centre = np.repeat([1 / n_windows, _TABLE_WEIGHT, 0], counts)
    ridge = np.repeat([_SHARED_RIDGE, _TABLE_RIDGE, _BIAS_RIDGE], counts)
    lasso = np.repeat([0, price * total, 0], counts)
    of_class = np.bincount(predictions.classes, predictions.weights, n_classes)
    spread = np.einsum("ij,ij->i", flat, flat) / flat.shape[1]
    scale = 1 / np.sqrt(np.append(spread * total, of_class) / 4 + ridge)

    def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        at = scaled * scale
        scores = (at[:n_terms].astype(np.float32) @ flat).reshape(n_classes, -1)
        loss, slope = _cross_entropy(scores + at[n_terms:, None], predictions)
        gradient = np.append(flat @ slope.astype(np.float32).ravel(), slope.sum(axis=1))
        penalty = ridge @ (at - centre) ** 2 / 2 + lasso @ at
        return loss + penalty, (gradient + ridge * (at - centre) + lasso) * scale

    found = scipy.optimize.minimize(
        objective,
        np.concatenate([plain.weights[0, :, 0], np.zeros(counts[1]), plain.bias]) / scale,
        jac=True,
        method="L-BFGS-B",
        bounds=[(least, None) for least in np.repeat([-np.inf, 0, -np.inf], counts)],
        options={"maxiter": 40, "ftol": 1e-5},
    )
    weights, bias = np.split(found.x * scale, [n_terms])
    loss, _ = _cross_entropy(np.tensordot(weights, terms, 1) + bias[:, None], predictions)
    return weights, bias, loss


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
    start, options = np.zeros(size), {"maxiter": 60, "ftol": 1e-6}
    return scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x


def _fit_shared(predictions: OutOfFoldPredictions, windows: tuple[int, ...]) -> Context:
    logs = np.ascontiguousarray(predictions.logs.transpose(1, 2, 0), np.float64)
    n_windows, n_classes, _ = logs.shape
    start = np.append(np.full(n_windows, 1 / n_windows), np.zeros(n_classes))
    ridge = np.append(np.full(n_windows, _SHARED_RIDGE), np.full(n_classes, _BIAS_RIDGE))
    of_class = np.bincount(predictions.classes, predictions.weights, n_classes)
    scale = 1 / np.sqrt(np.append(np.full(n_windows, of_class.sum()), of_class / 4) + ridge)

    def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        change = scaled * scale
        shared, bias = np.split(start + change, [n_windows])
        loss, slope = _cross_entropy(np.tensordot(shared, logs, 1) + bias[:, None], predictions)
        gradient = np.append(np.tensordot(logs, slope, 2), slope.sum(axis=1))
        return loss + ridge @ change**2 / 2, (gradient + ridge * change) * scale

    shared, bias = np.split(start + _solve(objective, len(start)) * scale, [n_windows])
    return Context(windows, np.eye(n_classes)[:, None] * shared[:, None], bias)


def _fit_matrix(
    predictions: OutOfFoldPredictions, start: Context, more: np.ndarray
) -> tuple[Context, np.ndarray]:
    """The context, and the weights of `more`, which is further (input, sample) values."""
    n_classes = len(start.bias)
    logs = predictions.logs.reshape(len(predictions.logs), -1).T.astype(np.float64)
    base = start.weights.reshape(n_classes, -1) @ logs + start.bias[:, None]
    n_logs, logs = len(logs), np.vstack([logs, more])
    mean = np.average(logs, axis=1, weights=predictions.weights)
    inputs = np.vstack([logs - mean[:, None], np.ones(logs.shape[1])])
    scarcity = max(1, _AMPLE_PER_CLASS * n_classes / predictions.weights.sum())
    ridge = np.append(np.full(len(logs), _MATRIX_RIDGE * scarcity), _BIAS_RIDGE)
    # The inputs are strongly correlated. Whitening them saves most of the iterations.
    curvature = (inputs * predictions.weights) @ inputs.T / (4 * n_classes) + np.diag(ridge)
    spread, axes = np.linalg.eigh(curvature)
    whiten = (axes / np.sqrt(spread)).T

    def objective(whitened: np.ndarray) -> tuple[float, np.ndarray]:
        change = whitened.reshape(n_classes, -1) @ whiten
        loss, slope = _cross_entropy(base + change @ inputs, predictions)
        gradient = (slope @ inputs.T + ridge * change) @ whiten.T
        return loss + (ridge * change**2).sum() / 2, gradient.ravel()

    change = _solve(objective, n_classes * len(inputs)).reshape(n_classes, -1) @ whiten
    weights = start.weights + change[:, :n_logs].reshape(start.weights.shape)
    bias = start.bias + change[:, -1] - change[:, :-1] @ mean
    return Context(start.windows, weights, bias), change[:, n_logs:-1]
