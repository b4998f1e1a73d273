"""What a plan adds to a run of 25,000 synthetic watersheds: python benchmarks/priorities.py."""

import tempfile
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from affine import Affine

import stormgrid
from stormgrid.stages.treatment.priorities import PrioritiesStage

ROWS, COLUMNS, SIDE = 125, 200, 20  # watersheds, and the pixels along each
CODES = np.array([21, 22, 23, 24, 41, 81], np.uint8)


def write_inputs(folder):
    rng = np.random.default_rng(0)
    patches = rng.choice(CODES, (ROWS * 4, COLUMNS * 4))
    codes = patches.repeat(SIDE // 4, axis=0).repeat(SIDE // 4, axis=1)
    transform = Affine(30, 0, 500_000, 0, -30, 4_000_000)
    place = {"crs": 32617, "transform": transform, "dtype": "uint8", "tiled": True}
    with rasterio.open(folder / "map.tif", "w", "GTiff", *codes.shape[::-1], 1, **place) as file:
        file.write(codes, 1)
    row, column = SIDE * np.indices((ROWS, COLUMNS)).reshape(2, -1)
    boxes = shapely.box(*transform @ (column, row + SIDE), *transform @ (column + SIDE, row))
    names = [f"w{number}" for number in range(len(boxes))]
    gpd.GeoDataFrame({"name": names}, geometry=boxes, crs=32617).to_file(folder / "basins.gpkg")


def main():
    seconds, untimed = {}, PrioritiesStage.run

    def timed(stage, run):
        start = time.perf_counter()
        untimed(stage, run)
        seconds["plan"] = time.perf_counter() - start

    PrioritiesStage.run = timed
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(folder := Path(scratch))
        pipeline = {
            "area": {"watersheds": folder / "basins.gpkg"},
            "land_use": {"map": folder / "map.tif"},
            "loads": {"coefficients": "nsqd", "rainfall_mm": 1000},
            "priorities": {"pollutant": "TP", "target": "20%"},
            "output": {"path": folder / "out"},
        }
        start = time.perf_counter()
        plan = stormgrid.run(pipeline, progress=False).record["priorities"]
        rest = time.perf_counter() - start - seconds["plan"]
    print(
        f"The plan treats {plan['n_watersheds']:,} watersheds. It took {seconds['plan']:.2f} s, "
        f"which adds {seconds['plan'] / rest:.1%} to the other {rest:.1f} s."
    )


if __name__ == "__main__":
    main()
