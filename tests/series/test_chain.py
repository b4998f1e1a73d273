"""The chain, the spells and the choice of labels, against plain NumPy."""

from itertools import groupby, pairwise, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stormgrid.series.chain import BUILDING, CLEARING, STEADY, UNHEARD, Chain
from stormgrid.series.kernels import NO_VIEW
from stormgrid.series.labels import unchanged
from stormgrid.series.spells import last_change, steady_imperviousness

IMPERVIOUS = np.array([0, 0, 0.5])
WOOD, FIELD, TOWN = range(3)
SEEDS = st.integers(0, 2**32 - 1)


def cost_of(path, costs, chain, setting):
    views = np.flatnonzero(costs[:, 0] != NO_VIEW)
    changes = (
        max(chain.change_costs[setting, path[a], path[b]] - chain.span_credits[a, b], 0)
        for a, b in pairwise(views)
        if path[a] != path[b]
    )
    return sum(int(costs[year, path[year]]) for year in views) + sum(changes)


@given(SEEDS)
def test_no_path_costs_less_than_the_kernels(seed):
    rng = np.random.default_rng(seed)
    chain = Chain.of([2000, 2001, 2002, 2010], IMPERVIOUS)
    costs = rng.choice(np.uint8([0, 10, 120, 221]), (4, 3, 1, 260))
    costs[np.broadcast_to(rng.random((4, 1, 1, 260)) < 0.2, costs.shape)] = NO_VIEW
    settings = rng.choice([UNHEARD, STEADY, BUILDING, CLEARING], (1, 260))
    paths = chain.paths(costs, settings)
    for pixel in (0, 255, 256, 259):
        own, path, setting = costs[:, :, 0, pixel], paths[:, 0, pixel], settings[0, pixel]
        if (own == NO_VIEW).all():
            assert (path == 3).all()
            continue
        least = min(cost_of(other, own, chain, setting) for other in product(range(3), repeat=4))
        assert cost_of(path, own, chain, setting) == least


def decoded(views, sure=0.9):
    chain, costs = Chain.of(range(len(views)), IMPERVIOUS), []
    for view in views:
        chances = np.where(np.arange(3) == view, sure, (1 - sure) / 2).astype("f4")
        costs.append(
            chain.costs(chances[:, None, None] * (np.nan if view is None else 1), range(3))
        )
    return chain.decode(np.array(costs)).ravel().tolist()


@pytest.mark.parametrize(
    ("views", "expected"),
    [
        ([WOOD, TOWN, WOOD, WOOD], [WOOD] * 4),
        ([WOOD, WOOD, TOWN, TOWN], [WOOD, WOOD, TOWN, TOWN]),
        ([WOOD, WOOD, TOWN], [WOOD, WOOD, TOWN]),
        ([TOWN, TOWN, WOOD], [TOWN, TOWN, WOOD]),
        ([TOWN, WOOD, TOWN, TOWN], [TOWN] * 4),
        ([None, WOOD, None, TOWN, TOWN, None], [WOOD] * 3 + [TOWN] * 3),
        ([TOWN] * 6 + [FIELD] * 6, [TOWN] * 6 + [FIELD] * 6),
        ([None, None], [3, 3]),
    ],
)
def test_change_is_rare_in_either_direction(views, expected):
    assert decoded(views) == expected


def costs_of_town(chain, chances):
    """The costs of views that give the town these (year, y, x) chances, and the wood the rest."""
    views = np.float32([1 - chances, chances]).swapaxes(0, 1)
    return np.array([chain.costs(view, [WOOD, TOWN]) for view in views])


@pytest.mark.parametrize("n_years", [3, 8])
def test_noise_builds_as_much_as_it_clears(n_years):
    rng, chain = np.random.default_rng(0), Chain.of(range(n_years), IMPERVIOUS)
    first, *_, last = chain.decode(costs_of_town(chain, rng.beta(0.5, 0.5, (n_years, 200, 200))))
    built, cleared = ((first == a) & (last == b) for a, b in ((WOOD, TOWN), (TOWN, WOOD)))
    assert built.sum() > 1_000
    assert built.sum() == pytest.approx(cleared.sum(), rel=0.1)


@pytest.mark.parametrize("order", [1, -1])
def test_neighbours_that_change_together_are_believed_sooner(order):
    chain, chances = Chain.of(range(3), IMPERVIOUS), np.full((3, 9, 16), 0.02)
    chances[2, 2:7, 2:7] = chances[2, 4, 13] = 0.85  # a patch, and a lone pixel
    chances[2, 4, 4] = 0.7  # too doubtful for a first look
    expected = np.full(chances.shape, WOOD)
    expected[2, 2:7, 2:7] = TOWN
    found = chain.decode(costs_of_town(chain, chances[::order]))
    np.testing.assert_array_equal(found, expected[::order])


def test_a_class_whose_labels_were_under_cloud_neither_gains_nor_loses():
    chain = Chain.of(range(4), IMPERVIOUS)
    of_all = np.float32([[0.02, 0.6], [0.02, 0.39], [0.96, 0.01]])[:, None]
    of_two = np.float32([[0.5, 0.3], [0.5, 0.7]])[:, None]
    costs = [chain.costs(of_all, range(3)), *[chain.costs(of_two, [WOOD, FIELD])] * 3]
    town, other = chain.decode(np.array(costs))[:, 0].T
    assert (town == TOWN).all()
    assert TOWN not in other


@given(SEEDS)
def test_spells(seed):
    rng = np.random.default_rng(seed)
    classes = rng.choice(np.uint16([0, 0, 0, 1, 2]), (7, 1, 5))
    values = np.where(rng.random(classes.shape) < 0.3, np.nan, rng.random(classes.shape, "f4"))
    steadied, last = steady_imperviousness(values, classes), last_change(classes, range(1, 8), 2)
    for pixel in range(5):
        own = classes[:, 0, pixel]
        for _, spell in groupby(range(7), own.__getitem__):
            known = values[spell := list(spell), 0, pixel]
            expected = np.median(known[known >= 0]) if (known >= 0).any() else np.nan
            np.testing.assert_allclose(steadied[spell, 0, pixel], expected, rtol=1e-6)
        mapped = np.flatnonzero(own != 2)
        changes = [b + 1 for a, b in pairwise(mapped) if own[a] != own[b]]
        assert last[0, pixel] == (max(changes, default=0) if len(mapped) else 65535)


@pytest.mark.parametrize("changed_share", [0, 0.1, 0.4])
def test_changed_labels_are_found_across_sensors(changed_share):
    rng = np.random.default_rng(0)
    classes, spectra = np.arange(1500) % 3, rng.uniform(0, 100, (3, 5))
    is_changed = (classes == TOWN) & (rng.random(1500) < changed_share)
    own = rng.normal(0, 6, (1500, 5))
    then = spectra[np.where(is_changed, WOOD, classes)] + own + rng.normal(0, 4, own.shape)
    then = then @ rng.normal(0, 30, (5, 4)) + 5_000  # other bands, in other units
    then[:30] = np.nan
    is_kept = unchanged(spectra[classes] + own, then, classes)
    assert not is_kept[:30].any()
    assert is_kept[is_changed].sum() <= 0.02 * is_changed.sum()
    assert is_kept[30:][~is_changed[30:]].mean() > 0.95
