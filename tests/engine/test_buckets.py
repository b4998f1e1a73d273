"""Inputs and outputs on an S3 server on loopback."""

import json
import re
import subprocess
import sys
from contextlib import contextmanager
from uuid import uuid4

import boto3
import numpy as np
import pytest
import requests
import xarray as xr

import stormgrid
from stormgrid import InputError, StormgridError
from stormgrid.engine import lock
from stormgrid.io.storage.paths import storage_path
from stormgrid.stages.land_use.open_run import open_mosaic
from tests.engine.test_previous import break_a_band
from tests.servers import free_port, wait_for
from tests.synthetic import answer, write_raster


@pytest.fixture(scope="module")
def server_log(tmp_path_factory):
    """It has a line for each request."""
    return tmp_path_factory.mktemp("moto") / "log"


@pytest.fixture(scope="module")
def endpoint(server_log):
    """In a process of its own: GDAL can hold the GIL while it waits for a reply."""
    port = free_port()
    arguments = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with (
        server_log.open("w") as log,
        subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=log) as server,
    ):
        try:
            wait_for(lambda: requests.get(f"http://127.0.0.1:{port}", timeout=5).ok)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()


@pytest.fixture
def bucket(endpoint, monkeypatch):
    monkeypatch.delenv("AWS_NO_SIGN_REQUEST")
    keys = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_REGION": "us-east-1"}
    for name, value in (keys | {"AWS_ENDPOINT_URL": endpoint}).items():
        monkeypatch.setenv(name, value)
    boto3.client("s3", region_name="us-east-1").create_bucket(Bucket=(name := uuid4().hex))
    return storage_path(f"s3://{name}")


def test_everything_may_be_in_a_bucket(town, bucket):
    write_raster(town.folder / "rain.tif", np.full(town.shape, 900, np.float32))
    (town.folder / "table.csv").write_text("code,impervious,N\n11,0,1\n22,0.4,2\n41,0,1\n82,0,3\n")
    pipeline = town.pipeline(
        loads={"coefficients": "table.csv", "rainfall_mm": "rain.tif"}, output={"chunk": 70}
    )
    for path in (path for path in town.folder.rglob("*") if path.is_file()):
        data = (
            path.read_bytes().replace(str(town.folder).encode(), b".")
            if path.suffix == ".json"
            else path.read_bytes()
        )
        (bucket / "job" / path.relative_to(town.folder).as_posix()).write(data)
    local, remote = stormgrid.run(pipeline).record, answer("run", f"{bucket}/job/town.toml")
    assert (remote["output"], remote["N_kg_high"]) == (f"{bucket}/job/out", local["N_kg_high"])
    xr.testing.assert_equal(xr.decode_cf(open_mosaic(remote["output"])), town.mosaic())
    assert json.loads((bucket / "job/out/run.json").read())["complete"]

    assert answer("update", f"{bucket}/job/town.toml")["changed"] is False
    (bucket / "job/out/mosaic.zarr/runoff/c/0/0").delete()
    assert stormgrid.run(f"{bucket}/job/town.toml").record["computed_chunks"] == {
        "cube": 0,
        "mosaic": 1,
    }
    assert (
        answer("compare", remote["output"], town.out, "-o", bucket / "change")["N_kg_change"] == 0
    )


@contextmanager
def noting_requests(server_log):
    """Gives a list, which after the block holds each request's method and address."""
    start, made = len(server_log.read_text()), []
    yield made
    made += re.findall(r"(GET|HEAD|PUT|POST|DELETE) (/\S*)", server_log.read_text()[start:])


def test_a_rerun_overwrites_chunks_and_an_idle_update_asks_for_none(town, bucket, server_log):
    def run(rainfall_mm, chunk=32, **options):
        output = {"path": f"{bucket}/out", "chunk": chunk}
        pipeline = town.map_pipeline(loads={"rainfall_mm": rainfall_mm}, output=output)
        with noting_requests(server_log) as made:
            return stormgrid.run(pipeline, **options).record, made

    record, made = run(1000)
    of_chunks = [path for _, path in made if re.search(r"/c(/\d+){2,}$|/mosaic/|/owner$", path)]
    assert len(of_chunks) == pytest.approx(record["requests"], rel=0.1)

    for made in (run(500)[1], run(500, chunk=64)[1]):
        assert not [path for method, path in made if method == "DELETE" and "mosaic" in path]
    assert len((bucket / "out/mosaic.zarr/runoff/c").sizes()) == 4
    assert len((bucket / "out/.stormgrid/mosaic").sizes()) == 4

    record, made = run(500, chunk=64, update=True)
    assert record["changed"] is False
    assert {method for method, _ in made} <= {"GET", "HEAD"}
    assert not [path for _, path in made if "/c/" in path or re.search("prefix=.*mosaic", path)]


def test_a_failed_rerun_in_a_bucket_keeps_the_last_results(town, bucket):
    pipeline = town.pipeline(output={"path": f"{bucket}/out", "chunk": 32})
    stormgrid.run(pipeline)
    table, mend = (bucket / "out/watersheds.csv").read(), break_a_band(town)
    with pytest.raises(StormgridError, match=f"are in {bucket}/out/previous"):
        stormgrid.run(pipeline)
    assert (bucket / "out/previous/watersheds.csv").read() == table
    mend()
    stormgrid.run(pipeline)
    assert not (bucket / "out/previous").sizes()


def test_a_folder_of_products_in_a_bucket(town, bucket):
    (bucket / "usgs/LC08_L2SP_016035_20200601_20200824_02_T1_SR_B4.TIF").write(
        (town.folder / "town/red.tif").read_bytes()
    )
    red = stormgrid.load_cube(stormgrid.search(f"{bucket}/usgs"), mask_and_scale=False).red
    np.testing.assert_array_equal(red[0], town.bands["red"])


def test_a_live_lease_is_respected_and_a_lapsed_one_taken_over(bucket, monkeypatch):
    monkeypatch.setattr(lock, "RENEW_SECONDS", 0.1)
    with (
        lock.locked(bucket),
        pytest.raises(StormgridError, match="Another run"),
        lock.locked(bucket),
    ):
        pass
    monkeypatch.setattr(lock, "LAPSE_SECONDS", 0.3)
    (bucket / ".stormgrid/lock").write(b'{"host": "another", "pid": 1}')
    with lock.locked(bucket) as claim:
        assert claim.holds()
    assert not (bucket / ".stormgrid/lock").exists()


def test_a_bucket_that_does_not_exist(town, bucket):
    with pytest.raises(InputError, match="Check the bucket"):
        stormgrid.run(town.map_pipeline(output={"path": f"{bucket}-absent/out"}))


def test_an_export_is_the_same_in_a_bucket(town, bucket):
    result = stormgrid.run(town.map_pipeline(output={"path": f"{bucket}/out"}), progress=False)
    options = {"layers": "land_use,tables", "progress": False}
    stormgrid.export(result, tile=48, **options)
    for out in (None, town.folder / "gis"):
        files = stormgrid.export(result, out, tile=64, **options)["files"]
    there = {name for name in (bucket / "out/export").sizes() if not name.startswith(".")}
    assert len(there) == len(files) + 4 + 1  # the items and the catalog, and no stale tile
    for name in there - {"tables.xlsx"}:
        assert (bucket / "out/export" / name).read() == (town.folder / "gis" / name).read_bytes()
