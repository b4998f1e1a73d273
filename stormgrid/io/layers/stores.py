"""A zarr store as a layer: one that stormgrid wrote, or any other that follows CF."""

import json

import xarray as xr

from stormgrid.errors import InputError
from stormgrid.io.layers.arrays import choose_variable, stack_of_array
from stormgrid.io.layers.layer import Stack
from stormgrid.io.storage.paths import LocalPath, storage_path
from stormgrid.io.zarr.open import open_store


def stack_of_store(href: str, variable: str | None, role: str) -> Stack:
    path = storage_path(href)
    root = json.loads((path / "zarr.json").read() or b"{}")
    if "format_version" in root.get("attributes", {}) or not isinstance(path, LocalPath):
        store = open_store(path)
    else:
        try:
            store = xr.open_zarr(path.path, chunks=None, consolidated=False, decode_coords="all")
        except (OSError, ValueError):
            raise InputError(f"The {role} {path} is no zarr store. Check the path.") from None
    name = choose_variable(store, variable, f"The {role} {path}")
    return stack_of_array(store[name], role, stored_at=str(path / name))
