"""The kernels against pgmpy's exact inference and against plain NumPy."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pgmpy.inference import VariableElimination

from stormgrid.bayes import kernels
from stormgrid.bayes.learn import NetworkParams, learn_network
from stormgrid.bayes.library import to_pgmpy
from stormgrid.bayes.network import Network, Node
from stormgrid.bayes.powers import exp2, log2
from stormgrid.bayes.states import to_states
from stormgrid.bayes.structures import STRUCTURES
from stormgrid.bayes.tables import compile_network


def correlated(n_rows, n_inputs, n_classes, seed=0):
    rng = np.random.default_rng(seed)
    classes = rng.integers(n_classes, size=n_rows)
    noise = rng.normal(size=(n_rows, n_inputs)).cumsum(axis=1) / 2
    return rng.normal(size=(n_classes, n_inputs))[classes] + noise, classes


def states_of(values, network):
    return to_states(list(values.T), [node.breaks for node in network.nodes])


def numpy_posterior(network, states):
    """One pixel's posterior, by summing over the tree in logarithms."""

    def below(index):  # (class, parent's state)
        node = network.nodes[index]
        logs = np.log(node.probabilities)
        for child, other in enumerate(network.nodes):
            if other.parent == index:
                logs = logs + below(child)[:, None, :]
        return logs[..., states[index] - 1] if states[index] else np.logaddexp.reduce(logs, axis=-1)

    roots = [index for index, node in enumerate(network.nodes) if node.parent is None]
    logs = np.log(network.prior) + sum(below(root)[:, 0] for root in roots)
    return np.exp(logs - np.logaddexp.reduce(logs))


def random_network(rng, n_inputs, n_classes, parent_of):
    sizes = rng.integers(1, 7, n_inputs)
    nodes = []
    for index, size in enumerate(sizes):
        parent = parent_of(index) if index else None
        rows = n_classes, 1 if parent is None else sizes[parent]
        table = rng.dirichlet(np.full(size, 0.4), rows) + 1e-7
        breaks = np.arange(size - 1, dtype=np.float32)
        nodes.append(Node(breaks, parent, table / table.sum(axis=-1, keepdims=True)))
    return Network("tan", rng.dirichlet(np.ones(n_classes)), tuple(nodes))


def random_states(rng, network, n_pixels, missing):
    states = np.array([rng.integers(1, n.n_states + 1, n_pixels) for n in network.nodes], np.uint8)
    return states * (rng.random(states.shape) >= missing)


@pytest.mark.parametrize("missing", [0, 0.4])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_posteriors_match_pgmpy(structure, missing):
    values, classes = correlated(3000, 6, 7)
    network = learn_network(values, classes, 7, NetworkParams(structure))
    pixels = np.where(np.random.default_rng(1).random((60, 6)) < missing, np.nan, values[:60])
    states = states_of(pixels, network)
    exact = VariableElimination(to_pgmpy(network, [f"x{i}" for i in range(6)], range(7), "class"))
    expected = [
        exact.query(["class"], {f"x{i}": int(s) - 1 for i, s in enumerate(pixel) if s}).values
        for pixel in states.T
    ]
    found = kernels.posteriors(states, compile_network(network)).T
    np.testing.assert_allclose(found, expected, atol=1e-4)


@given(
    seed=st.integers(0, 10**6),
    n_inputs=st.integers(1, 12),
    n_classes=st.sampled_from([1, 2, 7, 8, 9, 17, 64, 70]),
    missing=st.sampled_from([0, 0.2, 0.7]),
)
def test_any_forest_matches_numpy(seed, n_inputs, n_classes, missing):
    rng = np.random.default_rng(seed)
    network = random_network(
        rng, n_inputs, n_classes, lambda i: int(rng.integers(i)) if rng.random() < 0.8 else None
    )
    states, tables = random_states(rng, network, 20, missing), compile_network(network)
    expected = np.array([numpy_posterior(network, pixel) for pixel in states.T])
    np.testing.assert_allclose(kernels.posteriors(states, tables).T, expected, atol=1e-4)

    classes, confidence = kernels.classes_and_confidence(states, tables)
    seen = states.any(axis=0)
    np.testing.assert_allclose(confidence[seen], expected.max(axis=1)[seen], atol=1e-4)
    np.testing.assert_allclose(expected[seen, classes[seen]], confidence[seen], atol=1e-4)
    assert (classes[~seen] == n_classes).all()
    assert np.isnan(confidence[~seen]).all()


