"""Datasets survive NetCDF, and serve `assess`, `compare` and `export` as a run's folder does."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from sklearn.naive_bayes import GaussianNB

import stormgrid
from stormgrid import InputError, StormgridWarning
from tests.synthetic import Town, layer, pixel_box

pytestmark = pytest.mark.filterwarnings("ignore::stormgrid.StormgridWarning")
TIMES = xr.coders.CFDatetimeCoder(time_unit="us")
TRAINING = {"method": "maximum_likelihood", "context": False, "samples": 1000}


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    town = Town(tmp_path_factory.mktemp("datasets"))
    layer([pixel_box(0, 0, 50.5, 80), pixel_box(50.5, 0, 99, 96)], name=["a", "b"]).to_file(
        town.basins
    )
    for out, rain in (("out", 1000), ("wet", 1200)):
        keys = {"loads": {"rainfall_mm": rain}, "output": {"path": out}}
        stormgrid.run(town.pipeline(land_use=TRAINING, **keys), progress=False)
    town.cube = stormgrid.load_cube(stormgrid.search(town.catalog), chunk=50)
    town.land_use = stormgrid.classify(town.cube, town.out / "model.json", probabilities=True)
    town.loads = stormgrid.estimate_loads(town.land_use, "nlcd", 1000)
    return town


def reopened(dataset, path):
    dataset.to_netcdf(path)
    back = xr.load_dataset(path, decode_times=TIMES)
    xr.testing.assert_equal(back, dataset)
    assert (back.rio.crs, back.rio.transform()) == (dataset.rio.crs, dataset.rio.transform())
    return back


def test_each_step_goes_on_from_netcdf(town, tmp_path):
    cube = reopened(town.cube, tmp_path / "cube.nc")
    land_use = stormgrid.classify(cube, town.out / "model.json", probabilities=True)
    xr.testing.assert_equal(land_use, town.land_use)
    rule = {"then": 41, "when": ["class is 82", "distance to 11 < 60"]}
    dates = ["2020-03-01", "2020-06-01", "2020-09-01"]
    samples = pd.DataFrame({"watershed": "a", "date": dates, "TSS (mg/L)": [90, 200, 140]})
    keys = {
        "layers": ["level", "concentration"],
        "scenario": {"name": "ponds", "steps": [{"removal": {"TSS": 0.5}}]},
        "monitoring": {"samples": samples, "catchments": town.basins},
    }
    totals = []
    for through in (lambda dataset, _: dataset, reopened):
        ruled = stormgrid.apply_rules(through(land_use, tmp_path / "map.nc"), [rule], "nlcd")
        loads = stormgrid.estimate_loads(through(ruled, tmp_path / "ruled.nc"), "nlcd", 900, **keys)
        back = through(loads, tmp_path / "loads.nc")
        totals.append(stormgrid.watershed_totals(back, town.basins))
    pd.testing.assert_frame_equal(*totals, rtol=1e-6)
    assert loads.attrs["join"][0]["label"] == 11
    assert json.loads(back.attrs["join"]) == loads.attrs["join"]
    assert json.loads(back.attrs["monitored"])[0]["watershed"] == "a"


def test_stores_survive_netcdf(town, tmp_path):
    lake = Town(tmp_path)
    keys = {"polygons": layer([pixel_box(0, 0, 60, 60)])}
    pipeline = {"scenes": {"catalog": lake.catalog}, "water": keys, "output": {"path": lake.out}}
    stormgrid.map_water(pipeline, progress=False)
    reopened(xr.open_zarr(lake.out / "water.zarr"), tmp_path / "water.nc")
    reopened(xr.open_zarr(town.out / "cube.zarr", decode_times=TIMES), tmp_path / "cube.nc")
    back = reopened(xr.open_zarr(town.out / "mosaic.zarr"), tmp_path / "mosaic.nc")
    totals = (stormgrid.watershed_totals(each, town.basins) for each in (back, town.out))
    pd.testing.assert_frame_equal(*totals, rtol=1e-6)


def test_text_labels_keep_their_meaning(town, tmp_path):
    sites = layer([pixel_box(0, 0, 40, 96), pixel_box(60, 0, 120, 96)], use=["water", "commercial"])
    mapped = stormgrid.classify(town.cube, stormgrid.train(town.cube, sites, **TRAINING))
    back, loads = (
        reopened(mapped, tmp_path / "map.nc"),
        {"coefficients": "nsqd", "rainfall_mm": 900},
    )
    pipeline = {"land_use": {"map": back}, "loads": loads, "output": {"path": tmp_path / "out"}}
    expected = stormgrid.watershed_totals(stormgrid.estimate_loads(mapped, **loads))
    np.testing.assert_allclose(stormgrid.run(pipeline).totals["TSS_kg"], expected["TSS_kg"], 1e-6)
    assert stormgrid.assess(back, sites)["classes"] == ["commercial", "water"]
    stormgrid.export(back, tmp_path / "gis")
    assert "commercial" in (tmp_path / "gis/land_use.tif.aux.xml").read_text()


def test_assess(town):
    def figures(given, **keys):
        return stormgrid.assess(given, town.labels, coefficients="nlcd", progress=False, **keys)

    expected, mosaic = figures(town.out), town.mosaic()
    for given in (town.land_use, town.loads, mosaic, mosaic.land_use):
        found = figures(given, watersheds=town.basins)
        assert found["matrix"] == expected["matrix"]
        assert found["load_weighted"] == expected["load_weighted"]
        assert found["areas"].keys() == expected["areas"].keys()
    assert "every mapped pixel counts" in figures(mosaic)["warnings"][0]


def test_compare(town, tmp_path):
    def changes(*pair, **keys):
        stormgrid.compare(*pair, tmp_path, progress=False, **keys)
        return pd.read_csv(tmp_path / "changes.csv")

    expected = changes(town.out, town.folder / "wet")
    wet = stormgrid.estimate_loads(town.land_use, "nlcd", 1200)
    for before in (town.loads, town.mosaic()):
        found = changes(before, wet, watersheds=town.basins)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-5)
    pd.testing.assert_frame_equal(changes(town.out, wet), expected, rtol=1e-5)
    assert len(changes(town.loads, wet)) == len(stormgrid.watershed_totals(wet))
    with pytest.raises(InputError, match="`compare` needs loads"):
        changes(town.land_use, wet)
    with pytest.raises(InputError, match="per storm"):
        changes(town.out, stormgrid.estimate_loads(town.land_use, "nlcd", storm_mm=20))


def test_export(town, tmp_path, client):
    keys = {"layers": "land_use,load", "pollutants": "TSS", "progress": False}
    expected = stormgrid.export(town.out, tmp_path / "run", **keys)["files"]
    for given in (town.loads.isel(x=slice(99)), reopened(town.mosaic(), tmp_path / "mosaic.nc")):
        assert stormgrid.export(given, tmp_path / "own", client=client, **keys)["files"] == expected
        for name in ("land_use.tif", "load_TSS.tif"):
            with (
                rasterio.open(tmp_path / "run" / name) as a,
                rasterio.open(tmp_path / "own" / name) as b,
            ):
                np.testing.assert_equal((a.read(), dict(a.profile)), (b.read(), dict(b.profile)))
    assert "red_2020-06-01.tif" in stormgrid.export(town.cube, tmp_path / "cube")["files"]
    assert "probability_22.tif" in stormgrid.export(town.land_use, tmp_path / "map")["files"]
    assert (
        "Dataset holds no tables"
        in stormgrid.export(town.loads, tmp_path, layers="tables")["warnings"][0]
    )


@pytest.mark.filterwarnings("error::stormgrid.StormgridWarning")
def test_an_estimator_says_that_it_has_no_context(town):
    estimator = GaussianNB().fit(np.eye(6), [11, 22] * 3)
    plain = stormgrid.classify(town.cube, estimator)
    with pytest.warns(StormgridWarning, match="context=True is not used"):
        xr.testing.assert_equal(stormgrid.classify(town.cube, estimator, context=True), plain)
