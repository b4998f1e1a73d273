"""Route a synthetic DEM, beside bare pyflwdir: python benchmarks/routing.py [--cells N].

Each side runs in a process of its own, after a small run that compiles its kernels. Both find
directions and accumulate area, runoff and three pollutants. stormgrid also finds the coast, takes
the steepest descent, moves the loads from a grid half a cell off, and flags gaps. Neither side
reads a DEM or writes a store.
"""

import argparse
import resource
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyflwdir
from affine import Affine
from odc.geo.geobox import GeoBox
from scipy import ndimage

from stormgrid.grid.windows import shape_of
from stormgrid.terrain.directions import flow_from_heights
from stormgrid.terrain.routing import Accumulated

N_LAYERS = 4


def hills(side):
    """A slope with hills of three sizes, which leave many depressions."""
    rng = np.random.default_rng(0)
    heights = np.tile(np.linspace(100, 100 + side / 4, side, dtype=np.float32), (side, 1))
    for cells, relief_m in ((400, 150), (50, 30), (8, 4)):
        coarse = rng.random((side // cells + 2,) * 2, np.float32) * relief_m
        across = ndimage.zoom(coarse, (1, side / len(coarse)), order=1)
        rows = np.linspace(0, len(coarse) - 1.001, side)
        for row, at in enumerate(rows):
            heights[row] += across[int(at)] * (1 - at % 1) + across[int(at) + 1] * (at % 1)
    return heights


def with_stormgrid(heights):
    grid = GeoBox(heights.shape, Affine(10, 0, 500_000, 0, -10, 4_000_000), "EPSG:32617")
    flow = flow_from_heights(heights, grid)

    def read(window):
        return np.ones((N_LAYERS, *shape_of(window)))

    with TemporaryDirectory() as folder:
        Accumulated.of(flow, read, N_LAYERS, grid.translate_pix(0.5, 0.5), Path(folder))


def with_pyflwdir(heights):
    network = pyflwdir.from_dem(heights, nodata=np.nan)
    for _ in range(1 + N_LAYERS):
        network.accuflux(np.ones(heights.shape))


SIDES = {"stormgrid": with_stormgrid, "pyflwdir": with_pyflwdir}


def measure(name, cells):
    SIDES[name](hills(64))
    heights = hills(round(cells**0.5))
    started, cpu = time.perf_counter(), time.process_time()
    SIDES[name](heights)
    seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_gb = peak * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(f"{name}: {heights.size:,} cells, {seconds:.0f} s, {cpu:.0f} CPU s, {peak_gb:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=50_000_000)
    parser.add_argument("--side", choices=SIDES)
    given = parser.parse_args()
    if given.side:
        measure(given.side, given.cells)
    else:
        for name in SIDES:
            command = [sys.executable, __file__, "--cells", str(given.cells), "--side", name]
            subprocess.run(command, check=True)
