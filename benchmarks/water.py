"""Water classes: a synthetic plume beside ISODATA, Raleigh's water, and Lake Yojoa's clarity."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from harness import write_cog
from real_data import BANDS, DATA, raleigh

import stormgrid
from stormgrid.commands.index.api import OwnImage, own_item, write_index
from stormgrid.landuse.classifiers.isodata import learn_clusters
from stormgrid.landuse.classifiers.predictors import predictor_of
from stormgrid.water.clustering import Clustering, blend_of
from stormgrid.water.field import Relation, error_figures


def classes_of(files, folder):
    item = own_item(OwnImage(files, ",".join(BANDS), "2000-01-01", *[None] * 6))
    scenes = {"catalog": write_index([item], folder / "scenes")["catalog"]}
    stormgrid.map_water({"scenes": scenes, "output": {"path": folder / "out"}}, progress=False)
    return xr.open_zarr(folder / "out/water.zarr").water_class.to_numpy()


def overlap(classes, plume):
    """Of the class that holds most of the plume: its share of the plume, and its purity."""
    own = classes == np.bincount(classes[plume].astype(int)).argmax()
    return f"{own[plume].mean():.0%} found, in a class that is {plume[own].mean():.0%} plume"


def plume(contrast, folder):
    """A lake with a gradient. The plume is this many deviations of noise from its surroundings."""
    rng, (rows, columns) = np.random.default_rng(0), np.indices((400, 400))
    is_plume = np.hypot(rows - 120, columns - 200) < np.sqrt(0.005 * rows.size / np.pi)
    lake = np.array([900, 1000, 700, 400, 250, 200])[:, None, None] + rng.normal(
        0, 15, (6, 400, 400)
    )
    lake[:3] += np.multiply.outer([120, 100, 40], columns / 400)
    lake[1:4, is_plume] += 15 * contrast * np.array([[1], [2], [2]]) / 3
    files = [folder / f"{band}.tif" for band in BANDS]
    for path, band in zip(files, lake, strict=True):
        write_cog(path, band)
    pixels = lake.reshape(6, -1)
    clusters = learn_clusters("isodata", pixels.T[rng.choice(rows.size, 20_000)], 10, np.ones(6))
    isodata = predictor_of(clusters).predict(list(pixels.astype(np.float32)))[0].reshape(rows.shape)
    print(f"plume at {contrast} deviations: {overlap(classes_of(files, folder), is_plume)}")
    print(f"  ISODATA, {clusters.n_classes} clusters: {overlap(isodata, is_plume)}")


def found_on_raleigh(folder):
    cube, truth, _ = raleigh()
    found = np.isfinite(
        classes_of([DATA / f"raleigh/lsat7_2000_{n}0.tif" for n in "123457"], folder)
    )
    mapped, at_zero = truth.to_numpy() == 6, (cube.green > cube.swir16).to_numpy()
    print(
        f"Raleigh: {mapped[found].mean():.0%} of the water found is mapped water, and "
        f"{found[mapped].mean():.0%} of that is found. "
        f"A fixed zero gives {mapped[at_zero].mean():.0%}"
    )


def yojoa(name):
    """Each date is held out of the clustering as well as the fit."""
    table = pd.read_csv(DATA / "lake-yojoa" / name)
    depth = pd.to_numeric(table.secchi, errors="coerce").to_numpy()  # one is typed "2..5"
    table, depth = table[np.isfinite(depth)], depth[np.isfinite(depth)]
    spectra = table[
        [f"med_{b}_corr" for b in ("Blue", "Green", "Red", "Nir", "Swir1", "Swir2")]
    ].to_numpy()
    predicted, counts = np.empty((2, len(depth))), []
    for day in table.date.unique():
        hidden = (table.date == day).to_numpy()
        counts.append(len(found := Clustering()(spectra[~hidden])))
        classes, positions = found.assign(spectra)
        blends = blend_of(positions)
        relation = Relation.fit(classes[~hidden], blends[~hidden], depth[~hidden])
        predicted[0, hidden] = relation.predict(classes[hidden], blends[hidden])
        predicted[1, hidden] = relation.mean
    errors = {key: round(value, 2) for key, value in error_figures(predicted, depth).items()}
    print(
        f"Yojoa, {len(depth)} rows on {len(counts)} dates, "
        f"{np.median(counts):.0f} classes: {errors}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for deviations in (4, 6, 10, 20):
        with tempfile.TemporaryDirectory() as scratch:
            plume(deviations, Path(scratch))
    with tempfile.TemporaryDirectory() as scratch:
        found_on_raleigh(Path(scratch))
    for file in sorted((DATA / "lake-yojoa").glob("*matchups*")):
        yojoa(file.name)
