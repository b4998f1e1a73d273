import json

import numpy as np
import pytest
import rasterio.warp
import shapely
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox

import stormgrid
from stormgrid import InputError, StormgridWarning
from stormgrid.grid.windows import whole
from stormgrid.landuse.labels import open_labels
from tests.synthetic import CRS, TRANSFORM, layer, on_grid, pixel_box, write_raster

NAMES = {11: "Open water", 22: "developed_low_intensity", 41: "Deciduous Forest", 82: "Maïs / soy"}


@pytest.fixture
def cube(town):
    return stormgrid.load_cube(stormgrid.search(town.catalog), chunk=50)


def patches(town):
    corners = [(row, column) for row in range(0, 96, 12) for column in range(0, 120, 12)]
    shapes = [pixel_box(c + 2, r + 2, c + 10, r + 10) for r, c in corners]
    return layer(shapes, code=[int(town.truth[at]) for at in corners])


def agreement(cube, model, town):
    return float((stormgrid.classify(cube, model).land_use == town.truth).mean())


def test_labels_in_any_form_and_crs_teach_the_same_map(town, cube, tmp_path):
    albers = GeoBox(town.shape, TRANSFORM, CRS).to_crs("EPSG:5070", resolution=11)
    warped, _ = rasterio.warp.reproject(
        town.truth, np.zeros(albers.shape, np.float32), TRANSFORM, src_crs=CRS,
        dst_transform=albers.affine, dst_crs="EPSG:5070",
    )  # fmt: skip
    rows, columns = np.random.default_rng(0).integers(0, 96, (2, 900))
    points = shapely.points(*(TRANSFORM @ (columns + 0.3, rows + 0.8)))
    forms = [
        write_raster(tmp_path / "albers.tif", warped, 0, "EPSG:5070", albers.affine),
        on_grid(town.truth),
        patches(town).to_crs(4326),
        layer(points, use=town.truth[rows, columns].astype(float)).to_crs(2264),
    ]
    for labels in forms:
        model = stormgrid.train(cube, labels)
        assert model.legend.labels == (11, 22, 41, 82)
        assert agreement(cube, model, town) > 0.93
        assert model.accuracy["overall_accuracy"] > 0.9


def test_text_labels_are_kept_and_polygons_are_held_out_whole(town, cube):
    labels = patches(town).assign(Use=lambda frame: frame.code.map(NAMES))
    labels.loc[0, "Use"] = f" {labels.Use[0].lower()} "
    model = stormgrid.train(cube, labels, column="use")
    land_use = stormgrid.classify(cube, model).land_use
    assert sorted(map(str.lower, land_use.labels)) == sorted(map(str.lower, NAMES.values()))
    assert "Mais_soy" in land_use.flag_meanings.split()
    assert model.accuracy["split"]["method"] == "whole polygons"


def test_codes_may_be_zero_negative_or_large(town, cube):
    codes = np.select([town.truth == 11, town.truth == 22, town.truth == 41], [0, -3, 70_000], 255)
    found = stormgrid.classify(cube, stormgrid.train(cube, on_grid(codes))).land_use
    assert found.flag_values == [-3, 0, 255, 70_000]
    assert (found == codes).mean() > 0.93


def test_only_a_pixel_with_no_band_is_nodata(town, cube):
    result = stormgrid.classify(cube, stormgrid.train(cube, town.labels)).compute()
    for name in ("land_use", "confidence"):
        np.testing.assert_array_equal(result[name].isnull(), town.bands["red"] == 0)
    assert (result.land_use == town.truth)[40:60].mean() > 0.9


def test_a_band_that_the_cube_lacks_is_summed_out(town, cube):
    model = stormgrid.train(cube, town.labels)
    with pytest.warns(StormgridWarning, match="lack 'blue'"):
        without = stormgrid.classify(cube.drop_vars("blue"), model)
    xr.testing.assert_equal(
        without, stormgrid.classify(cube.assign(blue=cube.blue * np.nan), model)
    )
    with pytest.raises(InputError, match="none of them"):
        stormgrid.classify(cube[["red"]].rename(red="pan"), model)


