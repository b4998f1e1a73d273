"""Timing and reporting that the benchmarks share."""

import os
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import rasterio
from affine import Affine

TRANSFORM = Affine(30, 0, 600_015, 0, -30, 4_000_005)


def best_seconds(contenders, rounds=7):
    """Each function's best time. They take turns, so that a busy moment hits all alike."""
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(rounds):
        for name, function in contenders.items():
            start = time.perf_counter()
            function()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def measure(*arguments, with_memory=False):
    """A Python command's seconds, and peak GB: of all its processes, and of its largest child.

    Pages that processes share are counted once.
    """
    start, peak, of_child = time.perf_counter(), 0, 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    # An installed package has its bytecode, so every contender may keep its own.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    process = psutil.Popen([sys.executable, *map(str, arguments)], env=environment, **quiet)
    while with_memory and process.poll() is None:
        with suppress(psutil.Error):
            sizes = [p.memory_full_info().pss for p in (process, *process.children(True))]
            peak, of_child = max(peak, sum(sizes)), max([of_child, *sizes[1:]])
        time.sleep(0.2)
    assert process.wait() == 0, arguments
    return time.perf_counter() - start, peak / 1e9, of_child / 1e9


def verdict(ratio, target):
    return f"{ratio:6.1f}x  (target {target}x: {'met' if ratio >= target else 'MISSED'})"


def at_most(figure, target, unit="x"):
    verdict = "met" if figure <= target else "MISSED"
    return f"{figure:6.1f}{unit}  (target {target}{unit} or less: {verdict})"


def write_cog(path, counts, crs="EPSG:32617", transform=TRANSFORM, blocksize=512):
    height, width = counts.shape
    dtype = "uint8" if counts.dtype == "uint8" else "uint16"
    place = {"crs": crs, "transform": transform, "dtype": dtype, "nodata": 0}
    options = {"compress": "deflate", "predictor": 2, "level": 1, "overviews": "none"}
    options["blocksize"] = blocksize
    with rasterio.open(path, "w", "COG", width, height, 1, **place, **options) as file:
        file.write(counts.astype(dtype), 1)
