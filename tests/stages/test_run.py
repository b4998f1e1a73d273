import json
import os
import subprocess
import sys

import dask
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from affine import Affine
from hypothesis import example, given, settings
from hypothesis import strategies as st

import stormgrid
from stormgrid import InputError, StormgridError
from stormgrid.io.reading import FetchedBands
from tests.synthetic import BANDS, CRS, TRANSFORM, Town, layer, pixel_box, write_raster

LAYERS = ["land_use", "confidence", "impervious", "runoff", "retained", "load"]
RAIN = {"rainfall_mm": "rain.tif"}


def with_rain(town):
    depths = np.random.default_rng(0).uniform(800, 1200, (60, 60)).astype("f4")
    place = Affine(0.001, 0, -78.80, 0, -0.001, 35.78)
    write_raster(town.folder / "rain.tif", depths, crs="EPSG:4326", transform=place)
    return town


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    town = with_rain(Town(tmp_path_factory.mktemp("finished")))
    stormgrid.run(town.pipeline(loads=RAIN))
    return town


def test_the_outputs_are_as_designed(finished):
    cube, mosaic = xr.open_zarr(finished.out / "cube.zarr"), finished.mosaic()
    assert {name: band.dims for name, band in cube.items()} == dict.fromkeys(
        [*BANDS, "clear_looks"], ("time", "y", "x")
    )
    assert cube.red.encoding["dtype"] == np.uint16
    assert cube.time.dt.strftime("%F").values.tolist() == ["2020-06-01"]
    np.testing.assert_array_equal(cube.green[0].fillna(0), finished.bands["green"])
    assert sorted(mosaic) == sorted(LAYERS)
    assert mosaic["load"].sel(pollutant="TSS").dims == ("y", "x")
    assert mosaic.land_use.flag_values == [11, 22, 41, 82]
    assert mosaic.land_use.flag_meanings.split()[2] == "deciduous_forest"
    for dataset in (cube, mosaic):
        assert (dataset.format_version, dataset.complete) == (1, True)
        assert all((v.rio.crs, v.rio.transform()) == (CRS, TRANSFORM) for v in dataset.values())

    table = pd.read_csv(finished.out / "watersheds.csv")
    assert list(table)[:6] == [
        "watershed",
        "area_ha",
        "coverage",
        "impervious",
        "runoff_m3",
        "TN_kg",
    ]
    assert table.coverage.tolist() == pytest.approx([1 - 36 / (50.5 * 96), 1])
    pd.testing.assert_frame_equal(
        gpd.read_file(finished.out / "watersheds.gpkg")[list(table)], table, check_dtype=False
    )
    accuracy, record = json.loads((finished.out / "accuracy.json").read_text()), finished.record()
    assert accuracy["overall_accuracy"] == np.trace(accuracy["matrix"]) / np.sum(accuracy["matrix"])
    assert accuracy["split"]["method"] == "spatial blocks"
    assert record["complete"] is True
    assert record["TSS_kg"] == pytest.approx(table.TSS_kg.sum())
    assert [(row["label"], row["row"]) for row in record["join"]][2] == (41, "deciduous_forest")
    assert any("qa_pixel" in warning for warning in record["warnings"])


@settings(max_examples=5)
@given(chunk=st.integers(33, 130), on_cluster=st.booleans())
@example(chunk=17, on_cluster=False)
def test_chunk_size_and_workers_change_nothing(finished, client, chunk, on_cluster):
    pipeline = finished.pipeline(loads=RAIN, output={"path": "again", "chunk": chunk})
    result = stormgrid.run(pipeline, client=client if on_cluster else None)
    again = xr.open_zarr(result.path / "mosaic.zarr", chunks=None).load()
    xr.testing.assert_identical(again, finished.mosaic())
    assert (result.path / "model.json").read_bytes() == (finished.out / "model.json").read_bytes()
    tables = (pd.read_csv(folder / "watersheds.csv") for folder in (result.path, finished.out))
    pd.testing.assert_frame_equal(*tables, rtol=1e-9)


@pytest.mark.parametrize("mask_and_scale", [True, False])
def test_the_python_functions_give_the_pipelines_result(finished, client, mask_and_scale):
    with client.as_current(), dask.config.set(scheduler=client if mask_and_scale else "threads"):
        items = stormgrid.search(finished.catalog)
        cube = stormgrid.load_cube(items, chunk=64, mask_and_scale=mask_and_scale)
        land_use = stormgrid.classify(cube, stormgrid.train(cube, finished.labels, samples=3000))
        loads = stormgrid.estimate_loads(land_use, "nlcd", finished.folder / "rain.tif")
        totals = stormgrid.watershed_totals(loads, finished.basins)
        xr.testing.assert_equal(loads[LAYERS].compute(), finished.mosaic()[LAYERS])
    stored = stormgrid.watershed_totals(xr.open_zarr(finished.out / "mosaic.zarr"), finished.basins)
    for table in (totals, stored):
        for column in ("TP_kg", "TP_kg_low", "TP_kg_high", "TP_top_tenth"):
            np.testing.assert_allclose(
                table[column], pd.read_csv(finished.out / "watersheds.csv")[column]
            )


def test_building_lazy_results_reads_no_pixel(finished, monkeypatch):
    reads, decode = [], FetchedBands.decode
    monkeypatch.setattr(FetchedBands, "decode", lambda bands: reads.append(bands) or decode(bands))
    cube = stormgrid.load_cube(stormgrid.search(finished.catalog), chunk=64)
    land_use = stormgrid.classify(cube, finished.out / "model.json")
    loads = stormgrid.estimate_loads(land_use, "nlcd", finished.folder / "rain.tif")
    stormgrid.estimate_loads(finished.labels, "nlcd", 1000)
    assert reads == []
    stormgrid.watershed_totals(loads, finished.basins)
    assert len(reads) == 4 * 7  # each chunk reads six bands and the rainfall, once


