"""Running again, and `update`."""

import shutil
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox

import stormgrid
from stormgrid import StormgridError
from stormgrid.engine.checkpoints import Job
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.lock import locked
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.progress import Progress
from stormgrid.engine.session import Session, Workers
from stormgrid.grid.encoding import FLOAT32
from stormgrid.grid.windows import chunk_windows
from stormgrid.io.storage.paths import storage_path
from stormgrid.io.zarr.metadata import mark_incomplete, store_for
from stormgrid.io.zarr.schema import DatasetSchema, Variable
from tests.synthetic import (
    CRS,
    TRANSFORM,
    answer,
    layer,
    pixel_box,
    write_catalog,
    write_raster,
    write_scene,
)

SMALL = {"chunk": 32}


def times(folder, pattern="*"):
    return {path: path.stat().st_mtime_ns for path in folder.rglob(pattern) if path.is_file()}


def assert_same_results(first, second):
    mosaics = (xr.open_zarr(folder / "mosaic.zarr", chunks=None) for folder in (first, second))
    xr.testing.assert_equal(*(mosaic.load() for mosaic in mosaics))
    pd.testing.assert_frame_equal(*(pd.read_csv(f / "watersheds.csv") for f in (first, second)))


def computed(pipeline):
    return stormgrid.run(pipeline).record["computed_chunks"]


