"""A season of scenes on a distant server, beside odc-stac and scikit-learn, as whole commands."""

import shutil
import sys
import tempfile
import time
from pathlib import Path

from harness import measure, verdict
from season import counts, plan_outage, serving, write_pipeline, write_season

USUAL = Path(__file__).with_name("usual_stack.py")
DELAY_SECONDS, OUTAGE_SECONDS, ROUNDS = 0.05, 15, 3
TARGETS = {1_024: 1.5, 2_048: 2.5}


def ours(folder):
    shutil.rmtree(folder / "out", ignore_errors=True)
    return measure("-m", "stormgrid", "run", folder / "run.toml")[0]


def theirs(folder):
    return measure(USUAL, folder, "bayes")[0]


def compare(folder, size):
    best, traffic = {}, {}
    with serving(folder, DELAY_SECONDS) as slow, serving(folder, 0) as quick:
        contenders = {"ours": (ours, slow), "peer": (theirs, slow), "no delay": (ours, quick)}
        for _ in range(ROUNDS):
            for name, (command, url) in contenders.items():
                write_pipeline(folder, size, url)
                best[name] = min(best.get(name, 1e9), command(folder))
                traffic[name] = counts(url)
    needed = sum(path.stat().st_size for path in folder.glob("*-*.tif"))
    print(f"{size:,} pixels a side")
    for name, seconds in best.items():
        n_requests, n_bytes = traffic[name]
        share = n_bytes / needed
        print(f"  {name:9}{seconds:5.1f} s, {n_requests:,} requests, {share:.2f} of the bytes")
    print(f"  against the peer {verdict(best['peer'] / best['ours'], TARGETS[size])}")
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


def readers(folder):
    """Only read every file, in the windows of a run's chunks, by each way of fetching."""
    from concurrent.futures import ThreadPoolExecutor

    import rasterio

    from stormgrid.io.rasters import open_raster

    spans = slice(0, 1_024), slice(1_024, 2_048)
    windows = [(rows, columns) for rows in spans for columns in spans]

    def with_gdal(link, window):
        with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"), rasterio.open(link) as file:
            file.read(1, window=rasterio.windows.Window.from_slices(*window))

    def with_ours(link, window):
        raster = open_raster(link, "band")
        raster.read(raster.grid, window)

    with serving(folder, DELAY_SECONDS) as url, ThreadPoolExecutor(32) as threads:
        links = [f"{url}/{path.name}" for path in folder.glob("*-*.tif")]
        jobs = [(link, window) for window in windows for link in links]
        for name, read in {"GDAL's own reader": with_gdal, "ours": with_ours}.items():
            start = time.perf_counter()
            list(threads.map(read, *zip(*jobs, strict=True)))
            print(f"Only reading, {name}: {time.perf_counter() - start:.1f} s, {counts(url)}")


def main(scratch):
    for size in TARGETS:
        folder = scratch / str(size)
        compare(folder if folder.exists() else write_season(folder, size), size)
    through_an_outage(scratch / "1024", 1_024)
    readers(scratch / "2048")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(sys.argv[1] if sys.argv[1:] else name))  # a folder that is named is kept
