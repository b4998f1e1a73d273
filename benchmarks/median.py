"""The peak memory of one thread that takes the median of 50 synthetic scenes."""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta
from pathlib import Path

import numpy as np
from harness import write_cog

N_SCENES, SIZE = 50, 1024
FILES = ("SR_B2", "SR_B3", "SR_B4", "SR_B5", "SR_B6", "SR_B7", "ST_B10", "QA_PIXEL")


def write_products(folder):
    rng = np.random.default_rng(0)
    for number in range(N_SCENES):
        day = f"{date(2020, 1, 1) + timedelta(days=7 * number):%Y%m%d}"
        cloud = (rng.random((SIZE // 32,) * 2) < 0.3).repeat(32, 0).repeat(32, 1)
        for name in FILES:
            counts = rng.integers(8_000, 12_000, cloud.shape)
            counts = np.where(cloud, 22280, 21824) if name == "QA_PIXEL" else counts
            write_cog(folder / f"LC08_L2SP_016035_{day}_{day}_02_T1_{name}.TIF", counts)


def composite(folder, n_scenes):
    import stormgrid

    cube = stormgrid.load_cube(stormgrid.search(folder)[:n_scenes], mask_and_scale=False)
    start = time.perf_counter()
    cube.compute(scheduler="synchronous")
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_products(Path(scratch))
        for n_scenes in (2, 2, N_SCENES):  # the first compiles the kernels
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                seconds, peak_mb = process.submit(composite, scratch, n_scenes).result()
            print(f"{n_scenes:3} scenes: {seconds:5.1f} s, peak {peak_mb:.0f} MB (target 535)")
