"""Impervious errors on two orthophotos, and segmentation's speed and memory."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from harness import best_seconds, measure, verdict
from real_data import DATA
from skimage.segmentation import felzenszwalb
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis

import stormgrid
from stormgrid.impervious.objects import Segmenter

IMPERVIOUS = [1, 3]


def read(name):
    with rasterio.open(DATA / f"orthophoto/{name}.tif") as file:
        return file.read(), file.profile


def write(path, values, profile):
    count, height, width = values.shape
    layout = {"count": count, "height": height, "width": width, "photometric": "minisblack"}
    layout |= {"tiled": True, "blockxsize": 256, "blockysize": 256}
    with rasterio.open(path, "w", **{**profile, **layout}) as file:
        file.write(values)
    return str(path)


def errors(scene, half, folder):
    """Each method's share of wrong pixels in one half of the checkerboard, from the other."""
    (image, profile), ((labels,), _) = read(f"{scene}_rgbn"), read(f"{scene}_labels")
    known = (np.indices(labels.shape) // 128).sum(axis=0) % 2 == half
    truth, pixels = np.isin(labels, IMPERVIOUS), image[:3].reshape(3, -1).T
    drawn = np.random.default_rng(0).choice(np.flatnonzero(known), 20_000, replace=False)
    drawn = drawn[np.bincount(labels.flat[drawn])[labels.flat[drawn]] > 5]
    peer = QuadraticDiscriminantAnalysis().fit(pixels[drawn], labels.flat[drawn])
    maps = {"per pixel": np.isin(peer.predict(pixels), IMPERVIOUS).reshape(labels.shape)}
    given = {
        "image": write(folder / "rgb.tif", image[:3], profile),
        "labels": write(folder / "labels.tif", (labels * known)[None], profile),
        "nodata": 0,
        "classes": IMPERVIOUS,
    }
    for method in ("objects", "combined"):
        for shadows in (False, True):
            keys = given | {"method": method, "shadows": shadows}
            stormgrid.map_impervious(
                {"impervious": keys, "output": {"path": folder / "out"}}, progress=False
            )
            maps[method + " + shadows" * shadows] = xr.open_zarr(
                folder / "out/impervious.zarr"
            ).impervious.to_numpy()
    return {name: (mapped != truth)[~known].mean() for name, mapped in maps.items()}


def speed():
    image = read("suburb_rgbn")[0][:3, :608, :608]  # one tile with its margin
    contenders = {
        "stormgrid": partial(Segmenter(2_000, 400, 0.95, 50), image.astype(np.float32)),
        "felzenszwalb": partial(felzenszwalb, image, scale=100, channel_axis=0),
    }
    for name, seconds in best_seconds(contenders).items():
        print(f"{name}: {image[0].size / seconds / 1e6:.2f} Mpx/s")


def memory(folder):
    (image, profile), (labels, _) = read("suburb_rgbn"), read("suburb_labels")
    write(folder / "labels.tif", labels, profile)
    (pipeline := folder / "p.toml").write_text(
        '[impervious]\nimage = "big.tif"\nlabels = "labels.tif"\nclasses = [1, 3]\n'
    )
    peaks = []
    for repeats in ((1, 2, 1), (1, 4, 5)):
        write(folder / "big.tif", np.tile(image[:3], repeats), profile)
        arguments = "-m", "stormgrid", "impervious", pipeline, "--workers=1"
        peaks.append(1000 * measure(*arguments, with_memory=True)[2])
    print(f"a worker's peak: {peaks[0]:.0f} MB, and {peaks[1]:.0f} MB for ten times the image")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    speed()
    with tempfile.TemporaryDirectory() as scratch:
        for scene in ("suburb", "industrial"):
            for half in (0, 1):
                found = errors(scene, half, Path(scratch))
                shown = ", ".join(f"{name} {error:.1%}" for name, error in found.items())
                print(
                    scene,
                    half,
                    shown,
                    verdict(found["per pixel"] / found["combined + shadows"], 1.5),
                )
        memory(Path(scratch))
