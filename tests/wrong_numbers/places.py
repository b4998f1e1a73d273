"""Tiny synthetic inputs, and a way to tell whether two output folders hold the same result."""

import json
import math
import os
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import rasterio.warp
import xarray as xr

import stormgrid
from tests.synthetic import CLEAR, CRS, layer, to_toml, write_catalog, write_raster, write_scene

PIXEL_HA = 0.09
# A year's TSS under `nlcd` with 1,000 mm: runoff coefficient x 1,000 x mg/L / 100.
TSS_KG_HA = {11: 0, 22: 0.366 * 1260, 24: 0.695 * 1637, 41: 45, 82: 216, 90: 0}
QUICK = {"labels": "labels.tif", "method": "minimum_distance", "context": False}
# What describes the work that a run did, and not its result.
NOT_FIGURES = {
    "settings", "timings", "warnings", "computed_chunks", "changed", "fingerprint", "map_id",
    "tasks", "peak_memory_bytes", "client_memory_bytes", "requests",
}  # fmt: skip


def close_to(value):
    """UTM's scale is not quite 1, so a pixel is not quite 0.09 ha."""
    return pytest.approx(value, rel=1e-3)


def stripes(*codes, width=4, height=8):
    return np.tile(np.repeat(np.array(codes, np.uint8), width), (height, 1))


def bands_of(classes, noise=100, seed=0):
    """A clear scene, in which the classes get brighter in the order of their codes."""
    rank = np.unique(classes, return_inverse=True)[1].reshape(classes.shape)
    rng = np.random.default_rng(seed)
    bands = {
        name: 5_000 + step * rank + rng.normal(0, noise, classes.shape)
        for name, step in (("red", 2_000), ("nir08", 3_000))
    }
    bands["qa_pixel"] = np.full(classes.shape, CLEAR)
    return {name: values.astype(np.uint16) for name, values in bands.items()}


def in_degrees(box):
    return list(rasterio.warp.transform_bounds(CRS, "EPSG:4326", *box.bounds))


@contextmanager
def time_kept(path):
    """Whatever is written inside keeps the file's time, as `cp -p` and `rsync -t` can."""
    before = path.stat()
    yield
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


class Place:
    """A folder of inputs. It maps `map.tif` with `nlcd` and 1,000 mm, unless told otherwise."""

    def __init__(self, folder):
        self.folder, self.out = folder, folder / "out"

    def raster(self, name, values, **options):
        return write_raster(self.folder / name, values, **options)

    def polygons(self, name, **shapes):
        layer(shapes.values(), name=list(shapes)).to_file(self.folder / name)
        return name

    def text(self, name, content):
        (self.folder / name).write_text(content)
        return name

    def scene(self, labels, bands=None):
        self.raster("labels.tif", labels)
        item = write_scene(self.folder, "scene", bands or bands_of(labels))
        write_catalog(self.folder, [item])
        return item

    def pipeline(self, out="out", land_use=None, loads=None, output=None, **sections):
        land_use = land_use or {"map": "map.tif"}
        usual = {
            "scenes": None if "map" in land_use else {"catalog": "stac.json"},
            "land_use": land_use,
            "loads": {"coefficients": "nlcd", "rainfall_mm": 1000, **(loads or {})},
            "output": {"path": out, **(output or {})},
        }
        return self.folder / self.text("pipeline.toml", to_toml(usual | sections))

    def run(self, out="out", *, dry_run=False, update=False, verify=False, **sections):
        pipeline = self.pipeline(out, **sections)
        return stormgrid.run(
            pipeline, dry_run=dry_run, update=update, verify=verify, progress=False
        )

    def photo(self, seed=0):
        """Roofs (1) and grass (2). Gives the keys of [impervious]."""
        rng = np.random.default_rng(seed)
        labels = rng.integers(1, 3, (4, 5), np.uint8).repeat(8, 0).repeat(8, 1)
        colours = np.array([[0, 0, 0], [170, 110, 110], [90, 150, 70]]).T[:, labels]
        image = (colours + rng.normal(0, 5, colours.shape)).astype(np.uint8)
        self.raster("ortho.tif", image)
        if not (self.folder / "cover.tif").exists():
            self.raster("cover.tif", labels)
        return {"image": "ortho.tif", "labels": "cover.tif", "classes": [1], "method": "objects"}

    def map_impervious(self, out="out", **sections):
        return stormgrid.map_impervious(self.pipeline(out, **sections), progress=False)

    def mosaic(self, out="out"):
        return xr.open_zarr(self.folder / out / "mosaic.zarr", chunks=None).load()

    def table(self, name, out="out"):
        return pd.read_csv(self.folder / out / name)


def result_in(folder):
    """Every store, table and figure of an output folder, by name."""
    record = json.loads((folder / "run.json").read_text())
    found = {f"run.json: {key}": record[key] for key in record.keys() - NOT_FIGURES}
    found |= {path.name: path.read_text(encoding="utf-8") for path in folder.glob("*.csv")}
    for path in folder.glob("*.zarr"):
        store = xr.open_zarr(path, chunks=None, decode_cf=False)
        found[path.name] = {key: value for key, value in store.attrs.items() if key != "map_id"}
        for name, array in store.variables.items():
            values = array.to_numpy()
            content = values.tobytes() if values.dtype.kind in "biuf" else values.tolist()
            found[f"{path.name}/{name}"] = array.shape, content, repr(sorted(array.attrs.items()))
    return found


def differences(first, second):
    """The names of what differs between two results."""

    def agree(one, other):
        if isinstance(one, float) and isinstance(other, float):  # sums may run in another order
            return math.isclose(one, other, rel_tol=1e-12)
        return one == other

    return sorted(name for name in first | second if not agree(first.get(name), second.get(name)))
