"""Imperviousness per pixel: Berlin's true fractions beside a forest, and Raleigh's finer labels."""

import warnings

import numpy as np
import rasterio
from harness import best_seconds, verdict
from real_data import BANDS, DATA, TO_NLCD, raleigh, read
from sklearn.ensemble import RandomForestRegressor
from sklearn.metrics import roc_auc_score

import stormgrid
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.windows import whole
from stormgrid.io.layers.layer import Layer
from stormgrid.io.rasters import open_raster
from stormgrid.landuse.features.spec import CubeContents
from stormgrid.landuse.imperviousness.learn import learn_imperviousness
from stormgrid.landuse.imperviousness.sample import Sample, Square
from stormgrid.landuse.imperviousness.vegetation import fit_vegetation
from stormgrid.loads.site.impervious_labels import sample_impervious_labels

CUBE = CubeContents(dict.fromkeys(BANDS, Encoding("int16", None, 1e-4)), pixel_size_m=30)


def as_bands(counts):
    return dict(zip(BANDS, counts[:, None], strict=True))


def splits(rows, columns):
    """Each is two halves, which are held out in turn."""
    for side in (5, 8, 10, 16, 20):
        yield f"checkerboard of {side}", (rows // side + columns // side) % 2 == 0
    yield "north and south", rows < np.median(rows)
    yield "west and east", columns < np.median(columns)


def berlin():
    with rasterio.open(DATA / "berlin/reflectance.tif") as file:
        image = file.read()
    truth = read("berlin/impervious.tif").to_numpy()
    grid = open_raster(DATA / "berlin/impervious.tif", "labels").grid
    rows, columns = np.nonzero(np.isfinite(truth))
    counts, shares = image[:, rows, columns], truth[rows, columns]

    print(f"Berlin, {len(shares)} pixels. Mean absolute error in points:")
    print(f"{'held out':22}{'tables':>8}{'forest':>8}{'one value':>11}")
    scores = []
    for name, half in splits(rows, columns):
        estimates = np.empty((3, len(shares)))
        for fit in (half, ~half):
            sample = Sample((Square(whole(grid), rows[fit], columns[fit]),), shares[fit])
            tables = learn_imperviousness(as_bands(counts[:, fit]), sample, CUBE).compile(CUBE)
            forest = RandomForestRegressor(100, random_state=0).fit(counts[:, fit].T, shares[fit])
            estimates[0, ~fit] = tables(as_bands(counts[:, ~fit]))
            estimates[1, ~fit] = forest.predict(counts[:, ~fit].T)
            estimates[2, ~fit] = shares[fit].mean()
        scores.append(100 * np.abs(estimates - shares).mean(axis=1))
        print("{:22}{:8.1f}{:8.1f}{:11.1f}".format(name, *scores[-1]))
    print("{:22}{:8.1f}{:8.1f}{:11.1f}".format("mean", *np.mean(scores, axis=0)))

    many = np.tile(image.reshape(len(BANDS), -1), 40)
    seconds = best_seconds(
        {"tables": lambda: tables(as_bands(many)), "forest": lambda: forest.predict(many.T)}, 3
    )
    for name, each in seconds.items():
        print(f"{name}: {many.shape[1] / each / 1e6:.2f} million pixels a second")
    print("Speed over the forest's:", verdict(seconds["forest"] / seconds["tables"], 50))

    cover = Layer(DATA / "berlin/cover.gpkg", column="cover")
    sample = sample_impervious_labels(cover, ["Roof", "Pavement"], grid)
    error = learn_imperviousness(as_bands(image[:, *sample.positions]), sample, CUBE).error
    print(f"From the polygons: {100 * error.mean_absolute:.1f} points on {error.n_pixels} pixels")

    vegetation = fit_vegetation(as_bands(image.reshape(len(BANDS), -1)), CUBE).compile(CUBE)
    errors = 100 * (vegetation(as_bands(counts)) - shares)
    block = np.unique(rows // 10 * 1000 + columns // 10, return_inverse=True)[1]
    of_blocks = (np.bincount(block, errors) / np.bincount(block))[block]
    print(
        f"Vegetation, with no labels and on every class: {np.abs(errors).mean():.1f} points, "
        f"bias {errors.mean():+.1f}, deviation of 300 m blocks {of_blocks.std():.1f}"
    )


def raleigh_intensity():
    cube, truth, _ = raleigh()
    model = stormgrid.train(cube, truth, imperviousness="vegetation")
    loads = stormgrid.estimate_loads(stormgrid.classify(cube, model), "nsqd", 1170, classes=TO_NLCD)
    share = loads["impervious"].to_numpy()
    finer = read("raleigh/lc96ras_cut.tif", like="raleigh/lsat7_2000_30.tif").to_numpy()
    scored = np.isin(finer, (1, 2)) & np.isfinite(share)
    auc = roc_auc_score(finer[scored] == 1, share[scored])
    high, low = (share[scored & (finer == code)].mean() for code in (1, 2))
    print(
        f"Raleigh: area under the ROC curve {auc:.3f} (target 0.72), over {scored.sum():,} pixels"
    )
    print(f"High intensity averages {high:.0%}, and low intensity {low:.0%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    berlin()
    raleigh_intensity()
