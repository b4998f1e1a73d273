"""Open what an earlier run wrote."""

import json
from pathlib import Path
from typing import Any

import xarray as xr

from stormgrid.errors import InputError
from stormgrid.io.files import read_text, require_file
from stormgrid.io.stores import FORMAT_VERSION
from stormgrid.pipeline.outputs import MOSAIC, RECORD


def open_mosaic(path: str | Path) -> xr.Dataset:
    """From an output folder or the store itself. Values are as stored, and read on demand."""
    path = require_file(path, "run", folder_too=True)
    return open_store(path if (path / "zarr.json").exists() else path / MOSAIC)


def open_store(path: Path) -> xr.Dataset:
    try:
        store = xr.open_zarr(path, mask_and_scale=False, consolidated=False, chunks=None)
    except (OSError, ValueError, KeyError):
        raise InputError(
            f"{path} is not there, or is no zarr store. Give the output folder of a run."
        ) from None
    if store.attrs.get("complete") is False:
        raise InputError(f"{path} is from a run that did not finish. Run its pipeline again.")
    if store.attrs.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {store.attrs['format_version']}. Upgrade stormgrid."
        )
    return store


def read_record(folder: str | Path) -> dict[str, Any]:
    try:
        record = dict(json.loads(read_text(Path(folder) / RECORD, "run record", most_mb=500)))
    except (json.JSONDecodeError, TypeError):
        record = {}
    if not record.get("complete"):
        raise InputError(f"{folder} holds a run that did not finish. Run its pipeline again.")
    return record
