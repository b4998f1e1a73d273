"""A season of the United States on a real Dask cluster, from a STAC API into a bucket.

The scenes are synthetic, and everything runs on loopback. Two cores cannot map a continent, so the
watersheds are small squares in some of its chunks. Each of those chunks has its full depth of
scenes, and the client has the whole catalog. Usage: continent.py [scenes] [watersheds] [scheduler]
"""

import json
import sys
import tempfile
from pathlib import Path
from urllib.request import urlopen

import geopandas as gpd
import many_watersheds
import numpy as np
import rasterio
import scheduler
import shapely
from catalog_server import N_PATHS, N_ROWS, NORTH, STEP_M, WEST, serving_catalog
from cluster import bucket, cluster, run_on, show_memory
from harness import at_most
from projection import Parts, project

WIDTH_M, HEIGHT_M, CHUNK_M = STEP_M * (N_PATHS - 1), STEP_M * (N_ROWS - 1), 30 * 1_024
FEW_CHUNKS, MANY_CHUNKS = 12, 72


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
    """A run and an update with nothing new. Returns the run's cost."""
    with serving_catalog(n_scenes) as url, cluster(folder) as (address, workers):
        pipeline = write_pipeline(folder, url, f"{output}/{n_scenes}-{n_chunks}", n_chunks)
        run = run_on(address, workers, "run", pipeline)
        n_requests = json.load(urlopen(f"{url}/counts"))
        update = run_on(address, workers, "update", pipeline)
        n_asked = json.load(urlopen(f"{url}/counts"))
    assert not update.record["changed"]
    print(f"{n_scenes:,} scenes, {len(run.record['scenes']):,} used, {n_chunks} chunks")
    print(f"  the client {at_most(run.cpu_seconds, 60, ' CPU-s')} {at_most(run.peak_gb, 2, ' GB')}")
    print(f"  a worker   {at_most(run.worker_peak_gb, 1.2, ' GB')}")
    print(f"  update     {at_most(update.cpu_seconds, 30, ' CPU-s')}, {n_asked} requests for files")
    print(f"  the workers: {run.worker_cpu_seconds:.0f} CPU-s, {n_requests:,} requests for files")
    show_memory(run)
    return run


def scenes(folder):
    """The client's CPU-seconds for the catalog, and the workers' for each further chunk."""
    with bucket() as output:
        season(folder, output, 1_000, FEW_CHUNKS)
        few, many = (season(folder, output, 10_000, n) for n in (FEW_CHUNKS, MANY_CHUNKS))
    more = MANY_CHUNKS - FEW_CHUNKS
    return {
        "client_scenes": few.cpu_seconds,
        "worker_per_chunk": (many.worker_cpu_seconds - few.worker_cpu_seconds) / more,
    }


def main(folder, wanted):
    parts = scenes(folder) if "scenes" in wanted else {}
    if "watersheds" in wanted:
        parts["client_watersheds"] = many_watersheds.main()[87_000, 1_760].cpu_seconds
    if "scheduler" in wanted:
        parts["busy_share"], cpu_seconds = scheduler.main()
        parts["client_per_job"] = cpu_seconds / scheduler.N_JOBS
    print(parts)
    if len(parts) == len(Parts._fields):
        project(Parts(**parts))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), sys.argv[1:] or ("scenes", "watersheds", "scheduler"))
