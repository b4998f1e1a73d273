"""The whole command beside the usual stack and the I/O floor; then memory, area and workers."""

import json
import shutil
import tempfile
import time
from pathlib import Path

import psutil
import rasterio
from harness import measure, verdict
from numcodecs import Zstd
from real_data import BANDS
from scene import write_scene

from stormgrid.io.zarr.chunks import FOR_IMAGERY, FOR_LAYERS

SIZE = 7_680
USUAL = Path(__file__).with_name("usual_stack.py")


def run(folder, *options, with_memory=False):
    shutil.rmtree(folder / "out", ignore_errors=True)
    return measure("-m", "stormgrid", "run", folder / "run.toml", *options, with_memory=with_memory)


def timings(folder):
    return json.loads((folder / "out/run.json").read_text())["timings"]


def floor_seconds(folder):
    """Decoding the input and encoding both stores, shared between the cores."""
    start = time.perf_counter()
    for band in BANDS:
        with rasterio.open(folder / f"{band}.tif") as file:
            file.read()
    seconds, codec = time.perf_counter() - start, Zstd(1)
    for path in (folder / "out").glob("*.zarr/*/c/**/*"):
        if path.is_file() and path.parent.name != "c":  # not a coordinate
            plane = path.read_bytes()
            for stored in reversed(FOR_IMAGERY if "cube.zarr" in path.parts else FOR_LAYERS):
                plane = stored.decode(plane)
            start = time.perf_counter()
            codec.encode(plane)
            seconds += time.perf_counter() - start
    return seconds / psutil.cpu_count()


def main(scratch):
    tenth, scene = (write_scene(scratch / str(size), size) for size in (2_429, SIZE))
    run(tenth)  # compiles the kernels
    rounds = [(run(scene)[0], measure(USUAL, scene, "bayes")[0]) for _ in range(2)]
    (ours, usual), floor = map(min, zip(*rounds, strict=True)), floor_seconds(scene)
    print(
        f"stormgrid {ours:.1f} s, "
        f"{ours / floor:.1f} times the floor of {floor:.1f} s; {timings(scene)}"
    )
    page_mb = (scene / "out/report.html").stat().st_size / 1e6
    print(
        f"report of 2,500 cells: {page_mb:.1f} MB, {timings(scene)['report'] / ours:.1%} of the run"
    )
    print(f"naive Bayes stack {usual:.1f} s {verdict(usual / ours, 4)}")
    forest = measure(USUAL, scene, "forest")[0]  # once, as it takes minutes
    print(f"forest stack {forest:.0f} s {verdict(forest / ours, 25)}")

    stages = {}
    for workers in (1, 2, 1, 2):
        run(scene, "--workers", workers)
        stages[workers] = min(
            stages.get(workers, 1e9), timings(scene)["cube"] + timings(scene)["mosaic"]
        )
    print(
        f"chunk stages: {stages[1]:.1f} s, "
        f"and with two workers {stages[2]:.1f} s {verdict(stages[1] / stages[2], 1.7)}"
    )

    for scenes, folder in ((0.1, tenth), (1, scene), (4, write_scene(scratch / "four", 2 * SIZE))):
        seconds, peak_gb, _ = run(folder, with_memory=True)
        print(f"{scenes} scenes: {seconds:.1f} s, peak {peak_gb:.2f} GB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
