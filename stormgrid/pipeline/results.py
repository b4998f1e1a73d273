"""Open what an earlier run wrote."""

import json
from pathlib import Path
from typing import Any

import xarray as xr

from stormgrid.errors import InputError
from stormgrid.io.files import read_text, redact, require_file
from stormgrid.io.lazy import ArrayRaster
from stormgrid.io.rasters import open_raster
from stormgrid.io.stores import FORMAT_VERSION
from stormgrid.landuse.labels import RasterLabels
from stormgrid.landuse.legend import Label, stored_legend
from stormgrid.pipeline.names import MOSAIC, RECORD


def open_mosaic(path: str | Path) -> xr.Dataset:
    """From an output folder or the store itself. Values are as stored, and read on demand."""
    path = require_file(path, "run", folder_too=True)
    mosaic = open_store(path if (path / "zarr.json").exists() else path / MOSAIC)
    if "land_use" not in mosaic:
        raise InputError(f"{path} holds no land use. Give a run's folder, or its mosaic.zarr.")
    return mosaic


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


def open_land_use(
    path: str | Path, gaps: tuple[float, ...]
) -> tuple[RasterLabels, dict[Label, str], dict[str, Any]]:
    """A raster or a run's map, with its classes' names and the mosaic's attributes."""
    subject = f"The land-use map {redact(str(path))}"
    if not any((Path(path) / name).exists() for name in ("zarr.json", MOSAIC)):
        return RasterLabels(open_raster(path, "land-use map"), subject, gaps), {}, {}
    mosaic = open_mosaic(path)
    legend, names = stored_legend(mosaic["land_use"].attrs)
    source = RasterLabels(ArrayRaster(mosaic["land_use"], "map"), subject, gaps, legend)
    return source, dict(zip(legend.labels, names or (), strict=False)), mosaic.attrs


def read_record(folder: str | Path) -> dict[str, Any]:
    try:
        record = dict(json.loads(read_text(Path(folder) / RECORD, "run record", most_mb=500)))
    except (json.JSONDecodeError, TypeError):
        record = {}
    if not record.get("complete"):
        raise InputError(f"{folder} holds a run that did not finish. Run its pipeline again.")
    return record
