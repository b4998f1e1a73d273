"""A classifier, ready for pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from stormgrid.bayes import kernels
from stormgrid.bayes.network import Network
from stormgrid.bayes.states import count_table, to_states
from stormgrid.bayes.tables import Tables, compile_network
from stormgrid.grid.encoding import FLOAT32, Encoding
from stormgrid.jit import every_count
from stormgrid.landuse.classifiers.gaussian import Signatures
from stormgrid.landuse.kernels import gaussian_scores, softmax

InputColumns = Sequence[np.ndarray]  # one flat array per input


class Predictor(Protocol):
    @property
    def n_classes(self) -> int: ...

    def predict_proba(self, columns: InputColumns) -> np.ndarray:
        """The probabilities, as (class, pixel)."""

    def predict(self, columns: InputColumns) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's class, and its probability."""


def predictor_of(
    estimator: Network | Signatures, encodings: Sequence[Encoding] | None = None
) -> Predictor:
    """Make a classifier ready for pixels. Without encodings, it reads float values."""
    if isinstance(estimator, Network):
        return NetworkPredictor.of(estimator, encodings or [FLOAT32] * len(estimator.nodes))
    return SignaturePredictor(estimator, tuple(encodings or [FLOAT32] * estimator.means.shape[1]))


@dataclass(frozen=True)
class NetworkPredictor:
    tables: Tables
    rules: tuple[np.ndarray, ...]  # for `to_states`
    encodings: tuple[Encoding, ...]

    @classmethod
    def of(cls, network: Network, encodings: Sequence[Encoding]) -> "NetworkPredictor":
        rules = (_rule(node.breaks, e) for node, e in zip(network.nodes, encodings, strict=True))
        return cls(compile_network(network), tuple(rules), tuple(encodings))

    @property
    def n_classes(self) -> int:
        return self.tables.n_classes

    def _states(self, columns: InputColumns) -> np.ndarray:
        ready = []
        for column, rule, encoding in zip(columns, self.rules, self.encodings, strict=True):
            is_ready = rule.dtype == np.uint8 or encoding.is_decoded(column)
            ready.append(column if is_ready else encoding.decode(column))
        return to_states(ready, self.rules)

    def predict_proba(self, columns: InputColumns) -> np.ndarray:
        return kernels.posteriors(self._states(columns), self.tables)

    def predict(self, columns: InputColumns) -> tuple[np.ndarray, np.ndarray]:
        return kernels.classes_and_confidence(self._states(columns), self.tables)


def _rule(breaks: np.ndarray, encoding: Encoding) -> np.ndarray:
    counts = every_count(np.dtype(encoding.dtype))
    return breaks if counts is None else count_table(breaks, encoding.decode(counts))


def _decoded(columns: InputColumns, encodings: Sequence[Encoding]) -> np.ndarray:
    return np.array([e.decode(column) for column, e in zip(columns, encodings, strict=True)])


@dataclass(frozen=True)
class SignaturePredictor:
    signatures: Signatures
    encodings: tuple[Encoding, ...]

    @property
    def n_classes(self) -> int:
        return self.signatures.n_classes

    def predict_proba(self, columns: InputColumns) -> np.ndarray:
        odds, _, confidence = self._odds(columns)
        odds *= confidence
        if (classes := self.signatures.classes) is None:
            return odds
        pairs = zip(classes.T.astype(np.float32), odds, strict=True)
        return np.asarray(sum(own[:, None] * of_cluster for own, of_cluster in pairs))

    def predict(self, columns: InputColumns) -> tuple[np.ndarray, np.ndarray]:
        if self.signatures.classes is None:
            return self._odds(columns)[1:]
        probabilities = self.predict_proba(columns)
        return probabilities.argmax(axis=0).astype(np.uint16), probabilities.max(axis=0)

    def _odds(self, columns: InputColumns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = _decoded(columns, self.encodings)
        known = np.isfinite(values)
        if known.all():
            scores = self._scores(values, np.ones(len(values), bool))
        else:  # a Gaussian's margin is a Gaussian, so a missing input is summed out exactly
            scores = np.empty((len(self.signatures.means), values.shape[1]), np.float32)
            left = np.arange(values.shape[1])
            while len(left):
                used = known[:, left[0]]
                is_alike = (known[:, left] == used[:, None]).all(axis=0)
                alike = np.ascontiguousarray(values[np.ix_(used, left[is_alike])])
                scores[:, left[is_alike]] = self._scores(alike, used)
                left = left[~is_alike]
        classes = np.empty(scores.shape[1], np.uint16)
        confidence = np.empty(scores.shape[1], np.float32)
        softmax(scores, classes, confidence)
        return scores, classes, confidence

    def _scores(self, values: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Log-likelihoods in bits, from these inputs."""
        own = self.signatures
        roots = np.linalg.cholesky(own.covariances[:, used][:, :, used])
        means = own.means[:, used]
        constants = np.log2(own.weights) - np.log2(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        tables = means, np.linalg.inv(roots) / np.sqrt(2 * np.log(2)), constants
        scores = np.empty((len(means), values.shape[1]), np.float32)
        gaussian_scores(values, *(np.ascontiguousarray(t, np.float32) for t in tables), scores)
        # The nearest mean decides between boxes, and outside them all.
        if own.half_widths is not None:
            half_widths = own.half_widths[:, used, None].astype(np.float32)
            boxes = zip(means[..., None].astype(np.float32), half_widths, strict=True)
            inside = np.array([(np.abs(values - mean) <= half).all(axis=0) for mean, half in boxes])
            scores[~inside & inside.any(axis=0)] = -np.inf
        return scores


@dataclass(frozen=True)
class EstimatorPredictor:
    """A fitted scikit-learn classifier. A pixel with nodata gets no class, unless it takes NaN."""

    estimator: Any
    encodings: tuple[Encoding, ...]
    allows_nan: bool

    @property
    def n_classes(self) -> int:
        return len(self.estimator.classes_)

    def _table(self, columns: InputColumns) -> tuple[Any, np.ndarray]:
        values = _decoded(columns, self.encodings).T
        known = np.isfinite(values)
        usable = known.any(axis=1) if self.allows_nan else known.all(axis=1)
        names = getattr(self.estimator, "feature_names_in_", None)
        if names is None:
            return values[usable], usable
        return pd.DataFrame(values[usable], columns=names), usable

    def predict_proba(self, columns: InputColumns) -> np.ndarray:
        table, usable = self._table(columns)
        probabilities = np.full((self.n_classes, len(usable)), np.nan, np.float32)
        if usable.any() and hasattr(self.estimator, "predict_proba"):
            probabilities[:, usable] = self.estimator.predict_proba(table).T
        return probabilities

    def predict(self, columns: InputColumns) -> tuple[np.ndarray, np.ndarray]:
        (table, usable), probabilities = self._table(columns), self.predict_proba(columns)
        classes = np.where(usable, probabilities.argmax(axis=0), self.n_classes).astype(np.uint16)
        has_own_rule = hasattr(self.estimator, "decision_function")
        if usable.any() and (has_own_rule or np.isnan(probabilities[0, usable]).any()):
            labels = self.estimator.predict(table)
            classes[usable] = pd.Index(self.estimator.classes_).get_indexer(labels)
        rows = np.minimum(classes, self.n_classes - 1)
        return classes, probabilities[rows, np.arange(len(classes))]
