import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pgmpy.estimators import TreeSearch
from pgmpy.parameter_estimator import DiscreteBayesianEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

from stormgrid import BayesNetClassifier, InputError
from stormgrid.bayes.breaks import DISCRETISATIONS, equal_frequency_breaks, find_breaks
from stormgrid.bayes.learn import NetworkParams, learn_network
from stormgrid.bayes.library import to_pgmpy
from stormgrid.bayes.states import count_table, to_states
from stormgrid.bayes.structures import STRUCTURES
from stormgrid.jit import every_count, take
from tests.bayes.test_inference import correlated, states_of


def test_states_hold_equal_shares():
    values = np.random.default_rng(0).lognormal(size=15_000)
    counts = np.bincount(to_states([values], [equal_frequency_breaks(values, 15)])[0])
    assert counts.tolist() == [0] + [1000] * 15


def test_a_common_value_costs_one_state():
    values = np.r_[np.zeros(9000), np.arange(1, 1001)]
    counts = np.bincount(to_states([values], [equal_frequency_breaks(values, 5)])[0])
    assert counts.tolist() == [0, 9000, 250, 250, 250, 250]


@given(
    values=st.lists(st.floats(width=32), min_size=1, max_size=50),
    breaks=st.lists(st.floats(-100, 100, width=32), max_size=63, unique=True),
)
def test_states_match_searchsorted(values, breaks):
    values, breaks = np.float32(values + breaks), np.sort(np.float32(breaks))
    expected = np.where(np.isfinite(values), np.searchsorted(breaks, values, "right") + 1, 0)
    np.testing.assert_array_equal(to_states([values], [breaks])[0], expected)


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint16", "int16"])
def test_counts_and_floats_get_the_same_states(dtype):
    counts = np.random.default_rng(0).integers(-300, 300, 999).astype(dtype)
    breaks = equal_frequency_breaks(counts, 15)
    table = count_table(breaks, every_count(counts.dtype))
    np.testing.assert_array_equal(to_states([counts], [table]), to_states([counts], [breaks]))


def test_take_matches_indexing():
    table, indices = np.arange(5) * 1.5, np.random.default_rng(0).integers(5, size=(4, 3))
    np.testing.assert_array_equal(take(table, indices.T), table[indices.T])


def test_the_tree_is_the_one_that_pgmpy_calls_tan():
    values, classes = correlated(4000, 6, 3)
    network = learn_network(values[:, [3, 0, 5, 1, 4, 2]], classes, 3, NetworkParams("tan"))
    frame = pd.DataFrame(states_of(values[:, [3, 0, 5, 1, 4, 2]], network).T).assign(use=classes)
    tan = TreeSearch(frame, 0, n_jobs=1).estimate("tan", "use", show_progress=False)
    found = {(node.parent, i) for i, node in enumerate(network.nodes) if node.parent is not None}
    assert found == {edge for edge in tan.edges() if edge[0] != "use"}


def test_probabilities_are_smoothed_counts_of_the_values_present():
    values = np.array([[0], [0], [0], [1], [np.nan], [1], [1]])
    network = learn_network(
        values, np.array([0, 0, 0, 0, 0, 1, 1]), 2, NetworkParams("naive", smoothing=2)
    )
    counts = np.array([[3, 1], [0, 2]])
    imagined = 2 * (counts + 0.1) / (counts + 0.1).sum(axis=1, keepdims=True)
    expected = (counts + imagined) / [[6], [4]]
    np.testing.assert_allclose(network.nodes[0].probabilities[:, 0], expected, atol=1e-6)
    np.testing.assert_allclose(network.prior, [5 / 7, 2 / 7])


@pytest.mark.parametrize("order", "CF")
def test_the_classifier_gives_one_answer_for_counts_and_floats(order):
    values, classes = correlated(70_000, 6, 7)
    counts = np.asarray(values * 1000 + 20_000, np.uint16, order=order)
    fitted = BayesNetClassifier().fit(counts[:5000], classes[:5000] * 100)
    predicted = fitted.predict(counts)
    np.testing.assert_array_equal(predicted, fitted.predict(counts.astype(float)))
    np.testing.assert_array_equal(predicted, fitted.predict_proba(counts).argmax(axis=1) * 100)
    assert (predicted == classes * 100).mean() > 0.8


