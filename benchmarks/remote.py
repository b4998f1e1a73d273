"""A season of scenes on a distant server, beside odc-stac and scikit-learn, as whole commands."""

import json
import shutil
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import rasterio
from harness import at_most, measure, verdict
from season import counts, plan_outage, serving, write_pipeline, write_season

USUAL = Path(__file__).with_name("usual_stack.py")
DELAY_SECONDS, OUTAGE_SECONDS, ROUNDS = 0.05, 15, 3
TARGETS = {1_024: 2, 2_048: 3.5}
ALBERS = 'area.crs = "EPSG:5070"\n'


def ours(folder):
    shutil.rmtree(folder / "out", ignore_errors=True)
    return measure("-m", "stormgrid", "run", folder / "run.toml")[0]


def theirs(folder):
    return measure(USUAL, folder, "bayes")[0]


def theirs_tuned(folder):
    return measure(USUAL, folder, "bayes", "sorting")[0]


def floor(folder):
    """Only decoding the same files from the local disk, with rasterio on a thread per core."""

    def decode(path):
        with rasterio.open(path) as file:
            file.read()

    start = time.perf_counter()
    with ThreadPoolExecutor(psutil.cpu_count()) as threads:
        list(threads.map(decode, folder.glob("*-*.tif")))
    return time.perf_counter() - start


def compare(folder, size):
    best, cube, traffic = {}, {}, {}
    with serving(folder, DELAY_SECONDS) as slow, serving(folder, 0) as quick:
        contenders = {
            "floor": (floor, quick, ""),
            "ours": (ours, slow, ""),
            "in Albers": (ours, slow, ALBERS),
            "no delay": (ours, quick, ""),
            "peer": (theirs, slow, ""),
            "tuned peer": (theirs_tuned, slow, ""),
        }
        for _ in range(ROUNDS):
            for name, (command, url, more) in contenders.items():
                write_pipeline(folder, size, url, more)
                best[name] = min(best.get(name, 1e9), command(folder))
                traffic[name] = counts(url)
                if command is ours:
                    record = json.loads((folder / "out/run.json").read_text())
                    cube[name] = min(cube.get(name, 1e9), record["timings"]["cube"])
    needed = sum(path.stat().st_size for path in folder.glob("*-*.tif"))
    print(f"{size:,} pixels a side; files decoded: {record['files_decoded']}")
    for name, seconds in best.items():
        n_requests, share = traffic[name][0], traffic[name][1] / needed
        print(f"  {name:11}{seconds:5.1f} s, {n_requests:,} requests, {share:.2f} of the bytes")
    for name, target in {"ours": 2.5, "in Albers": 4}.items():
        print(
            f"  the cube, {name}: {cube[name]:.1f} s {at_most(cube[name] / best['floor'], target)}"
        )
    print(f"  against the peer {verdict(best['peer'] / best['ours'], TARGETS[size])}")
    print(f"  against the tuned peer {best['tuned peer'] / best['ours']:.1f}x")
    print(f"  the delay adds {best['ours'] / best['no delay'] - 1:.0%} (target: at most 25%)")


def through_an_outage(folder, size):
    import xarray as xr

    mosaics = []
    with serving(folder, DELAY_SECONDS) as url:
        write_pipeline(folder, size, url)
        pipeline = folder / "run.toml"
        pipeline.write_text(
            pipeline.read_text().replace("[scenes]", "[scenes]\nskip_unreadable = true")
        )
        for outage_seconds in (0, OUTAGE_SECONDS):
            counts(url)
            plan_outage(url, outage_seconds)
            print(f"An outage of {outage_seconds} s: {ours(folder):.1f} s")
            mosaics.append(xr.open_zarr(folder / "out/mosaic.zarr").load())
    print("  the same layers:", mosaics[0].equals(mosaics[1]))


def main(scratch):
    for size in TARGETS:
        folder = scratch / str(size)
        compare(folder if folder.exists() else write_season(folder, size), size)
    through_an_outage(scratch / "1024", 1_024)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(sys.argv[1] if sys.argv[1:] else name))  # a folder that is named is kept
