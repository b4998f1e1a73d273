"""A season of the United States on a real Dask cluster, from a STAC API into a bucket.

The scenes are synthetic, and everything runs on loopback. Two cores cannot map a continent, so the
watersheds are small squares in some of its chunks. Each of those chunks has its full depth of
scenes, and the client has the whole catalog. Usage: continent.py [scenes] [watersheds] [scheduler]
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple
from urllib.request import urlopen

import geopandas as gpd
import numpy as np
import psutil
import rasterio
import shapely
from catalog_server import N_PATHS, N_ROWS, NORTH, STEP_M, WEST, serving_catalog
from harness import at_most

WIDTH_M, HEIGHT_M, CHUNK_M = STEP_M * (N_PATHS - 1), STEP_M * (N_ROWS - 1), 30 * 1_024
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
ON_LOOPBACK = {
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "NO_PROXY": "127.0.0.1",
}


class Measured(NamedTuple):
    cpu_seconds: float
    peak_gb: float
    worker_cpu_seconds: float
    worker_peak_gb: float
    record: dict


@contextmanager
def started(*arguments):
    process = psutil.Popen([sys.executable, "-m", *map(str, arguments)], **QUIET)
    try:
        yield process
    finally:
        for each in (*process.children(True), process):
            with suppress(psutil.Error):
                each.kill()


@contextmanager
def bucket():
    """moto's server, with the environment that leads to it."""
    import boto3

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    os.environ.update(ON_LOOPBACK, AWS_ENDPOINT_URL=f"http://127.0.0.1:{port}")
    with started("moto.server", "-H", "127.0.0.1", "-p", port):
        time.sleep(3)
        boto3.client("s3", region_name="us-east-1").create_bucket(Bucket="results")
        yield "s3://results"


@contextmanager
def cluster(folder, n_workers=2):
    """A scheduler's file, and the process that its workers of 2 GiB descend from."""
    (file := folder / "scheduler.json").unlink(missing_ok=True)
    place = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file
    size = "--nworkers", n_workers, "--nthreads", 1, "--memory-limit", "2GiB"
    with (
        started("distributed.cli.dask_scheduler", "--port", 0, *place),
        started("distributed.cli.dask_worker", *place, *size) as workers,
    ):
        yield file, workers


def peak_gb(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1e6


def run_on(scheduler, workers, *arguments):
    """One command, and what it cost the client and the workers."""

    def worker_seconds():
        return sum(sum(each.cpu_times()[:2]) for each in workers.children(True))

    before, output = worker_seconds(), scheduler.with_name("printed.json")
    command = sys.executable, "-m", "stormgrid"
    with output.open("w") as printed:
        flags = "--scheduler", scheduler, "--json", "--quiet"
        client = subprocess.Popen([*command, *arguments, *flags], stdout=printed)
        # The peak that wait4 gives would include this process's own, from before the fork.
        client_gb = 0
        while not (ended := os.wait4(client.pid, os.WNOHANG))[0]:
            with suppress(IndexError, OSError):
                client_gb = peak_gb(client)
            time.sleep(0.1)
    _, status, used = ended
    assert status == 0, output.read_text()
    return Measured(
        cpu_seconds=used.ru_utime + used.ru_stime,
        peak_gb=client_gb,
        worker_cpu_seconds=worker_seconds() - before,
        worker_peak_gb=max(map(peak_gb, workers.children(True))),
        record=json.loads(output.read_text()),
    )


def write_pipeline(folder, url, output, n_chunks):
    """Squares of 3 km in so many chunks, of which two are in opposite corners of the country."""
    rng, grid = np.random.default_rng(0), (HEIGHT_M // CHUNK_M, WIDTH_M // CHUNK_M)
    inner = rng.choice(np.arange(1, np.prod(grid) - 1), n_chunks - 2, replace=False)
    rows, columns = np.divmod([0, np.prod(grid) - 1, *inner], grid[1])
    shift = np.where(rows + columns, CHUNK_M / 2, 0)
    west, north = WEST + columns * CHUNK_M + shift, NORTH - rows * CHUNK_M - shift
    squares = shapely.box(west, north - 3_000, west + 3_000, north)
    gpd.GeoDataFrame(geometry=squares, crs=5070).to_file(folder / "basins.gpkg")
    place = {"crs": "EPSG:5070", "transform": rasterio.Affine(300, 0, WEST, 0, -300, NORTH)}
    size = WIDTH_M // 300, HEIGHT_M // 300
    with rasterio.open(
        folder / "labels.tif", "w", "GTiff", *size, 1, dtype="uint8", tiled=True, **place
    ) as file:
        file.write(np.uint8([22, 24, 41, 82])[rng.integers(4, size=file.shape, dtype=np.uint8)], 1)
    (pipeline := folder / "run.toml").write_text(
        f'area = {{ watersheds = "basins.gpkg", crs = "EPSG:5070" }}\n'
        f'scenes = {{ catalog = "{url}", collections = "landsat-c2-l2", max_looks = 12 }}\n'
        'land_use = { labels = "labels.tif", legend = "nlcd" }\n'
        'loads = { coefficients = "nsqd", rainfall_mm = 900 }\n'
        f'output.path = "{output}"\n'
    )
    return pipeline


def season(folder, output, n_scenes, n_chunks):
    with serving_catalog(n_scenes) as url, cluster(folder) as (scheduler, workers):
        pipeline = write_pipeline(folder, url, f"{output}/{n_scenes}-{n_chunks}", n_chunks)
        run = run_on(scheduler, workers, "run", pipeline)
        n_requests = json.load(urlopen(f"{url}/counts"))
        update = run_on(scheduler, workers, "update", pipeline)
        n_asked = json.load(urlopen(f"{url}/counts"))
    record = run.record
    print(f"{n_scenes:,} scenes, {len(record['scenes']):,} used, {record['chunks']:,} chunks")
    print(f"  the client {at_most(run.cpu_seconds, 60, ' CPU-s')}")
    print(
        f"  the client {at_most(run.peak_gb, 2, ' GB')}, estimated {record.get('client_memory_bytes', 0) / 1e9:.2f}"
    )
    print(
        f"  a worker   {at_most(run.worker_peak_gb, 1.2, ' GB')}, estimated {record['peak_memory_bytes'] / 1e9:.2f}"
    )
    print(
        f"  the workers {run.worker_cpu_seconds:.0f} CPU-s, {n_requests:,} requests for scenes' files"
    )
    print(f"  update     {at_most(update.cpu_seconds, 30, ' CPU-s')}, {n_asked} requests for them")
    assert not update.record["changed"]
    return run


def scenes(folder):
    with bucket() as output:
        season(folder, output, 1_000, 40)
        few, many = (season(folder, output, 10_000, n_chunks) for n_chunks in (40, 240))
    per_chunk = (many.cpu_seconds - few.cpu_seconds) / 200
    print(f"Each further chunk costs the client {1e3 * per_chunk:.1f} ms")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        scenes(Path(scratch))
