"""A pipeline takes an xarray object wherever it takes a raster file, with the same numbers."""

import dask
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr

import stormgrid
from stormgrid import InputError
from tests.synthetic import Town, on_grid, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::stormgrid.StormgridWarning")


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    town = Town(tmp_path_factory.mktemp("arrays"))
    rows, columns = np.indices(town.shape)
    write_raster(town.folder / "rain.tif", (900 + rows).astype("f4"))
    write_raster(town.folder / "soil.tif", (1 + columns % 4).astype("u1"))
    write_raster(town.folder / "paved.tif", (columns % 90).astype("u1"), nodata=0)
    write_raster(town.folder / "dem.tif", (10 + rows + abs(columns - 60)).astype("f4"))
    write_raster(town.folder / "d8.tif", np.full(town.shape, 4, "u1"))
    write_raster(
        town.folder / "photo.tif", (np.stack([*town.bands.values()][:4]) // 99).astype("u1")
    )
    return town


def of_map(town, layer):
    rule = {"then": 22, "when": ["class is 82", "height > 90"]}
    return {
        "area": {"watersheds": town.basins},
        "land_use": {"map": layer("labels"), "rules": [rule], "layers": {"height": layer("dem")}}
        | {"reference": layer("labels")},
        "loads": {"coefficients": "nlcd", "rainfall_mm": {"path": layer("rain"), "units": "mm"}}
        | {"impervious": layer("paved")},
        "terrain": {"dem": layer("dem")},
    }


def of_scenes(town, layer):
    training = {"method": "maximum_likelihood", "context": False, "samples": 1000}
    return {
        "scenes": {"catalog": town.catalog},
        "land_use": {"labels": layer("labels"), "ancillary": {"height": layer("dem")}, **training}
        | {"imperviousness": {"labels": layer("paved")}},
        "loads": {"coefficients": "nlcd", "storm_mm": layer("soil"), "soil_groups": layer("soil")},
        "terrain": {"flow_direction": layer("d8")},
    }


def of_years(town, layer):
    keys = {"maps": "labels", "rainfall_mm": "rain", "impervious": "paved"}
    years = {key: {2001: layer(name), 2021: layer(name)} for key, name in keys.items()}
    return {"history": years, "loads": {"coefficients": "nlcd"}}


def of_photo(town, layer):
    keys = {"image": layer("photo"), "labels": layer("labels"), "classes": [22]}
    return {"impervious": keys | {"method": "objects", "samples": 1000}}


@pytest.mark.parametrize(
    ("command", "pipeline", "chunks", "on_cluster"),
    [
        ("run", of_map, None, False),
        ("run", of_map, 40, True),
        ("run", of_scenes, 40, False),
        ("history", of_years, 40, False),
        ("map_impervious", of_photo, None, False),
    ],
)
def test_arrays_give_what_files_give(
    town, tmp_path, request, command, pipeline, chunks, on_cluster
):
    def result(out, layer, client=None):
        keys = pipeline(town, lambda name: layer(town.folder / f"{name}.tif"))
        keys["output"] = {"path": tmp_path / out}
        return getattr(stormgrid, command)(keys, client, progress=False)

    client = request.getfixturevalue("client") if on_cluster else None
    arrays = result("arrays", lambda path: rioxarray.open_rasterio(path, chunks=chunks), client)
    files = result("files", str)
    pd.testing.assert_frame_equal(arrays.totals, files.totals, check_exact=True)
    assert "(a DataArray of 1 band x 96 y x 120 x)" in str(arrays.record["settings"])
    for store in files.path.glob("*.zarr"):
        xr.open_zarr(arrays.path / store.name).to_netcdf(saved := tmp_path / f"{store.stem}.nc")
        xr.testing.assert_equal(xr.open_zarr(store), xr.load_dataset(saved))


def run_on(land_use, out, rain=1000, **options):
    loads = {"coefficients": "nlcd", "rainfall_mm": rain}
    pipeline = {"land_use": {"map": land_use}, "loads": loads, "output": {"path": out}}
    return stormgrid.run(pipeline, progress=False, **options)


def test_an_array_counts_by_its_content(town, tmp_path):
    land_use, rain = on_grid(town.truth), on_grid(np.full(town.shape, 900.0))
    run_on(land_use, tmp_path, rain)
    assert not run_on(land_use.chunk(30), tmp_path, rain.copy(), update=True).record["changed"]
    for array, value in ((rain, 901), (land_use, 24)):
        array[5, 5] = value
        assert run_on(land_use, tmp_path, rain, update=True).record["computed_chunks"]


def test_a_dataset_serves_as_the_map(town, tmp_path):
    cube = stormgrid.load_cube(stormgrid.search(town.catalog))
    model = stormgrid.train(cube, town.labels, method="minimum_distance", context=False)
    classified = stormgrid.classify(cube, model)
    loads = stormgrid.estimate_loads(classified, "nlcd", 1000)
    expected = stormgrid.watershed_totals(loads)
    for land_use in (classified, loads):
        pd.testing.assert_frame_equal(run_on(land_use, tmp_path).totals, expected, rtol=1e-6)
        assert dask.is_dask_collection(land_use["land_use"])


def test_bad_arrays_are_refused(town, tmp_path, monkeypatch):
    land_use = on_grid(town.truth)
    with pytest.raises(InputError, match=r"land-use map has no coordinate .*write_crs"):
        run_on(xr.DataArray(town.truth, dims=("y", "x")), tmp_path)
    with pytest.raises(InputError, match=r"rainfall raster Dataset holds .* Name one with `layer`"):
        run_on(land_use, tmp_path, xr.Dataset({"land_use": land_use, "rain": land_use}))
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 1000)
    with pytest.raises(InputError, match="give the path"):
        run_on(land_use, tmp_path)
