import numpy as np
import pytest
from sklearn import metrics

from stormgrid.accuracy.matrix import describe_matrix, error_matrix, kappa


def test_figures_match_scikit_learn():
    rng = np.random.default_rng(0)
    reference = rng.integers(4, size=500)
    mapped = np.where(rng.random(500) < 0.6, reference, rng.integers(3, size=500))
    matrix = error_matrix(mapped, reference, 4)
    np.testing.assert_array_equal(matrix.T, metrics.confusion_matrix(reference, mapped))
    assert describe_matrix(matrix, ())["overall_accuracy"] == pytest.approx(
        metrics.accuracy_score(reference, mapped)
    )
    assert kappa(matrix) == pytest.approx(metrics.cohen_kappa_score(reference, mapped))


def test_kappa_of_one_class_is_unknown():
    assert kappa(np.array([[5]])) is None
