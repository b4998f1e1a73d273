from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import uniform_filter

import stormgrid
from stormgrid import InputError, StormgridWarning
from stormgrid.grid import hash_sampling as lottery
from stormgrid.landuse import classify, kernels
from stormgrid.landuse.context import Context, log_probabilities
from tests.synthetic import Town, cube_of, layer, on_grid, pixel_box, write_raster

EVERYTHING = [
    "bands",
    "ndvi",
    "savi",
    "tasseled_cap",
    "principal_components",
    "variance",
    "location",
]


def numpy_sums(parts, sizes):
    """(y, x, window, class)."""
    sums = [uniform_filter(parts.astype(float), (1, s, s), mode="constant") * s * s for s in sizes]
    return np.rint(sums).transpose(2, 3, 0, 1)


@given(
    seed=st.integers(0, 999),
    n_classes=st.integers(1, 10),
    sizes=st.sampled_from([(1,), (3, 9), (5, 21)]),
)
def test_the_kernels_match_numpy(seed, n_classes, sizes):
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.full(n_classes, 0.3), 14 * 17).T.astype(np.float32, order="C")
    seen = rng.random(14 * 17) < 0.8
    parts = kernels.quantise(shares, seen)
    np.testing.assert_allclose(parts, shares * seen * kernels.WHOLE, atol=0.51)

    weights, bias = (
        rng.normal(size=s).astype(np.float32)
        for s in ((n_classes, len(sizes), n_classes), n_classes)
    )
    classes, confidence = np.empty((9, 12), np.uint16), np.empty((9, 12), np.float32)
    found, cube = np.empty((n_classes, 9, 12), np.float32), parts.reshape(-1, 14, 17)
    kernels.calibrate(cube, 2, 5, np.array(sizes), weights, bias, classes, confidence, found)
    logs = log_probabilities(numpy_sums(cube, sizes)[2:11, 5:]).reshape(-1, len(sizes), n_classes)
    expected = Context(sizes, weights, bias).probabilities(logs).T.reshape(found.shape)
    np.testing.assert_allclose(found, expected, atol=1e-4)
    np.testing.assert_array_equal(classes, found.argmax(axis=0))
    np.testing.assert_array_equal(confidence, found.max(axis=0))

    rows, columns = rng.integers(14, size=(2, 5))
    needed, starts = kernels.squares_around(rows, columns, 4, 14, 17)
    around = kernels.sums_around(
        np.ascontiguousarray(parts[:, needed] * (needed >= 0)), starts, np.array([3, 9])
    )
    np.testing.assert_array_equal(around, numpy_sums(cube, (3, 9))[rows, columns])


def test_the_lottery_matches_numpy():
    classes = np.random.default_rng(0).integers(3, size=(40, 50), dtype=np.uint16)
    rows, columns = np.indices(classes.shape, np.uint64)
    mixed = (((rows + 7) << 32 | (columns + 9)) + 1) * 0x9E3779B97F4A7C15
    mixed = (mixed ^ mixed >> 30) * 0xBF58476D1CE4E5B9
    mixed = (mixed ^ mixed >> 27) * 0x94D049BB133111EB
    random_keys = ((mixed ^ mixed >> 31) >> 11) * 2.0**-53
    limits = np.array([0.1, 1, 0])
    counts = np.zeros(3, int)
    drawn = random_keys < limits[classes]
    np.testing.assert_array_equal(
        lottery.draw(classes, 7, 9, limits, counts), [*np.nonzero(drawn), random_keys[drawn]]
    )
    np.testing.assert_array_equal(counts, np.bincount(classes.ravel()))


@pytest.fixture(scope="module")
def rich(tmp_path_factory):
    """A model with every kind of input."""
    town = Town(tmp_path_factory.mktemp("rich"))
    zones = layer([pixel_box(0, 0, 30.3, 50), pixel_box(40, 20, 90, 70)], zone=["a", "b"])
    layers = {
        "elevation": write_raster(town.folder / "dem.tif", np.indices(town.shape, np.float32)[0]),
        "zoning": {"path": zones.to_crs(4326), "column": "zone"},
    }
    options = {"inputs": EVERYTHING, "ancillary": layers, "samples": 2000, "context": 7}
    model = stormgrid.train(cube_of(town.item), town.labels, **options)
    return (
        town,
        options,
        model,
        stormgrid.classify(cube_of(town.item), model, ancillary=layers, probabilities=True).load(),
    )


@settings(max_examples=4)
@given(chunk=st.integers(17, 118))
def test_chunks_leave_no_seam(rich, chunk):
    town, options, model, whole = rich
    cube = cube_of(town.item, chunk=chunk, mask_and_scale=chunk % 2 == 0)
    found = stormgrid.classify(cube, model, ancillary=options["ancillary"], probabilities=True)
    xr.testing.assert_identical(found.compute(), whole)


