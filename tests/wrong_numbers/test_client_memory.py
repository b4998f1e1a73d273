"""Routing and a history's tables are the client's work. A dry run's estimate covers them."""

import json
import subprocess
import sys

import numpy as np

from tests.wrong_numbers.test_memory import pytestmark, write_inputs  # noqa: F401

# A new client and worker, since a peak never falls.
MEASURE = r"""
import json, re, sys
from pathlib import Path
from distributed import Client, LocalCluster
import stormgrid

def peak():
    return int(re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[1]) * 1024

if __name__ == "__main__":
    one = {"n_workers": 1, "threads_per_worker": 1}
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with LocalCluster(**one, **options) as cluster, Client(cluster) as client:
        record = getattr(stormgrid, sys.argv[1])(sys.argv[2], client, progress=False).record
        (of_worker,) = client.run(peak).values()
    pairs = [peak(), record["client_memory_bytes"]], [of_worker, record["peak_memory_bytes"]]
    print(json.dumps(pairs))
"""


def assert_both_estimates_hold(place, command, pipeline):
    script = place.folder / place.text("measure.py", MEASURE)
    printed = subprocess.check_output([sys.executable, script, command, pipeline], text=True)
    for peak, estimate in json.loads(printed):
        assert peak <= estimate <= 3 * peak


def test_routing_many_pollutants(place):
    loads = write_inputs(place, 1024, 4, patch=64)
    place.raster("dem.tif", np.add.outer(np.arange(1024), np.arange(1024)).astype(np.float32) + 5)
    assert_both_estimates_hold(
        place, "run", place.pipeline(loads=loads, terrain={"dem": "dem.tif"})
    )


def test_a_history_of_many_maps_cells_and_pollutants(place):
    loads, rng = write_inputs(place, 256, 16, patch=4), np.random.default_rng(0)
    maps = {str(year): f"{year}.tif" for year in range(2001, 2021)}
    for name in maps.values():
        place.raster(name, rng.integers(1, 17, (256, 256), np.uint8))
    pipeline = place.pipeline(
        land_use={"nodata": 0},
        scenes=None,
        loads=loads,
        history={"maps": maps},
        area={"cell_size_m": 360},
    )
    assert_both_estimates_hold(place, "history", pipeline)
