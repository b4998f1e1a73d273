"""Draw the synthetic 1 m orthophoto that zhou.toml maps: `python pipelines/synthetic_street.py`."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from affine import Affine

ROOF, GRASS, PAVING, TREE = 1, 2, 3, 4
COLOURS = np.array([[0, 0, 0], [170, 95, 85], [105, 145, 80], [135, 135, 140], [65, 110, 65]])
SIZE, LOT, ROAD_WIDTH_M = 256, 32, 8
CRS, TRANSFORM = "EPSG:32619", Affine(1, 0, 290_000, 0, -1, 4_600_000)


def write_street(folder: Path) -> None:
    """Houses that cast shadows, and roads that trees partly hide."""
    rng, (rows, columns) = np.random.default_rng(0), np.indices((SIZE, SIZE))
    ground, light = np.full((SIZE, SIZE), GRASS, np.uint8), np.ones((SIZE, SIZE))
    road_rows = range(LOT, SIZE, 2 * LOT)
    for row in road_rows:
        ground[row - ROAD_WIDTH_M // 2 : row + ROAD_WIDTH_M // 2] = PAVING
    for lot in np.ndindex(SIZE // LOT, SIZE // LOT):
        top, left = np.array(lot) * LOT + rng.integers(8, 12, 2)
        ground[top : top + 12, left : left + 14] = ROOF
        light[top : top + 12, left + 14 : left + 19] = 0.35
    seen = ground.copy()
    for row, column in rng.integers(0, SIZE, (60, 2)):
        seen[(np.hypot(rows - row, columns - column) < 7) & (ground != ROOF)] = TREE
    image = (COLOURS.T[:, seen] + rng.normal(0, 10, (3, SIZE, SIZE))) * light
    labels = np.where(ground == PAVING, PAVING, seen)  # a road is paved under its trees too
    folder.mkdir(parents=True, exist_ok=True)
    for name, values in (("ortho", image.clip(1, 255)), ("labels", labels[None])):
        with rasterio.open(
            folder / f"{name}.tif", "w", "GTiff", SIZE, SIZE, len(values), CRS, TRANSFORM, "uint8"
        ) as file:
            file.write(values.astype(np.uint8))
    lines = [shapely.LineString([TRANSFORM @ (0, y), TRANSFORM @ (SIZE, y)]) for y in road_rows]
    gpd.GeoSeries(lines, crs=CRS).to_file(folder / "roads.gpkg")


if __name__ == "__main__":
    write_street(Path(__file__).parent / "out-street")