def test_chunks_and_strips_do_not_change_a_model_or_its_map(rich, tmp_path, monkeypatch):
    town, options, model, whole = rich
    model.save(tmp_path / "whole.json")
    stormgrid.train(cube_of(town.item, chunk=47), town.labels, **options).save(
        tmp_path / "cut.json"
    )
    assert (tmp_path / "whole.json").read_text() == (tmp_path / "cut.json").read_text()
    monkeypatch.setattr(classify, "STRIP_VALUES", 1)
    found = stormgrid.classify(
        cube_of(town.item),
        tmp_path / "cut.json",
        ancillary=options["ancillary"],
        probabilities=True,
    )
    xr.testing.assert_identical(found.compute(), whole)


def test_other_inputs_do_not_map_a_pixel_without_imagery(rich):
    town, _, model, whole = rich
    assert len(model.inputs) == 6 + 2 + 3 + 3 + 1 + 2 + 2
    np.testing.assert_array_equal(whole.land_use.isnull(), town.bands["red"] == 0)
    np.testing.assert_allclose(whole.probability.sum("class"), town.bands["red"] > 0, atol=1e-5)
    xr.testing.assert_equal(whole.probability.max("class"), whole.confidence)
    with pytest.raises(InputError, match="also reads the layers 'elevation', 'zoning'"):
        stormgrid.classify(cube_of(town.item), model)


def test_a_layer_settles_what_the_bands_cannot(town):
    cube = xr.Dataset({"red": on_grid(np.ones(town.shape))})
    corners = [(r, c) for r in range(0, 96, 12) for c in range(0, 120, 12)]
    zones = layer(
        [pixel_box(c, r, c + 12, r + 12) for r, c in corners],
        zone=[f"z{town.truth[at]}" for at in corners],
    )
    with pytest.warns(StormgridWarning, match="'red' are constant"):
        model = stormgrid.train(
            cube, town.labels, ancillary={"zoning": {"path": zones, "column": "zone"}}
        )
    assert [row["input"] for row in model.explain()] == ["zoning", "red"]
    fewer = {"zoning": {"path": zones[zones.zone != "z11"], "column": "zone"}}
    mapped = stormgrid.classify(cube, model, ancillary=fewer).land_use
    assert (mapped == town.truth).values[town.truth != 11].mean() > 0.99


def test_indices_match_their_definitions():
    from scipy.ndimage import generic_filter

    from stormgrid.cube import indices

    nir, red = np.float32([[0.35, 0.1], [0.075, -0.1]])
    np.testing.assert_allclose(indices.normalised_difference(nir, red), [0.647, np.nan], atol=1e-3)
    assert indices.savi(nir, red)[0] == pytest.approx(1.5 * 0.275 / 0.925)
    values = np.random.default_rng(0).normal(20_000, 3, (6, 7)).astype(np.float32)
    values[2, 3] = np.nan
    expected = generic_filter(values.astype(float), np.nanvar, 3, mode="constant", cval=np.nan)
    np.testing.assert_allclose(indices.variance_3x3(values), expected + values * 0, rtol=1e-4)
    for quantity in ("raw counts", "surface reflectance"):
        axes = np.array(
            [
                [w for _, w in indices.tasseled_cap_weights(a, quantity)]
                for a in indices.TASSELED_CAP
            ]
        )
        np.testing.assert_allclose(axes @ axes.T, np.eye(4), atol=2e-3)


@pytest.mark.parametrize("context", [True, False])
def test_priors_move_the_map(town, context):
    noisy = cube_of(town.item)[["red"]]
    counts = [
        (
            stormgrid.classify(
                noisy, stormgrid.train(noisy, town.labels, priors=p, context=context)
            ).land_use
            == 41
        ).sum()
        for p in ("equal", {11: 1, 22: 1, 41: 30, "82": 1})
    ]
    assert counts[1] > 1.1 * counts[0]


def test_a_tiny_class_and_a_single_class_give_sound_maps(town):
    cube, labels = cube_of(town.item), town.truth.copy()
    labels[90, 100:103] = 95
    with pytest.warns(StormgridWarning, match=r"95 \(3\).* under 180 .* Mather"):
        model = stormgrid.train(cube, on_grid(labels))
    with pytest.warns(StormgridWarning, match="only the class 7"):
        single = stormgrid.train(cube, on_grid(labels * 0 + 7))
    for each in (model, single, replace(model, context=None)):
        assert stormgrid.classify(cube, each).confidence.count() == np.count_nonzero(
            town.bands["red"]
        )
    assert (stormgrid.classify(cube, model).land_use == 95).sum() < 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": ["ndwi"]}, "no input 'ndwi'. Did you mean"),
        ({"inputs": ["lwir"]}, "needs 'lwir'"),
        ({"priors": {11: 1}}, "lacks the classes 22, 41, 82"),
        ({"priors": {11: 0}}, "not above 0"),
        ({"context": 4}, "odd number"),
    ],
)
def test_bad_options(town, options, message):
    with pytest.raises(InputError, match=message):
        stormgrid.train(cube_of(town.item), town.labels, **options)
