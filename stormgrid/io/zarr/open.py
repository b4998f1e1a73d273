"""Open a store that stormgrid wrote."""

from typing import Any

import xarray as xr
from zarr.storage import ObjectStore, StorePath

from stormgrid.errors import InputError
from stormgrid.io.storage.paths import LocalPath, StoragePath
from stormgrid.io.xarray import ArrayRaster
from stormgrid.io.zarr.metadata import FORMAT_VERSION


def open_store(path: StoragePath) -> xr.Dataset:
    if not (path / "zarr.json").exists():
        raise InputError(
            f"{path} is not there, or is no zarr store. Give the output folder of a run."
        )
    source: Any = (
        path.path
        if isinstance(path, LocalPath)
        else StorePath(ObjectStore(path.bucket, read_only=True), path.key)
    )
    store = xr.open_zarr(source, mask_and_scale=False, chunks=None)
    if store.attrs.get("complete") is False:
        raise InputError(f"{path} is from a run that did not finish. Run its pipeline again.")
    if store.attrs.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {store.attrs['format_version']}. Upgrade stormgrid."
        )
    return store


def open_layer(path: StoragePath, name: str) -> ArrayRaster:
    """From a store, or from the folder that holds a store of that name."""
    store = open_store(path if (path / "zarr.json").exists() else path / f"{name}.zarr")
    if name not in store:
        raise InputError(f"{path} has no layer {name!r}. Give a store that has, or a raster.")
    return ArrayRaster(store[name], f"{name} layer")
