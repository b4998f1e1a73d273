"""What users write today: odc-stac, a scikit-learn classifier per block, and `to_zarr`.

It writes the same layers as stormgrid, with the same codec. Usage: FOLDER {bayes,forest} [sorting]
"""

import sys
from pathlib import Path

import dask
import numpy as np
import odc.stac
import pandas as pd
import pystac
import rasterio
import xarray as xr
from sklearn.ensemble import RandomForestClassifier
from sklearn.naive_bayes import GaussianNB
from zarr.codecs import ZstdCodec

CHUNKS = {"x": 1024, "y": 1024}


def save(dataset, path):
    codecs = {name: {"compressors": ZstdCodec(level=1)} for name in dataset}
    dataset.drop_encoding().to_zarr(path, mode="w", encoding=codecs, consolidated=False)


def one_scene(folder):
    item = pystac.Item.from_file(folder / "item.json")
    return odc.stac.load([item], dtype="uint16", nodata=0, chunks=CHUNKS)


def median_by_sorting(counts):
    """Over the last axis, in the stored type, with 0 as nodata. A practised user might write it."""
    ordered, n_clear = np.sort(counts - np.uint16(1)), (counts > 0).sum(-1, keepdims=True)
    lower, upper = (
        np.take_along_axis(ordered, at, -1) for at in ((n_clear - 1) // 2, n_clear // 2)
    )
    return ((lower.astype(np.uint32) + upper) // 2 + 1).astype(np.uint16)[..., 0]


def median_of_season(folder):
    """Remote scenes, read on 32 threads with the settings that odc-stac advises."""
    dask.config.set(num_workers=32)
    odc.stac.configure_rio(cloud_defaults=True)
    items = pystac.ItemCollection.from_file(str(folder / "items.json"))
    scenes = odc.stac.load(items, dtype="uint16", nodata=0, chunks=CHUNKS)
    bands, is_clear = scenes.drop_vars("qa_pixel"), scenes.qa_pixel & 0b111111 == 0
    if "sorting" in sys.argv:
        median = xr.apply_ufunc(
            median_by_sorting, (bands * is_clear).chunk(time=-1), input_core_dims=[["time"]],
            dask="parallelized", output_dtypes=["u2"],
        )  # fmt: skip
    else:
        clear = bands.where(is_clear).chunk(time=-1)
        median = clear.median("time").fillna(0).round().astype("uint16")
    return median.expand_dims(time=scenes.time[:1])


def main(folder, kind):
    is_season = (folder / "items.json").exists()
    save(median_of_season(folder) if is_season else one_scene(folder), folder / "usual/cube.zarr")
    dask.config.set(num_workers=None)
    cube = xr.open_zarr(folder / "usual/cube.zarr", consolidated=False, mask_and_scale=False)
    bands = (
        cube[[name for name, band in cube.items() if band.ndim == 3]]
        .isel(time=0, drop=True)
        .to_dataarray("band")
    )
    with rasterio.open(folder / "labels.tif") as file:
        labels = file.read(1)
    rows, columns = np.random.default_rng(0).integers(len(labels), size=(2, 20_000))
    values = bands.isel(y=xr.DataArray(rows), x=xr.DataArray(columns)).to_numpy().T
    known = labels[rows, columns] > 0
    model = GaussianNB() if kind == "bayes" else RandomForestClassifier(100)
    model.fit(values[known], labels[rows, columns][known])

    def classify(block):
        shares = model.predict_proba(block.reshape(-1, block.shape[-1]))
        found = model.classes_[shares.argmax(axis=1)], shares.max(axis=1).astype(np.float32)
        return tuple(layer.reshape(block.shape[:-1]) for layer in found)

    def look_up(table, land_use):
        return xr.apply_ufunc(table.take, land_use, dask="parallelized", output_dtypes=["f4"])

    land_use, confidence = xr.apply_ufunc(
        classify, bands.chunk(band=-1), input_core_dims=[["band"]], output_core_dims=[[], []],
        dask="parallelized", output_dtypes=["u1", "f4"],
    )  # fmt: skip
    table = np.random.default_rng(0).random((12, 8), np.float32)
    runoff = look_up(table[0], land_use) * 1170
    load = xr.concat(
        [look_up(row, land_use) * runoff for row in table[2:]],
        pd.Index(range(10), name="pollutant"),
    )
    layers = {
        "impervious": look_up(table[1], land_use),
        "runoff": runoff,
        "retained": 1170 - runoff,
        "load": load,
    }
    save(
        xr.Dataset({"land_use": land_use, "confidence": confidence, **layers}),
        folder / "usual/mosaic.zarr",
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
