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
        Dirichlet pseudo-counts, in samples, added to each row of a probability table.
    discretisation : {"equal_frequency", "equal_width", "standard_deviation", "entropy"}
        How a feature is cut into states.

    Attributes
    ----------
    classes_ : ndarray
        The labels, in the order of `predict_proba`'s columns.
    network_ : Network
        The prior, and each feature's breaks, parent and probabilities.

    References
    ----------
    Friedman, Geiger and Goldszmidt (1997) for "tan", Chow and Liu (1968) for "mwst", Langley and
    Sage (1994) for "selective", Pazzani (1995) for "joint", and Fayyad and Irani (1993) for
    "entropy". Park (2004) applies them to land use.

    Examples
    --------
    >>> import stormgrid
    >>> red_and_nir = [[0.04, 0.02], [0.05, 0.40]] * 50
    >>> cover = ["water", "forest"] * 50
    >>> classifier = stormgrid.BayesNetClassifier().fit(red_and_nir, cover)
    >>> classifier.predict([[0.05, 0.38], [float("nan"), 0.03]]).tolist()
    ['forest', 'water']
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
        """Learn the states, the structure and the probabilities.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Features in any units, with NaN for a missing value.
        y : array-like of shape (n_samples,)
            Labels of at most 256 classes.

        Returns
        -------
        BayesNetClassifier
            This classifier, fitted.

        Examples
        --------
        >>> import stormgrid
        >>> stormgrid.BayesNetClassifier().fit([[0.02], [0.40]], [11, 41]).classes_.tolist()
        [11, 41]
        """
        params = NetworkParams(**self.get_params())
        X, y = validate_data(self, X, y, ensure_all_finite="allow-nan")
        check_classification_targets(y)
        self.classes_, classes = np.unique(y, return_inverse=True)
        self.network_ = learn_network(X, classes, len(self.classes_), params)
        self._tables = compile_network(self.network_)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Find each sample's most probable class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Features in the units of training, with NaN for a missing value.

        Returns
        -------
        ndarray of shape (n_samples,)
            Labels from `classes_`.

        Examples
        --------
        >>> import stormgrid
        >>> classifier = stormgrid.BayesNetClassifier().fit([[0.02], [0.40]] * 50, [11, 41] * 50)
        >>> classifier.predict([[0.35]]).tolist()
        [41]
        """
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
        """Find each sample's posterior probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Features in the units of training, with NaN for a missing value.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            Probabilities from 0 to 1, in the order of `classes_`. Each row sums to 1.

        Examples
        --------
        A sample with no values gets the prior.

        >>> import stormgrid
        >>> classifier = stormgrid.BayesNetClassifier().fit([[0], [4], [5], [6]], [11, 41, 41, 41])
        >>> classifier.predict_proba([[float("nan")]]).round(2).tolist()
        [[0.25, 0.75]]
        """
        X = self._checked(X)
        probabilities = np.empty((len(X), len(self.classes_)))
        for rows, states in self._batches(X):
            probabilities[rows] = kernels.posteriors(states, self._tables).T
        # The kernel's sum is 1 only to float32's precision.
        probabilities /= probabilities.sum(axis=1, keepdims=True)
        return probabilities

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
        digital_numbers = every_count(X.dtype)
        if digital_numbers is not None and len(X) > len(digital_numbers):
            rules = [count_table(breaks, digital_numbers) for breaks in rules]
        for start in range(0, len(X), _BATCH):
            rows = slice(start, start + _BATCH)
            yield rows, to_states(list(X[rows].T), rules)