@pytest.mark.parametrize("parent_of", [lambda i: 0, lambda i: i - 1], ids=["star", "chain"])
def test_hundreds_of_inputs_neither_overflow_nor_underflow(parent_of):
    rng = np.random.default_rng(0)
    network = random_network(rng, 400, 3, parent_of)
    states = random_states(rng, network, 4, missing=0.3)
    states[0] = 0
    expected = [numpy_posterior(network, pixel) for pixel in states.T]
    found = kernels.posteriors(states, compile_network(network)).T
    np.testing.assert_allclose(found, expected, atol=1e-3)


@given(cut=st.integers(0, 1500))
def test_a_pixel_does_not_depend_on_its_batch(cut):
    rng = np.random.default_rng(0)
    network = random_network(rng, 6, 9, lambda i: i // 2)
    states, tables = random_states(rng, network, 1500, 0.001), compile_network(network)
    parts = [kernels.posteriors(part, tables) for part in np.split(states, [cut], axis=1)]
    np.testing.assert_array_equal(np.hstack(parts), kernels.posteriors(states, tables))


def test_a_tie_goes_to_the_first_class():
    node = Node(np.zeros(1, np.float32), None, np.full((20, 1, 2), 0.5))
    tables = compile_network(Network("naive", np.full(20, 0.05), (node,)))
    assert kernels.best_classes(np.array([[1, 2]], np.uint8), tables).tolist() == [0, 0]


def test_exp2_matches_numpy():
    powers = np.linspace(-60, 0, 500, dtype=np.float32)
    np.testing.assert_allclose(list(map(exp2, powers)), np.exp2(powers), rtol=5e-6)


def test_log2_matches_numpy():
    values = np.geomspace(1e-4, 2, 500, dtype=np.float32)
    np.testing.assert_allclose(list(map(log2, values)), np.log2(values), atol=1e-5)


def test_unseen_states_and_a_class_without_samples_give_sound_posteriors():
    """Pitfall 22."""
    values = np.array([[0, 0], [1, 1], [2, 2], [3, 3]] * 10, float)
    network = learn_network(values, np.array([0, 0, 2, 2] * 10), 3, NetworkParams(n_states=5))
    states = states_of(np.array([[0, 3], [99, -99]], float), network)
    found = kernels.posteriors(states, compile_network(network))
    np.testing.assert_allclose(found.sum(axis=0), 1, atol=1e-5)
    assert found[1].max() < 1e-6


def test_two_of_22_inputs_are_enough_and_none_is_nodata():
    """Pitfall 23."""
    values, classes = correlated(2000, 22, 4)
    network = learn_network(values, classes, 4, NetworkParams(n_states=5))
    pixels = np.full((2, 22), np.nan)
    pixels[0, [3, 20]] = values[0, [3, 20]]
    states, tables = states_of(pixels, network), compile_network(network)
    expected = numpy_posterior(network, states[:, 0])
    np.testing.assert_allclose(kernels.posteriors(states, tables)[:, 0], expected, atol=1e-4)
    assert kernels.best_classes(states, tables).tolist() == [expected.argmax(), 4]


SAME_BITS = """
import hashlib, numpy as np
from stormgrid.bayes import kernels
from stormgrid.bayes.network import Network, Node
from stormgrid.bayes.tables import compile_network
rng = np.random.default_rng(0)
nodes = [Node(np.arange(4.0), i - 1 if i else None, rng.dirichlet(np.ones(5), (11, 5 if i else 1)))
         for i in range(6)]
tables = compile_network(Network("tan", rng.dirichlet(np.ones(11)), tuple(nodes)))
states = rng.integers(0, 6, (6, 5000)).astype(np.uint8)
print(hashlib.sha256(kernels.posteriors(states, tables).tobytes()).hexdigest())
"""


def test_a_cpu_without_avx2_gives_the_same_bits(tmp_path):
    plain = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    here, generic = (
        subprocess.check_output([sys.executable, "-c", SAME_BITS], env=os.environ | extra)
        for extra in ({}, plain)
    )
    assert here == generic