def test_only_the_affected_stages_are_redone(town, capsys):
    assert computed(town.pipeline(output=SMALL)) == {"cube": 12, "mosaic": 12}
    assert computed(town.pipeline(output=SMALL)) == {"cube": 0, "mosaic": 0}
    capsys.readouterr()
    write_raster(town.folder / "rain.tif", np.full(town.shape, 500, np.float32))
    wet = town.pipeline(output=SMALL, loads={"rainfall_mm": "rain.tif"})
    assert computed(wet) == {"cube": 0, "mosaic": 12}
    write_raster(town.folder / "rain.tif", np.full(town.shape, 900, np.float32))
    assert computed(wet) == {"cube": 0, "mosaic": 12}
    assert town.mosaic().runoff.max() == pytest.approx(900 * 0.366)
    assert "Sampling" not in capsys.readouterr().err
    write_raster(town.labels, np.where(town.truth == 82, 41, town.truth))
    assert computed(wet) == {"cube": 0, "mosaic": 12}
    assert 82 not in town.mosaic().land_use
    write_raster(town.folder / "town/red.tif", town.bands["red"] // 2, 0)
    assert computed(wet) == {"cube": 12, "mosaic": 12}


def test_a_damaged_or_missing_chunk_is_made_again(town):
    stormgrid.run(town.pipeline(output=SMALL))
    clean = shutil.copytree(town.out, town.folder / "clean")
    (town.out / "mosaic.zarr/runoff/c/1/1").unlink()
    cut = town.out / "cube.zarr/red/c/0/2/2"
    cut.write_bytes(cut.read_bytes()[:100])
    next((town.out / ".stormgrid/mosaic").glob("2.2.*")).write_bytes(b"PK half")
    assert computed(town.pipeline(output=SMALL)) == {"cube": 1, "mosaic": 2}
    assert_same_results(town.out, clean)


def test_a_failed_rerun_is_complete_nowhere(town):
    stormgrid.run(town.pipeline(output=SMALL))
    band = town.folder / "town/red.tif"
    band.write_bytes(band.read_bytes()[:20_000])
    with pytest.raises(StormgridError):
        stormgrid.run(town.pipeline(output=SMALL))
    stores = [xr.open_zarr(town.out / name).complete for name in ("cube.zarr", "mosaic.zarr")]
    assert not any([town.record()["complete"], *stores])


def test_an_outdated_chunk_never_outlives_a_rerun(tmp_path):
    """Not where a job now writes nothing, and not after a rerun that stopped half way."""
    grid = GeoBox((2, 6), TRANSFORM, CRS)
    schema = DatasetSchema(grid, {"load": Variable(FLOAT32, {})})
    folder = OutputFolder(tmp_path)
    store = store_for(folder / "test.zarr", schema, 2)

    def fill(*values):
        jobs = list(map(Job, chunk_windows(grid, 2, 2), values))
        with locked(folder.place) as fence, ExecutorConfig().open() as executor:
            session = Session(folder, fence, Workers(executor, Progress(visible=False)))
            session.fill("Filling", store, schema, constant_chunk, jobs)
        return xr.open_zarr(store.place.path).load().get("load")[0, ::2]

    np.testing.assert_array_equal(fill(1, 2, 3), [1, 2, 3])
    np.testing.assert_array_equal(fill(4, None), [4, np.nan, np.nan])
    with pytest.raises(ValueError, match="could not convert"):
        fill(5, 6, "fails")
    assert xr.open_zarr(store.place.path).complete is False
    np.testing.assert_array_equal(fill(4, None), [4, np.nan, np.nan])


def constant_chunk(job):
    return {} if job.payload is None else {"load": np.full((2, 2), float(job.payload))}, {}


def test_an_idle_update_looks_at_chunks_only_when_asked(town):
    stormgrid.run(pipeline := town.map_pipeline(output=SMALL))
    (town.out / "mosaic.zarr/runoff/c/1/1").unlink()
    assert answer("update", pipeline)["changed"] is False
    assert answer("update", pipeline, "--verify")["computed_chunks"] == {"mosaic": 1}
    assert answer("update", pipeline, "--verify")["changed"] is False

    (town.out / "watersheds.csv").unlink()
    assert answer("update", pipeline)["changed"] is True
    mark_incomplete(storage_path(town.out / "mosaic.zarr"))
    assert answer("update", pipeline)["changed"] is True


def test_two_runs_cannot_share_an_output(town):
    with (
        locked(storage_path(town.out)) as claim,
        pytest.raises(StormgridError, match="Another run"),
    ):
        stormgrid.run(town.map_pipeline())
    stormgrid.run(town.map_pipeline())
    assert not claim.holds()


def test_update_equals_a_fresh_run_and_leaves_the_rest_alone(town):
    options = {"scenes": {"dates": "2020-01-01/.."}, "output": SMALL}
    stormgrid.run(pipeline := town.pipeline(**options, land_use={"context": 5}))
    first, before = shutil.copytree(town.out, town.folder / "first"), times(town.out)
    assert answer("update", pipeline)["changed"] is False
    assert times(town.out) == before

    corner = {name: counts[::-1][:20, :31] for name, counts in town.bands.items()}
    write_catalog(
        town.folder, [town.item, write_scene(town.folder, "new", corner, date="2020-07-01")]
    )
    assert stormgrid.run(pipeline, update=True).record["computed_chunks"]["mosaic"] == 2
    after = times(town.out / "mosaic.zarr/runoff")
    assert sorted(path.parts[-2:] for path in after if after[path] != before[path]) == [
        ("0", "0"),
        ("0", "1"),
    ]
    assert (town.out / "model.json").read_bytes() == (first / "model.json").read_bytes()
    assert '"new"' in (town.out / "results.json").read_text()
    text = pipeline.read_text()
    stormgrid.run(
        town.pipeline(
            land_use={"labels": None, "model": "first/model.json"}, output={"path": "fresh"}
        )
    )
    assert_same_results(town.out, town.folder / "fresh")

    pipeline.write_text(text)
    write_catalog(town.folder, [town.item])
    stormgrid.run(pipeline, update=True)
    assert_same_results(town.out, first)


def test_a_trailing_window(town):
    days = [(datetime.now(UTC) - timedelta(days=n)).date() for n in (3, 40)]
    write_catalog(
        town.folder,
        [write_scene(town.folder, f"s{n}", town.bands, date=day) for n, day in enumerate(days)],
    )
    assert [item.id for item in stormgrid.search(town.catalog, dates="last 30 days")] == ["s0"]
    assert len(stormgrid.search(town.catalog, dates=f"../{days[0]}")) == 2


def test_chunks_outside_the_watersheds_or_the_scenes_are_skipped(town):
    far = TRANSFORM @ Affine.translation(280, 144)
    write_catalog(
        town.folder, [town.item, write_scene(town.folder, "far", town.bands, transform=far)]
    )
    shapes = [pixel_box(5, 5, 40, 40), pixel_box(180, 154, 330, 184)]
    layer(shapes, name=["near", "far"]).to_file(town.basins)
    totals = stormgrid.run(town.pipeline(output=SMALL)).totals
    assert len(times(town.out / "mosaic.zarr/runoff/c")) <= 4 + 4 * 2
    assert totals.coverage[1] == pytest.approx(1 / 3, abs=1e-3)
    stormgrid.run(town.pipeline(output={"path": "whole"}))
    assert_same_results(town.out, town.folder / "whole")
    xr.testing.assert_equal(
        *(xr.open_zarr(f / "cube.zarr", chunks=None).red for f in (town.out, town.folder / "whole"))
    )
