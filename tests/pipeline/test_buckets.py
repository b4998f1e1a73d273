"""Inputs and outputs on an S3 server on loopback."""

import json
import subprocess
import sys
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
from stormgrid.stages.open_run import open_mosaic
from tests.servers import free_port, wait_for
from tests.synthetic import answer, write_raster


@pytest.fixture(scope="module")
def endpoint():
    """In a process of its own: GDAL can hold the GIL while it waits for a reply."""
    port, quiet = free_port(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(
        [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)], **quiet
    ) as server:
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
