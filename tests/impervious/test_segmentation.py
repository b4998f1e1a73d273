import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import label

from stormgrid.impervious.kernels import segment
from stormgrid.impervious.objects import Objects, Segmenter


def heterogeneity(channels, mask):
    """Zhou and Wang's, times the size."""
    size, padded, (rows, columns) = mask.sum(), np.pad(mask, 1), np.nonzero(mask)
    border = (padded[1:] != padded[:-1]).sum() + (padded[:, 1:] != padded[:, :-1]).sum()
    box = 2 * (np.ptp(rows) + np.ptp(columns) + 2)
    return size * (
        0.8 * channels[mask].std(axis=0).sum() + 0.2 * (border / size**0.5 + border / box)
    )


def plain_segment(channels, active, threshold, coefficient):
    regions = np.where(active, np.arange(active.size).reshape(active.shape), -1)
    while True:
        sides = (regions[1:], regions[:-1]), (regions[:, 1:], regions[:, :-1])
        pairs = {(min(p), max(p)) for a, b in sides for p in zip(a.flat, b.flat, strict=True)}
        costs = {
            (a, b): heterogeneity(channels, np.isin(regions, (a, b)))
            - heterogeneity(channels, regions == a)
            - heterogeneity(channels, regions == b)
            for a, b in pairs
            if 0 <= a < b
        }
        best = {r: pair for pair in sorted(costs, key=costs.get, reverse=True) for r in pair}
        ranked = sorted(costs[pair] for pair in best.values()) or [0]
        limit = min(threshold, ranked[int(coefficient * (len(ranked) - 1))])
        mutual = [(a, b) for a, b in costs if best[a] == best[b] and costs[a, b] <= limit]
        if not mutual:
            return np.where(active, np.searchsorted(np.unique(regions[active]), regions), -1)
        for a, b in mutual:
            regions[regions == b] = a


@given(
    st.integers(0, 999),
    st.integers(1, 8),
    st.sampled_from([30.0, 150.0, 900.0]),
    st.sampled_from([0.3, 0.95]),
)
def test_it_merges_as_the_plain_twin_does(seed, height, threshold, coefficient):
    rng = np.random.default_rng(seed)
    channels = rng.uniform(0, 60, (height, 7, 3)).astype(np.float32)
    active = rng.random((height, 7)) > 0.1
    np.testing.assert_array_equal(
        segment(channels, active, threshold, coefficient),
        plain_segment(channels.astype(float), active, threshold, coefficient),
    )


def test_flat_ground_is_one_object_and_an_edge_holds():
    channels = np.zeros((200, 200, 3), np.float32)
    channels[:, 77:] = 200
    regions = segment(channels, np.ones((200, 200), bool), 5_000.0, 0.95)
    assert (regions == (np.arange(200) >= 77)).all()


def test_shadows_are_split_finer_into_whole_parts():
    bands = np.random.default_rng(0).normal(150, 6, (3, 60, 120)).astype(np.float32)
    bands[..., :60] -= 120
    objects = Segmenter(2_000, 80, 0.95, 60)(bands)
    dark, lit = (np.unique(half) for half in (objects.numbers[:, :58], objects.numbers[:, 62:]))
    assert dark.min() >= objects.first_shadow > lit.max()
    assert len(dark) > 5 * len(lit)
    assert all(label(objects.numbers == number)[1] == 1 for number in dark)


def test_a_shadow_goes_by_its_lit_border():
    numbers = np.array([[1, 1, 1], [2, 3, 1], [0, 0, 0]])
    borders = Objects(numbers, first_shadow=3).shadow_borders(numbers == 1)
    assert borders[1, 1] == pytest.approx(2 / 3)
    assert np.isnan(borders).sum() == 8