def test_a_cropped_cube_goes_through_and_saves_again(finished, tmp_path):
    """Pitfall 15."""
    result = stormgrid.run(finished.pipeline(output={"path": str(tmp_path / "run"), "chunk": 32}))
    crop = {"y": slice(13, 90), "x": slice(5, 111)}
    cube = xr.open_zarr(result.path / "cube.zarr").isel(crop)
    land_use = stormgrid.classify(cube, result.path / "model.json")
    stormgrid.estimate_loads(land_use, "nlcd", 1000).to_zarr(
        tmp_path / "crop.zarr", consolidated=False
    )
    saved = xr.open_zarr(tmp_path / "crop.zarr", consolidated=False)
    inner = {"y": slice(10, -10), "x": slice(10, -10)}  # the crop's edge has lost its neighbours
    xr.testing.assert_equal(
        saved[LAYERS].isel(inner).drop_vars("spatial_ref"),
        xr.open_zarr(result.path / "mosaic.zarr")[LAYERS]
        .isel(crop)
        .isel(inner)
        .drop_vars("spatial_ref"),
    )
    assert saved.runoff.rio.transform() == TRANSFORM @ Affine.translation(5, 13)


def test_a_saved_model_may_be_the_one_in_the_output_folder(town):
    stormgrid.run(town.pipeline())
    trained = town.mosaic()
    stormgrid.run(town.pipeline(land_use={"labels": None, "model": "out/model.json"}))
    xr.testing.assert_identical(town.mosaic(), trained)


def test_a_finished_map_needs_no_scenes_and_leaves_nothing_stale(town):
    stormgrid.run(town.pipeline())
    result = stormgrid.run(town.map_pipeline(area=None))
    np.testing.assert_array_equal(town.mosaic().land_use, town.truth)
    assert town.mosaic().confidence.isnull().all()
    assert not {"cube.zarr", "model.json", "accuracy.json"} & {p.name for p in town.out.iterdir()}
    assert len(result.totals) == 4 * 5
    assert result.totals.area_ha.sum() == pytest.approx(96 * 120 * 0.09, rel=1e-3)


def test_labels_outside_a_small_watershed_still_teach(town):
    layer([pixel_box(13, 13, 22, 22)], name=["pond"]).to_file(town.basins)
    stormgrid.run(town.pipeline())
    mosaic = town.mosaic()
    assert mosaic.land_use.shape == (9, 9)
    assert mosaic.land_use.flag_values == [11, 22, 41, 82]
    assert (mosaic.land_use == town.truth[13:22, 13:22]).mean() > 0.9


def test_the_overall_total_counts_nested_watersheds_once(town):
    nested = [pixel_box(0, 0, 120, 96), pixel_box(10.5, 10, 60, 60)]
    layer(nested, name=["=1+1", "<b>河</b>"]).to_file(town.basins)
    result = stormgrid.run(town.map_pipeline())
    assert result.record["TSS_kg"] == pytest.approx(result.totals.TSS_kg[0])
    assert pd.read_csv(town.out / "watersheds.csv").watershed.tolist() == ["'=1+1", "<b>河</b>"]


def test_other_peoples_files_are_kept(town):
    town.out.mkdir()
    (town.out / "notes.txt").write_text("mine")
    stormgrid.run(town.map_pipeline())
    (town.out / "model.json").write_text("mine")
    (town.out / "watersheds.csv").write_text("mine")
    stormgrid.run(town.map_pipeline())
    with pytest.raises(InputError, match=r"model\.json is in the way"):
        stormgrid.run(town.pipeline())
    for name in ("notes.txt", "model.json", "watersheds.edited-1.csv"):
        assert (town.out / name).read_text() == "mine"
    assert town.record()["complete"] is True


def test_a_failed_run_is_not_marked_complete(town):
    stormgrid.run(town.pipeline())
    band = town.folder / "town/red.tif"
    band.write_bytes(band.read_bytes()[:15_000])
    with pytest.raises(StormgridError, match=r"red\.tif"):
        stormgrid.run(town.pipeline(output={"chunk": 16}))
    assert town.record()["complete"] is False
    assert not (town.out / "watersheds.csv").exists()


def test_workers_never_import_pgmpy(finished, client):
    stormgrid.run(finished.pipeline(output={"path": "imports", "chunk": 32}), client=client)
    loaded = client.run(lambda: list(sys.modules))
    assert all("stormgrid.stages.area.mosaic" in names for names in loaded.values())
    assert not any("pgmpy" in names for names in loaded.values())


def test_a_script_without_a_main_guard_ends_and_starts_no_process(town):
    """Pitfalls 20 and 21: numba's fallback thread pool aborts if two threads enter it."""
    script = town.folder / "script.py"
    script.write_text(
        "import dask, psutil, stormgrid\n"
        f"out = stormgrid.run({str(town.pipeline(output={'chunk': 32}))!r}).path\n"
        f"cube = stormgrid.load_cube(stormgrid.search({str(town.catalog)!r}), chunk=32)\n"
        "stormgrid.classify(cube, out / 'model.json').compute(scheduler='threads', num_workers=8)\n"
        "print(len(psutil.Process().children()))\n"
    )
    environment = os.environ | {"NUMBA_THREADING_LAYER": "workqueue"}
    printed = subprocess.check_output([sys.executable, script], env=environment, timeout=300)
    assert printed.strip() == b"0"
