import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import multivariate_normal
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.neighbors import NearestCentroid
from sklearn.svm import LinearSVC

import stormgrid
from stormgrid import InputError, StormgridWarning
from stormgrid.landuse.classifiers.gaussian import SUPERVISED, UNSUPERVISED, learn_signatures
from stormgrid.landuse.classifiers.isodata import _merge, learn_clusters
from stormgrid.landuse.classifiers.predictors import predictor_of
from tests.bayes.test_inference import correlated
from tests.synthetic import BANDS, answer, command, cube_of, on_grid


@pytest.mark.parametrize(
    ("method", "peer"),
    [("maximum_likelihood", QuadraticDiscriminantAnalysis), ("minimum_distance", NearestCentroid)],
)
def test_agreement_with_scikit_learn(method, peer):
    values, classes = correlated(10_000, 6, 7)
    cube = xr.Dataset(
        {band: on_grid(v.reshape(100, 100)) for band, v in zip(BANDS, values.T, strict=True)}
    )
    model = stormgrid.train(cube, on_grid(classes.reshape(100, 100)), method=method, context=False)
    ours, theirs = (
        stormgrid.classify(cube, m).land_use for m in (model, peer().fit(values, classes))
    )
    assert (ours == theirs).mean() >= 0.999


def test_memberships_match_scipy_with_inputs_missing():
    values, classes = correlated(2000, 4, 3)
    own = learn_signatures(
        "maximum_likelihood", values, classes, np.array([0.5, 0.3, 0.2]), np.ones(4)
    )
    pixels = np.where(
        np.random.default_rng(0).random((30, 4)) < [0, 0.3, 0.3, 0.3], np.nan, values[:30]
    )
    for pixel, found in zip(pixels, predictor_of(own).predict_proba(list(pixels.T)).T, strict=True):
        at = np.isfinite(pixel)
        odds = own.weights * [
            multivariate_normal(m[at], c[np.ix_(at, at)]).pdf(pixel[at])
            for m, c in zip(own.means, own.covariances, strict=True)
        ]
        np.testing.assert_allclose(found, odds / odds.sum(), atol=1e-4)


def test_a_box_beats_a_nearer_mean():
    values = np.array([[-10.0], [10], [14], [16]] * 20)
    boxes = learn_signatures(
        "parallelepiped", values, np.array([0, 0, 1, 1] * 20), np.ones(2), np.ones(1)
    )
    assert predictor_of(boxes).predict([np.float32([11, 15, 99])])[0].tolist() == [0, 1, 1]


@pytest.mark.parametrize("method", SUPERVISED + UNSUPERVISED)
def test_each_method_has_context_a_file_and_no_seams(town, tmp_path, method):
    model = stormgrid.train(cube_of(town.item), town.labels, method=method, samples=2000)
    model.save(tmp_path / "model.json")
    whole = stormgrid.classify(cube_of(town.item), model).load()
    xr.testing.assert_identical(
        stormgrid.classify(cube_of(town.item, chunk=50), tmp_path / "model.json"), whole
    )
    assert (whole.land_use == town.truth).mean() > 0.9
    assert model.accuracy["overall_accuracy"] > 0.9


def test_a_singular_covariance_is_regularised(town):
    cube = cube_of(town.item)
    with pytest.warns(StormgridWarning, match="singular"):
        model = stormgrid.train(
            cube.assign(blue=cube.red), town.labels, method="maximum_likelihood", context=False
        )
    assert model.accuracy["overall_accuracy"] > 0.9


def test_isodata_splits_and_merges():
    rng = np.random.default_rng(0)
    blobs = np.concatenate(
        [rng.normal(centre, 1, (500, 2)) for centre in ([0, 0], [30, 0], [0, 30], [100, 100])]
    )
    assert len(learn_clusters("isodata", blobs, 3, np.ones(2)).means) == 4
    assert len(learn_clusters("kmeans", blobs, 3, np.ones(2)).means) == 3
    mixed = np.vstack([rng.normal(0, 1, (200, 6)) * 5, rng.normal(60, 0.1, (200, 6))])
    parts = [mixed[:200], mixed[200:300], mixed[300:]]
    np.testing.assert_allclose(_merge(parts, 3, 1), [[0] * 6, [60] * 6], atol=1)
    assert len(_merge(parts, 3, fewest=3)) == 3


def test_any_fitted_classifier(town):
    cube = cube_of(town.item, chunk=64)
    table = pd.DataFrame(
        {name: cube[name].to_numpy().ravel() for name in ("nir08", "green", "red")}
    ).dropna()
    names = np.char.add("use ", town.truth.ravel()[table.index].astype(str))
    forest = stormgrid.classify(cube, RandomForestClassifier(5).fit(table, names))
    assert (forest.land_use.labels[0], int(forest.confidence.count())) == ("use 11", 96 * 120 - 36)
    lines = stormgrid.classify(cube, LinearSVC().fit(table / 1e4, names))
    assert (int(lines.land_use.count()), int(lines.confidence.count())) == (len(table), 0)
    with pytest.raises(InputError, match="takes 3 features"):
        stormgrid.classify(cube, NearestCentroid().fit(table.to_numpy(), names))


def test_clusters_are_shown_then_named(town):
    land_use = {"labels": None, "method": "kmeans", "clusters": 4}
    unnamed = command("run", town.pipeline(land_use=land_use), "--workers", 1)
    assert unnamed.exit_code == 2
    assert "clusters.png" in unnamed.stderr
    assert (town.out / "clusters.png").stat().st_size > 10_000
    means = pd.read_csv(town.out / "clusters.csv")[["red", "nir08"]].to_numpy()
    true = np.array(
        [
            [town.bands[b][town.truth == code].mean() for b in ("red", "nir08")]
            for code in town.codes
        ]
    )
    rows = town.codes[np.linalg.norm(means[:, None] - true, axis=2).argmin(axis=1)]
    pipeline = town.pipeline(
        land_use=land_use | {"classes": dict(enumerate(rows.tolist(), start=1))}
    )
    stormgrid.run(pipeline)
    assert ((town.mosaic().runoff > 300) == (town.truth == 22)).mean() > 0.95
    assert answer("update", pipeline)["changed"] is False
