from datetime import date

import numpy as np
import pytest
from scipy.stats import kstest

from stormgrid import InputError
from stormgrid.io.tables.dates import column_dates
from stormgrid.io.tables.read import Table
from stormgrid.water.clustering import ASSIGNMENTS, Clustering, blend_of
from stormgrid.water.field import error_figures, held_out
from stormgrid.water.finding import EDGES, index_threshold
from stormgrid.water.purity import BINS, purity, to_bins


def blobs(*centres, size=600):
    return (
        np.random.default_rng(0).normal(0, 1, (len(centres), size, 3))
        + np.array(centres)[:, None, None]
    )


def test_the_three_settings():
    points = np.vstack(blobs(0, 2.2, 30))
    assert len(Clustering()(blobs(0)[0])) == 1
    assert [len(Clustering(separation=s)(points)) for s in (0.05, 0.6)] == [2, 3]
    assert len(Clustering(k=3, separation=0.6)(points)) > 3
    for fraction in (0.5, 0.9):
        assert (
            fraction <= sum(map(len, Clustering(fraction)(points).members)) / 1800 < fraction + 0.1
        )


@pytest.mark.parametrize("how", ASSIGNMENTS)
def test_assigning_and_blending(how):
    points = np.vstack(blobs(0, 40)) + np.random.default_rng(1).normal(0, 3, (1200, 1))
    pixels = np.array([[-20, -20, -20], [0, 0, 0], [40, np.nan, 40], [90, 90, 90]])
    classes, positions = Clustering(separation=0.2)(points).assign(pixels, how)
    assert classes.tolist() == [0, 0, 1, 1]
    np.testing.assert_allclose(blend_of(positions), [0, 0.5, 0.5, 1], atol=0.06)


def test_purity_tells_a_mixture():
    pure = np.random.default_rng(0).normal(0, 1, 20_000)
    mixed = pure / 2 + np.resize([-1, 1], 20_000)
    of_pure, of_mixed = (purity(np.bincount(to_bins(x), minlength=BINS)) for x in (pure, mixed))
    assert of_mixed["ks_gaussian"] == pytest.approx(
        kstest(mixed / mixed.std(), "norm")[0], abs=0.003
    )
    assert of_pure["ks_gaussian"] < 0.01 < of_mixed["ks_polygon_8"] < of_mixed["ks_gaussian"] / 2


def test_the_threshold_lies_past_the_pavement():
    rng = np.random.default_rng(0)
    land = np.append(rng.normal(-0.3, 0.08, 90_000), rng.normal(0.05, 0.04, 9_000))
    lake = rng.normal(0.6, 0.05, 300)
    found = [
        index_threshold(np.histogram(x, EDGES)[0]) for x in (np.append(land, lake), land, lake)
    ]
    assert 0.2 < found[0] < 0.45
    assert found[1:] == [None, 0]


def test_repeated_samples_of_one_place_do_not_flatter():
    values, places = np.repeat([1.0, 5, 9, 2], 5), np.repeat(range(4), 5)
    errors = error_figures(held_out(places, np.zeros(20), values, places), values)
    assert errors["rmse"] == errors["rmse_of_mean"] > values.std()


def dates(*texts):
    return column_dates(Table("It", ["date"], [(at, [t]) for at, t in enumerate(texts, 2)]), 0)


@pytest.mark.parametrize(
    "texts",
    [("2020-06-01 10:00:00",), ("20200601",), ("2020/6/1",), ("1 June 2020",),
     ("Jun 1, 2020",), ("01.06.2020",),
     ("1-Jun-20",), ("43983",), ("1/6/2020", "13/6/2020"), ("6/1/20", "6/13/20")],
)  # fmt: skip
def test_date_spellings(texts):
    assert dates(*texts)[0] == date(2020, 6, 1)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["1/6/2020"], "day or the month"),
        (["June 2020"], "not a date"),
        (["13/6/2020", "6/13/2020"], "line 3"),
    ],
)
def test_doubtful_dates(texts, message):
    with pytest.raises(InputError, match=message):
        dates(*texts)
