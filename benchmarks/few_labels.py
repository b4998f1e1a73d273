"""Stand-ins for a city with many classes and a few drawn polygons of each."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import rioxarray
import xarray as xr
from rasterio.features import rasterize
from real_data import BANDS, DATA, raleigh, read
from scipy.ndimage import uniform_filter
from shapely import box


class Case(NamedTuple):
    cube: xr.Dataset
    training: gpd.GeoDataFrame  # with a column "label"
    truth: np.ndarray  # the labels of the other polygons, and 0 elsewhere


def dealt(cube, polygons, most, seed):
    """Half of each class's polygons train, up to `most`, and the rest are scored."""
    polygons = polygons.sample(frac=1, random_state=seed)
    by_class = polygons.groupby("label")
    trains = by_class.cumcount() < np.minimum(most, (by_class.label.transform("size") + 1) // 2)
    others = polygons[~trains]
    truth = rasterize(
        zip(others.geometry, others.label, strict=True),
        cube.rio.shape,
        transform=cube.rio.transform(),
    )
    return Case(cube, polygons[trains], truth.astype(int))


def squares(cube, labels, side, purity, seed, per_class=16):
    """Squares that one class fills to `purity`, with at least 4 pixels between any two."""
    rng, taken, found = np.random.default_rng(seed), np.zeros(labels.shape, bool), []
    codes, counts = np.unique(labels[labels > 0], return_counts=True)
    for code in codes[np.argsort(counts)]:
        share = uniform_filter((labels == code).astype(float), side, mode="constant")
        own = []
        for top, left in rng.permutation(np.argwhere(share > purity - 1e-6) - side // 2)[:5000]:
            near = np.s_[max(top - 4, 0) : top + side + 4, max(left - 4, 0) : left + side + 4]
            if len(own) < per_class and not taken[near].any():
                taken[top : top + side, left : left + side] = True
                corners = np.array([[left, left + side], [top, top + side]])
                x, y = cube.rio.transform() * corners
                own.append((int(code), box(x[0], y[1], x[1], y[0])))
        found += own if len(own) >= 4 else []
    return gpd.GeoDataFrame(found, columns=["label", "geometry"], crs=cube.rio.crs)


def raleigh_squares(side, purity, seed):
    cube = raleigh()[0]
    labels = read("raleigh/lc96ras_cut.tif", like="raleigh/lsat7_2000_30.tif").fillna(0)
    return dealt(cube, squares(cube, labels.to_numpy(), side, purity, seed), 4, seed)


def chiapas(seed):
    stack = rioxarray.open_rasterio(DATA / "chiapas/LE70220491999322EDC01_stack.gtif")
    cube = stack[:6].assign_coords(band=list(BANDS)).to_dataset("band")
    polygons = gpd.read_file(DATA / "chiapas/training_data.shp").to_crs(cube.rio.crs)
    return dealt(cube, polygons.assign(label=polygons["class"].factorize()[0] + 1), 4, seed)


CASES = {
    "Raleigh, pure squares of 4 pixels": lambda seed: raleigh_squares(4, 1, seed),
    "Raleigh, mixed squares of 11 pixels": lambda seed: raleigh_squares(11, 0.6, seed),
    "Chiapas, half of the polygons": chiapas,
}
