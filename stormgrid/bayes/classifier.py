"""The network behind scikit-learn's interface."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from stormgrid.bayes import kernels
from stormgrid.bayes.learn import NetworkParams, learn_network
from stormgrid.bayes.library import to_pgmpy
from stormgrid.bayes.states import count_table, to_states
from stormgrid.bayes.tables import compile_network
from stormgrid.jit import every_count, look_up

_BATCH = 2**15  # rows at a time, so that row-ordered input stays in cache between its columns


class BayesNetClassifier(ClassifierMixin, BaseEstimator):
    """A discrete Bayesian network classifier, compiled to lookup tables.

    NaN is a missing value, in training and in prediction, and is summed out exactly. A row with
    no values gets the class prior. 8-bit and 16-bit integers are the fastest input.

    Parameters
    ----------
    structure : {"tan", "naive", "mwst", "selective", "joint"}
        Tree-augmented; naive Bayes; a maximum-weight spanning tree that includes the class; naive
        Bayes on the helpful features alone; or naive Bayes with correlated pairs joined.
    n_states : int
        The most states per feature, from 2 to 64.
    smoothing : float
        Imagined samples added to each row of counts.
    discretisation : {"equal_frequency", "equal_width", "standard_deviation", "entropy"}
        How a feature is cut into states.

    Attributes
    ----------
    classes_ : ndarray
        The labels, in the order of `predict_proba`'s columns.
    network_ : Network
        The prior, and each feature's breaks, parent and probabilities.
    """

    def __init__(
        self,
        structure: str = NetworkParams.structure,
        n_states: int = NetworkParams.n_states,
        smoothing: float = NetworkParams.smoothing,
        discretisation: str = NetworkParams.discretisation,
    ) -> None:
        self.structure = structure
        self.n_states = n_states
        self.smoothing = smoothing
        self.discretisation = discretisation

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any) -> "BayesNetClassifier":
        params = NetworkParams(**self.get_params())
        X, y = validate_data(self, X, y, ensure_all_finite="allow-nan")
        check_classification_targets(y)
        self.classes_, classes = np.unique(y, return_inverse=True)
        self.network_ = learn_network(X, classes, len(self.classes_), params)
        self._tables = compile_network(self.network_)
        return self

    def predict(self, X: Any) -> np.ndarray:
        X = self._checked(X)
        labels = np.append(self.classes_, self.classes_[[self.network_.prior.argmax()]])
        predicted = np.empty(len(X), labels.dtype)
        for rows, states in self._batches(X):
            classes = kernels.best_classes(states, self._tables)
            if labels.dtype.kind in "iu":
                look_up(classes, labels, predicted[rows])
            else:
                predicted[rows] = labels[classes]
        return predicted

    def predict_proba(self, X: Any) -> np.ndarray:
        X = self._checked(X)
        shares = np.empty((len(X), len(self.classes_)))
        for rows, states in self._batches(X):
            shares[rows] = kernels.posteriors(states, self._tables).T
        shares /= shares.sum(axis=1, keepdims=True)  # the kernel's sum is 1 only in float32
        return shares

    def to_pgmpy(self) -> Any:
        """The fitted network as a pgmpy `DiscreteBayesianNetwork`, whose target is "class"."""
        check_is_fitted(self)
        numbered = [f"x{index}" for index in range(self.n_features_in_)]
        names = list(getattr(self, "feature_names_in_", numbered))
        return to_pgmpy(self.network_, names, self.classes_.tolist(), "class")

    def _checked(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, ensure_all_finite="allow-nan")

    def _batches(self, X: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        rules = [node.breaks for node in self.network_.nodes]
        counts = every_count(X.dtype)
        if counts is not None and len(X) > len(counts):
            rules = [count_table(breaks, counts) for breaks in rules]
        for start in range(0, len(X), _BATCH):
            rows = slice(start, start + _BATCH)
            yield rows, to_states(list(X[rows].T), rules)
