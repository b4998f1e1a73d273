"""A dry run's estimate is at or above what a real worker process takes."""

import re
from pathlib import Path

import numpy as np
import pytest

import stormgrid
from tests.synthetic import pixel_box

pytestmark = pytest.mark.skipif(
    not Path("/proc/self/status").exists(), reason="peak memory is read from Linux's /proc"
)
POLLUTANTS = [f"P{number}" for number in range(50)]


def write_inputs(place, side, n_classes, patch):
    rng = np.random.default_rng(0)
    patches = rng.integers(1, n_classes + 1, (side // patch, side // patch), np.uint8)
    place.raster("map.tif", patches.repeat(patch, 0).repeat(patch, 1))
    rows = [["code", "impervious", *POLLUTANTS]]
    rows += [[code, 0.5, *rng.integers(1, 200, 50)] for code in range(1, n_classes + 1)]
    table = "\n".join(",".join(map(str, row)) for row in rows)
    return {"coefficients": place.text("table.csv", table)}


def assert_the_estimate_holds(pipeline):
    """Each case gets a new worker, since a peak never falls."""
    from distributed import Client, LocalCluster

    estimate = stormgrid.run(pipeline, dry_run=True, progress=False).record["peak_memory_bytes"]
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        stormgrid.run(pipeline, client, progress=False)
        # getrusage would count the memory of the process that started the worker.
        (status,) = client.run(lambda: Path("/proc/self/status").read_text()).values()
    peak = int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) * 1024
    assert peak <= estimate
    assert estimate <= 4 * peak, "an estimate this high is of no use for sizing a cluster"


def test_many_pollutants(place):
    assert_the_estimate_holds(place.pipeline(loads=write_inputs(place, 1024, 4, patch=64)))


def test_many_watersheds_classes_and_scenarios_too(place):
    loads = write_inputs(place, 512, 200, patch=16)
    corners = [(x, y) for x in range(0, 506, 11) for y in range(0, 506, 11)]
    basins = {f"{x}-{y}": pixel_box(x, y, x + 11, y + 11) for x, y in corners}
    steps = [{"land_use": 1, "only": [2, 3]}, {"removal": dict.fromkeys(POLLUTANTS, 0.5)}]
    pipeline = place.pipeline(
        loads=loads,
        area={"watersheds": place.polygons("basins.gpkg", **basins)},
        scenarios=[{"name": f"plan {number}", "steps": steps} for number in range(3)],
    )
    assert_the_estimate_holds(pipeline)
