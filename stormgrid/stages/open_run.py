"""Open what an earlier run wrote."""

import json
from pathlib import Path
from typing import Any

import xarray as xr

from stormgrid.engine.run_record import RECORD
from stormgrid.errors import InputError
from stormgrid.io.rasters import open_raster
from stormgrid.io.storage.files import read_text
from stormgrid.io.storage.paths import storage_path
from stormgrid.io.storage.urls import redact
from stormgrid.io.xarray import ArrayRaster
from stormgrid.io.zarr.open import open_store
from stormgrid.landuse.labels import RasterLabels
from stormgrid.landuse.legend import Label, stored_legend
from stormgrid.stages.names import IMPERVIOUS, MOSAIC, WATER


def open_mosaic(location: str | Path) -> xr.Dataset:
    """From an output folder or the store itself. Values are as stored, and read on demand."""
    place = storage_path(location)
    if not (place / MOSAIC).exists() and any(
        (place / name).exists() for name in (IMPERVIOUS, WATER)
    ):
        raise InputError(
            f"{place} holds no land use. To assess its maps, `export` them and give a GeoTIFF."
        )
    mosaic = open_store(place if (place / "zarr.json").exists() else place / MOSAIC)
    if "land_use" not in mosaic:
        raise InputError(f"{place} holds no land use. Give a run's folder, or its mosaic.zarr.")
    return mosaic


def open_land_use(
    path: str | Path, gaps: tuple[float, ...]
) -> tuple[RasterLabels, dict[Label, str], dict[str, Any]]:
    """A raster or a run's map, with its classes' names and the mosaic's attributes."""
    subject = f"The land-use map {redact(str(path))}"
    is_file = str(path).startswith("http") or str(path).lower().endswith((".tif", ".tiff"))
    if is_file or not any((storage_path(path) / name).exists() for name in ("zarr.json", RECORD)):
        return RasterLabels(open_raster(path, "land-use map"), subject, gaps), {}, {}
    mosaic = open_mosaic(path)
    legend, names = stored_legend(mosaic["land_use"].attrs)
    source = RasterLabels(ArrayRaster(mosaic["land_use"], "map"), subject, gaps, legend)
    return source, dict(zip(legend.labels, names or (), strict=False)), mosaic.attrs


def read_record(folder: str | Path) -> dict[str, Any]:
    try:
        record = dict(
            json.loads(read_text(str(storage_path(folder) / RECORD), "run record", most_mb=500))
        )
    except (json.JSONDecodeError, TypeError):
        record = {}
    if not record.get("complete"):
        raise InputError(f"{folder} holds a run that did not finish. Run its pipeline again.")
    return record