def test_a_rare_class_is_sampled_but_keeps_its_share_as_prior(town, cube):
    labels = town.truth.copy()
    labels[90, 100:103] = 95
    model = stormgrid.train(cube, on_grid(labels), samples=200)
    assert model.n_samples == 200
    shares = np.unique(labels[town.bands["red"] > 0], return_counts=True)[1] / (96 * 120 - 36)
    np.testing.assert_allclose(model.network.prior, shares, rtol=1e-6)


def test_mostly_clouded_labels_still_fill_the_sample(town, cube):
    clear = cube.where(cube.x > cube.x[110])
    assert stormgrid.train(clear, town.labels, samples=500).n_samples == 500


def test_too_few_labels_warn_and_still_give_a_model(town, cube):
    with pytest.warns(StormgridWarning, match="too few"):
        model = stormgrid.train(cube, patches(town).drop_duplicates("code"))
    assert model.accuracy["overall_accuracy"] is None
    assert agreement(cube, model, town) > 0.7


def test_held_out_accuracy_is_not_flattered_by_neighbours():
    """Each patch has its own colour and a random class, so only memorising can beat chance."""
    rng = np.random.default_rng(0)
    *bands, labels = (
        rng.integers(top, size=(10, 10)).repeat(64, 0).repeat(64, 1) for top in (999,) * 4 + (2,)
    )
    cube = xr.Dataset({f"band{n}": on_grid(band) for n, band in enumerate(bands)})
    model = stormgrid.train(cube, on_grid(labels))
    assert (stormgrid.classify(cube, model, context=False).land_use == labels).mean() > 0.85
    assert model.accuracy["overall_accuracy"] < 0.65


def test_tiny_polygons_label_a_pixel_and_conflicts_label_none():
    shapes = [pixel_box(0.1, 0.1, 0.2, 0.2), pixel_box(2, 0, 5, 1), pixel_box(4, 0, 7, 1)]
    labels, grid = open_labels(layer(shapes, use=[5, 6, 7])), GeoBox((1, 8), TRANSFORM, CRS)
    assert labels.classes(grid, whole(grid), labels.legend).tolist() == [[0, 3, 1, 1, 3, 2, 2, 3]]


def test_bad_labels_are_explained(town, cube):
    far = TRANSFORM @ Affine.translation(5000, 0)
    cases = {
        "whole numbers": on_grid(town.truth + 0.5),
        "no class on any pixel": on_grid(town.truth, transform=far),
        "only on cloud or nodata": layer([pixel_box(0, 0, 5, 5)], use=[1]),
        "with `column`": patches(town).assign(other=1),
        "at most 256": on_grid(np.arange(96 * 120).reshape(96, 120) % 300),
    }
    for message, labels in cases.items():
        with pytest.raises(InputError, match=message):
            stormgrid.train(cube, labels)


def test_a_saved_model_gives_the_same_map(town, cube, tmp_path):
    model = stormgrid.train(cube, town.labels)
    model.save(tmp_path / "model.json")
    xr.testing.assert_identical(
        stormgrid.classify(cube, tmp_path / "model.json"), stormgrid.classify(cube, model)
    )


def test_damaged_and_newer_models_are_refused(town, cube, tmp_path):
    path = tmp_path / "model.json"
    stormgrid.train(cube, town.labels).save(path)
    text = path.read_text()
    damages = [
        (lambda d: d.update(format_version=99), "Upgrade"),
        (lambda d: d["classes"].pop(), "classes do not match"),
        (lambda d: d["network"]["nodes"][0].update(parent=0), "tree"),
        (lambda d: d["network"]["nodes"][1]["breaks"].append(1e9), "probabilities"),
        (lambda d: d.pop("inputs"), "lacks 'inputs'"),
    ]
    for damage, message in damages:
        damage(document := json.loads(text))
        path.write_text(json.dumps(document))
        with pytest.raises(InputError, match=message):
            stormgrid.load_model(path)
    path.write_text(text[:500])
    with pytest.raises(InputError, match="damaged"):
        stormgrid.load_model(path)