def test_the_classifier_takes_many_classes_text_labels_and_gaps():
    values, classes = correlated(30_000, 14, 70)
    names = np.array([f"use {index}" for index in classes])
    values[np.random.default_rng(0).random(values.shape) < 0.05] = np.nan
    fitted = BayesNetClassifier(n_states=8).fit(values[:25_000], names[:25_000])
    assert fitted.score(values[25_000:], names[25_000:]) > 0.8
    nothing = np.full((1, 14), np.nan)
    np.testing.assert_allclose(fitted.predict_proba(nothing)[0], fitted.network_.prior, atol=1e-5)
    assert fitted.predict(nothing) == fitted.classes_[fitted.network_.prior.argmax()]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"structure": "TAM"}, "Did you mean 'tan'"), ({"n_states": 1}, "2 to 64")],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        BayesNetClassifier(**options).fit([[0], [1]], [0, 1])


def test_equal_width_and_standard_deviation_breaks():
    values = np.random.default_rng(0).normal(10, 2, 100_000)
    classes = np.zeros(len(values), int)
    np.testing.assert_allclose(
        find_breaks(values, classes, "standard_deviation", 7), [5, 7, 9, 11, 13, 15], atol=0.03
    )
    assert find_breaks(np.arange(101.0), classes[:101], "equal_width", 4).tolist() == [25, 50, 75]


def test_entropy_cuts_where_the_class_changes_and_nowhere_else():
    values = np.arange(300.0)
    classes = np.digitize(values, [40, 200])
    assert find_breaks(values, classes, "entropy", 15).tolist() == [39.5, 199.5]
    assert find_breaks(values, classes, "entropy", 2).tolist() == [199.5]
    assert (
        len(find_breaks(values, np.random.default_rng(0).permutation(classes), "entropy", 15)) == 0
    )


def test_each_structure_finds_what_it_is_for():
    rng = np.random.default_rng(0)
    classes = rng.integers(2, size=6000)
    first, second = classes + rng.normal(0, 0.5, (2, 6000))
    values = np.column_stack([first, first + rng.normal(0, 0.2, 6000), second])

    def arcs(structure):
        return [
            (n.parent, n.of_class)
            for n in learn_network(values, classes, 2, NetworkParams(structure)).nodes
        ]

    assert arcs("mwst") == [(None, True), (0, False), (None, True)]
    assert arcs("selective") == [(None, True), (None, False), (None, True)]
    assert arcs("joint") == [(None, True), (0, True), (None, True)]


@pytest.mark.parametrize("discretisation", DISCRETISATIONS)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_constant_and_empty_features_and_a_tiny_class_do_no_harm(structure, discretisation):
    values, classes = correlated(300, 4, 2)
    values[:, 1], values[:, 2], classes[:3] = 7, np.nan, 2
    fitted = BayesNetClassifier(structure, discretisation=discretisation).fit(values, classes)
    np.testing.assert_allclose(fitted.predict_proba(values).sum(axis=1), 1)
    assert fitted.to_pgmpy().check_model()


def test_a_grid_search_prefers_the_default_on_correlated_features():
    search = GridSearchCV(BayesNetClassifier(), {"structure": ["naive", "mwst", "tan"]}, cv=2)
    assert search.fit(*correlated(4000, 12, 20)).best_params_ == {
        "structure": BayesNetClassifier().structure
    }


@parametrize_with_checks([BayesNetClassifier()])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_tables_are_those_of_pgmpys_bayesian_estimator(structure, monkeypatch):
    def flat_prior(counts, blurs, smoothing):
        n_classes, n_above, n_states = counts.shape
        return np.full((n_classes, max(n_above - 1, 1), n_states - 1), smoothing)

    monkeypatch.setattr("stormgrid.bayes.learn._pseudo_counts", flat_prior)
    values, classes = correlated(2000, 4, 3)
    network = learn_network(values, classes, 3, NetworkParams(structure, 5, smoothing=2.0))
    names = ["x0", "x1", "x2", "x3"]
    frame = pd.DataFrame(states_of(values, network).T - 1, columns=names).assign(c=classes)
    ours = to_pgmpy(network, names, range(3), "c")
    estimator = DiscreteBayesianEstimator(prior_type="dirichlet", pseudo_counts=2)
    theirs = {table.variable: table for table in estimator.fit(ours, frame).parameters_}
    for name in names:
        np.testing.assert_allclose(ours.get_cpds(name).values, theirs[name].values, rtol=1e-12)
