"""Synthetic series of years, made from the real Raleigh scene, with planted development.

Each year differs from the scene by its sensor, gain, season, haze, registration and noise. Most
have cloud, of which the fringe is not masked, and some have Landsat 7's stripes.
"""

from typing import NamedTuple

import numpy as np
import rasterio
from real_data import BANDS, TO_NLCD, raleigh, read
from scipy import ndimage

from stormgrid.commands.index.api import OwnImage, own_item, write_index

PLOT = 7  # the side of a planted development, in pixels
FORESTS = (41, 42, 43)
FINE_TO_NLCD = {1: 24, 2: 22, 3: 82, 4: 81, 6: 71, 7: 52, 8: 52, 9: 52, 10: 41, 11: 90, 15: 42}
FINE_TO_NLCD |= {18: 43, 20: 11, 21: 31}


class Series(NamedTuple):
    pipeline: dict
    built_in: np.ndarray  # the year in which each pixel is developed, or 0
    is_stable: np.ndarray


def smooth_noise(rng, shape, pixels):
    noise = ndimage.gaussian_filter(rng.standard_normal(shape), pixels)
    return noise / noise.std()


def plant(rng, bands, labels, is_source, years, n_plots):
    """Plots of forest, the year in which each is built, and real built-up pixels to put there."""

    def corners(is_class):
        is_inside = ndimage.minimum_filter(is_class, PLOT, mode="constant")
        return rng.permutation(np.argwhere(is_inside)) - PLOT // 2

    has_imagery = np.isfinite(bands).all(axis=0)
    # The labels are four years older than the scene, so a plot must also look like its label.
    greenness = ndimage.uniform_filter(np.nan_to_num(bands[3] / bands[2]), 3)
    is_green = greenness > np.median(greenness[has_imagery])
    forests = corners(np.isin(labels, FORESTS) & is_green & has_imagery)
    towns = corners(is_source & ~is_green & has_imagery)
    built_in, built = np.zeros(labels.shape, int), bands.copy()
    for forest, town in zip(forests, towns, strict=False):
        plot, source = (np.s_[r : r + PLOT, c : c + PLOT] for r, c in (forest, town))
        if not built_in[plot].any() and np.count_nonzero(built_in) < n_plots * PLOT**2:
            built_in[plot], built[:, *plot] = rng.choice(years[1:]), bands[:, *source]
    return built_in, built


def as_seen(rng, bands, year):
    """8-bit counts, or 16-bit from 2013, with 0 for cloud and stripes."""
    shape, spread = bands.shape[1:], np.nanstd(bands, axis=(1, 2), keepdims=True)
    sensor = np.random.default_rng(np.searchsorted([1999, 2013], year, "right"))
    bands = np.einsum("ab,byx->ayx", np.eye(6) + sensor.normal(0, 0.06, (6, 6)), bands)
    is_gap = np.isnan(bands[0])
    bands = ndimage.shift(np.nan_to_num(bands, nan=70), (0, *rng.normal(0, 0.3, 2)), order=1)
    greenness = np.tanh((bands[3] - bands[2]) / 40)
    season = greenness * (rng.normal(0, 0.5) + 0.3 * smooth_noise(rng, shape, 5))
    bands += spread * season * np.array([-0.1, 0, -0.3, 1, -0.2, -0.3])[:, None, None]
    haze = smooth_noise(rng, shape, 40) * np.array([0.4, 0.3, 0.2, 0.1, 0, 0])[:, None, None]
    of_fields = np.array([smooth_noise(rng, shape, 2) for _ in bands])
    bands += spread * (haze + 0.2 * of_fields + rng.normal(0, 0.15, bands.shape))
    cloud = smooth_noise(rng, shape, 15) - rng.uniform(0.3, 3)
    bands += spread * 2 * np.clip(1 + cloud / 0.1, 0, 1)
    is_gap |= cloud > 0
    if 2003 <= year < 2013:
        rows, columns = np.indices(shape)
        is_gap |= (rows + columns // 7 + rng.integers(32)) % 32 < 7
    bands = bands * rng.uniform(0.6, 1.1, (6, 1, 1)) + rng.uniform(0, 25, (6, 1, 1))
    counts = (bands * 90 + 5000).clip(1, 65535) if year >= 2013 else bands.clip(1, 255)
    return np.where(is_gap, 0, counts).astype(np.uint16 if year >= 2013 else np.uint8)


def write_raster(path, values, crs, transform):
    count, height, width = values.shape
    place = {"crs": crs, "transform": transform, "dtype": values.dtype, "nodata": 0}
    with rasterio.open(path, "w", "GTiff", width, height, count, **place) as file:
        file.write(values)
    return path


def write_catalog(folder, files, bands):
    images = (OwnImage([path], ",".join(bands), f"{year}-07-01") for year, path in files.items())
    write_index(list(map(own_item, images)), folder / "scenes.json")
    return folder / "scenes.json"


def make_series(
    folder, years, label_year, *, is_fine=False, is_leafy=False, as_sites=False, n_plots=120, seed=0
):
    """With the 7 classes of the 1996 map as labels, or its 12 finer ones."""
    rng, (cube, truth, _) = np.random.default_rng(seed), raleigh()
    to_nlcd = FINE_TO_NLCD if is_fine else TO_NLCD
    fine = read("raleigh/lc96ras_cut.tif", "raleigh/lsat7_2000_30.tif").to_numpy()
    labels = np.vectorize(lambda code: to_nlcd.get(code, 0))(fine if is_fine else truth)
    labels = labels.astype(np.uint8)
    bands = np.array([cube[name] for name in BANDS], float)
    built_in, built = plant(rng, bands, labels, fine == (2 if is_leafy else 1), years, n_plots)
    place = cube.rio.crs, cube.rio.transform()
    folder.mkdir(parents=True, exist_ok=True)
    files = {}
    for year in years:
        scene = as_seen(rng, np.where(built_in <= year, built, bands), year)
        files[year] = write_raster(folder / f"{year}.tif", scene, *place)
    labels[(built_in > 0) & (built_in <= label_year)] = 24 if is_fine and not is_leafy else 22
    if as_sites:  # the hearts of large patches, as people would draw them
        labels[ndimage.minimum_filter(labels, 7) != ndimage.maximum_filter(labels, 7)] = 0
    pipeline = {
        "scenes": {"catalog": write_catalog(folder, files, BANDS), "dates": str(label_year)},
        "land_use": {"labels": write_raster(folder / "labels.tif", labels[None], *place)},
        "loads": {"coefficients": "nsqd", "rainfall_mm": 1100},
        "history": {"years": f"{years[0]}/{years[-1]}"},
        "output": {"path": folder / "out"},
    }
    is_stable = ~ndimage.binary_dilation(built_in > 0) & np.isfinite(bands).all(axis=0)
    return Series(pipeline, built_in, is_stable)
