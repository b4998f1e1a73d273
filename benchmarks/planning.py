"""Plan a synthetic run the size of the conterminous United States. No pixel of a scene exists."""

import json
import resource
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from affine import Affine
from pyproj import Transformer

import stormgrid

WEST, NORTH, WIDTH, HEIGHT = -1_900_000, 3_000_000, 125_000, 72_000
ASSETS = ("blue", "green", "red", "nir08", "swir16", "swir22", "qa_pixel")


def items(n_dates=8):
    to_degrees = Transformer.from_crs(5070, 4326, always_xy=True)
    for path, row in product(range(27), range(16)):
        longitude, latitude = to_degrees.transform(WEST + 145_000 * path, NORTH - 145_000 * row)
        code = 32601 + int((longitude + 180) // 6)
        x, y = Transformer.from_crs(4326, code, always_xy=True).transform(longitude, latitude)
        for day in range(1, n_dates + 1):
            corner = [30, 0, (x - 115_000) // 30 * 30 + 300 * day, 0, -30, (y + 115_000) // 30 * 30]
            name = f"LC08_L2SP_{path:03}{row:03}_202006{day:02}_02_T1"
            box = shapely.Point(longitude, latitude).buffer(1.5).envelope
            grid = {"proj:epsg": code, "proj:shape": [7680, 7680], "proj:transform": corner}
            yield {
                "type": "Feature",
                "id": name,
                "bbox": box.bounds,
                "geometry": shapely.geometry.mapping(box),
                "properties": {"datetime": f"2020-06-{day:02}T16:00:00Z", **grid},
                "assets": {key: {"href": f"http://127.0.0.1:9/{name}/{key}.tif"} for key in ASSETS},
            }


def write_inputs(folder):
    (folder / "items.json").write_text(json.dumps(list(items())))
    place = {
        "crs": "EPSG:5070",
        "transform": Affine(300, 0, WEST, 0, -300, NORTH),
        "dtype": "uint8",
    }
    with rasterio.open(
        folder / "labels.tif", "w", "GTiff", WIDTH // 10, HEIGHT // 10, 1, tiled=True, **place
    ) as file:
        file.write(np.random.default_rng(0).integers(21, 25, file.shape, np.uint8), 1)
    x, y = np.meshgrid(
        np.linspace(WEST, WEST + 30 * WIDTH, 400), np.linspace(NORTH - 30 * HEIGHT, NORTH, 250)
    )
    basins = shapely.buffer(shapely.points(x.ravel(), y.ravel()), 5_000)
    gpd.GeoDataFrame(geometry=basins, crs=5070).to_file(folder / "basins.gpkg")
    return {
        "area": {"watersheds": folder / "basins.gpkg", "crs": "EPSG:5070"},
        "scenes": {"catalog": folder / "items.json"},
        "land_use": {"labels": folder / "labels.tif"},
        "loads": {"coefficients": "nlcd", "rainfall_mm": 900},
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        pipeline, start = write_inputs(Path(scratch)), time.perf_counter()
        record = stormgrid.run(pipeline, dry_run=True, progress=False).record
    seconds = time.perf_counter() - start
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{record['pixels']:,} pixels, {len(record['scenes']):,} scenes, "
        f"100,000 watersheds, {record['tasks']:,} tasks"
    )
    print(f"planned in {seconds:.0f} s (target 60) and {peak_gb:.2f} GB (target 2)")
