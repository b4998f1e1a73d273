"""Imperviousness per pixel, on a synthetic scene whose town is a known mix of paving and lawn."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stormgrid
from stormgrid.errors import InputError
from stormgrid.landuse.imperviousness import kernels
from stormgrid.loads.kernels import overlay
from tests.synthetic import layer, on_grid, pixel_box, write_catalog, write_raster, write_scene

pytestmark = pytest.mark.filterwarnings("ignore::stormgrid.errors.StormgridWarning")

BANDS = ("blue", "green", "red", "nir08", "swir16")
PAVING, PLANTS = np.array([[0.13, 0.14, 0.16, 0.18, 0.2], [0.03, 0.06, 0.04, 0.36, 0.17]])
SOIL, WATER = np.array([[0.1, 0.17, 0.26, 0.3, 0.45], [0.06, 0.05, 0.04, 0.015, 0.005]])
CODES = np.repeat(np.uint8([22, 22, 22, 41, 82, 11]), 12)[:, None].repeat(72, axis=1)
TOWN = CODES == 22
TRUTH = np.where(TOWN, np.linspace(-0.1, 1.1, 72).clip(0, 1), 0).astype("f4")


def reflectance():
    values = TRUTH[..., None] * PAVING + (1 - TRUTH[..., None]) * PLANTS
    values[CODES == 41] *= 0.7
    values[CODES == 82], values[CODES == 11] = SOIL, WATER
    values += np.random.default_rng(0).normal(0, 0.002, values.shape)
    return dict(zip(BANDS, values.transpose(2, 0, 1), strict=True))


def cube(bands=BANDS, convert=np.float32):
    return xr.Dataset({k: on_grid(convert(v)) for k, v in reflectance().items() if k in bands})


def train(given, imperviousness):
    keys = {"context": False, "method": "maximum_likelihood", "samples": 1_000}
    return stormgrid.train(given, on_grid(CODES), imperviousness=imperviousness, **keys)


@pytest.fixture(scope="module")
def land_use():
    return stormgrid.classify(cube(), train(cube(), "vegetation")).compute()


@pytest.fixture
def pipeline(tmp_path):
    counts = {name: (1_000 + 10_000 * band).astype("u2") for name, band in reflectance().items()}
    write_raster(tmp_path / "labels.tif", CODES)
    write_raster(tmp_path / "paved.tif", (100 * TRUTH).round().astype("u1"))
    catalog = write_catalog(tmp_path, [write_scene(tmp_path, "scene", counts)])
    return {
        "scenes": {"catalog": str(catalog)},
        "land_use": {
            "labels": str(tmp_path / "labels.tif"),
            "context": False,
            "method": "maximum_likelihood",
            "imperviousness": {"labels": str(tmp_path / "paved.tif")},
        },
        "loads": {"coefficients": "nsqd", "rainfall_mm": 1_000},
        "output": {"path": str(tmp_path / "out")},
    }


def run(pipeline, name="out", chunk=None, **land_use):
    output = {"path": pipeline["output"]["path"][:-3] + name} | ({"chunk": chunk} if chunk else {})
    changed = {"output": output, "land_use": land_use or pipeline["land_use"]}
    result = stormgrid.run(pipeline | changed)
    return result, xr.open_zarr(f"{result.path}/mosaic.zarr")["impervious"].to_numpy()


def test_kernels_match_numpy():
    rng = np.random.default_rng(0)
    a, b = rng.uniform(-0.2, 1.2, (2, 500)).astype("f4")
    a[::9] = np.nan
    with np.errstate(invalid="ignore"):
        twin = (a.clip(0) - b.clip(0)) / (a.clip(0) + b.clip(0))
    np.testing.assert_array_equal(kernels.normalised_difference(a, b), twin)
    steps = kernels.to_steps(a, 0.0, 15.0, 16)
    np.testing.assert_array_equal(steps, np.nan_to_num((a * 15 + 0.5).clip(0, 15) // 1, nan=16))
    total, takes = b.copy(), rng.random(17) < 0.5
    kernels.add_by_count(steps, b[:17], total)
    np.testing.assert_array_equal(total, b + b[steps])
    base = b.copy()
    overlay(base, a, steps, takes)
    np.testing.assert_array_equal(base, np.where(takes[steps] & ~np.isnan(a), a, b))


@pytest.mark.parametrize("convert", [np.float32, lambda band: (25 + 400 * band).astype("u1")])
def test_vegetation_follows_the_paving_and_spares_fields_and_water(convert):
    given = cube(convert=convert)
    mapped = stormgrid.classify(given, train(given, "vegetation"))
    loads = stormgrid.estimate_loads(mapped, "nsqd", 1_000).compute()
    share = loads["impervious"].to_numpy()
    assert np.abs(share - TRUTH)[TOWN].mean() < 0.06
    assert (share[~TOWN] == 0).all()
    np.testing.assert_allclose(loads["runoff"].values[TOWN], (114 + 488 * share)[TOWN], rtol=1e-4)


def test_other_classes_keep_their_own_coefficient(land_use):
    names = ["residential", "forest", "bare field", "water"]
    rows = {"code": [22, 41, 82, 11], "name": names, "runoff_coefficient": [0.4, 0.03, 0.3, 0]}
    loads = stormgrid.estimate_loads(land_use, pd.DataFrame(rows | {"TSS": 100}), 1_000)
    runoff = loads["runoff"].to_numpy()
    assert [runoff[code == CODES].max() for code in (41, 82, 11)] == pytest.approx([30, 300, 0])
    assert runoff[:36, -1].mean() == pytest.approx(800, abs=10)


@pytest.mark.parametrize(
    "keys", [{"wet_days": 100}, {"runoff": "curve_number", "rain_days": 20}, {"runoff": "simple"}]
)
def test_each_runoff_method_follows_the_estimate(land_use, keys):
    with_it, without = (
        stormgrid.estimate_loads(each, "nsqd", 1_000, soil_groups="B", **keys)["runoff"].to_numpy()
        for each in (land_use, land_use[["land_use"]])
    )
    assert with_it[0, 5] < without[0, 5] and with_it[0, -1] > 1.5 * without[0, -1]
    np.testing.assert_array_equal(with_it[~TOWN], without[~TOWN])


def test_building_on_a_bare_field_gives_the_tables_share(land_use):
    scenario = {"name": "homes", "steps": [{"only": [82], "land_use": 22}]}
    loads = stormgrid.estimate_loads(land_use, "nsqd", 1_000, scenario=scenario)
    np.testing.assert_allclose(loads["impervious"].to_numpy()[CODES == 82], 0.35)


def test_its_error_widens_the_intervals(land_use):
    table = pd.DataFrame({"code": [22, 41, 82, 11], "impervious": [0.5, 0, 0, 0], "TSS": 100})
    zones = layer([pixel_box(0, 0, 72, 36)], name=["town"])
    row = stormgrid.watershed_totals(stormgrid.estimate_loads(land_use, table, 1_000), zones).iloc[
        0
    ]
    kg_per_share = 0.7 * row["area_ha"] * 1_000
    width = row["TSS_kg_high"] - row["TSS_kg_low"]
    assert width == pytest.approx(2 * 1.645 * 0.1 * kg_per_share, rel=0.2)


def test_a_run_learns_it_stores_it_and_applies_it_again(pipeline):
    result, share = run(pipeline)
    about = result.record["imperviousness"]
    assert about["error_is_held_out"] and about["mean_absolute_error"] < 0.03
    assert np.abs(share - TRUTH).mean() < 0.03
    assert "held-out blocks" in (result.path / "report.html").read_text()
    saved = (result.path / "model.json").read_bytes()
    assert json.loads(saved)["imperviousness"]["method"] == "labels"
    assert stormgrid.run(pipeline, update=True).record["changed"] is False
    np.testing.assert_array_equal(run(pipeline, "small", chunk=32)[1], share)
    again = run(pipeline, "again", model=str(result.path / "model.json"))[1]
    np.testing.assert_array_equal(again, share)
    assert (result.path / "model.json").read_bytes() == saved


def test_a_finished_map_needs_scenes(pipeline):
    land_use = {"map": pipeline["land_use"]["labels"], "imperviousness": "vegetation"}
    share = run(pipeline, **land_use)[1]
    assert np.abs(share - TRUTH)[TOWN].mean() < 0.06 and (share[~TOWN] == 0).all()
    del pipeline["scenes"]
    with pytest.raises(InputError, match=r"finished `map` and no \[scenes\]"):
        run(pipeline, **land_use)


def test_polygons_of_cover_give_each_pixel_its_share():
    boxes = [pixel_box(0, 0, 35.5, 36), pixel_box(35.5, 0, 72, 36)]
    labels = {"labels": layer(boxes, cover=["Lawn", "Roof"]), "classes": ["roof"]}
    estimate = stormgrid.classify(cube(), train(cube(), labels))["impervious_estimate"].to_numpy()
    assert estimate[:36, :20].mean() < 0.05 and estimate[:36, -20:].mean() > 0.95


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"labels": on_grid(TRUTH * 0 + 0.4)}, "hold one value"),
        ({"labels": on_grid(TRUTH * 400)}, "from 0 to 100"),
        ({"labels": on_grid(TRUTH * np.nan)}, "no data over the mapped area"),
        ({"labels": layer([pixel_box(900, 0, 950, 9)], c=["a"]), "classes": "a"}, "cover no pixel"),
        ({"labels": layer([pixel_box(0, 0, 9, 9)], c=["Roof"]), "classes": "Rof"}, "do not hold"),
        ("ndvi", 'Write "vegetation"'),
        ("vegetation", "needs a red and a near-infrared band"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(InputError, match=message):
        train(cube(("blue", "green", "red")), given)
