"""Open what an earlier run wrote."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr
from odc.geo.geobox import GeoBox

from stormgrid.engine.run_record import RECORD
from stormgrid.errors import InputError, recording_warnings, warn
from stormgrid.io.layers.layer import Layer
from stormgrid.io.rasters import Raster, read_tags
from stormgrid.io.storage.files import read_text
from stormgrid.io.storage.paths import StoragePath, storage_path
from stormgrid.io.xarray import ArrayRaster
from stormgrid.io.zarr.open import open_store
from stormgrid.landuse.labels import RasterLabels, open_map
from stormgrid.landuse.legend import Label, stored_legend
from stormgrid.landuse.stored_rows import StoredRows, rows_from_attributes, rows_from_tags
from stormgrid.stages.area.domain import OUTLINES
from stormgrid.stages.area.mosaic import MOSAIC
from stormgrid.zonal.study_area import StudyArea
from stormgrid.zonal.zones import Zones, read_watersheds, watershed_zones


@dataclass(frozen=True)
class LandUseFile:
    """A finished map. A run's says more of itself than a plain raster does."""

    labels: RasterLabels
    names: dict[Label, str] = field(default_factory=dict)
    rows: StoredRows = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)


def is_run(path: str | Path) -> bool:
    """Whether a path is a run's folder or a store, and not a raster file."""
    if str(path).startswith("http") or str(path).lower().endswith((".tif", ".tiff")):
        return False
    return any((storage_path(path) / name).exists() for name in ("zarr.json", RECORD))


def mosaic_path(location: str | Path) -> StoragePath:
    """From an output folder, or the store itself."""
    place = storage_path(location)
    if (place / "zarr.json").exists():
        return place
    if (place / RECORD).exists() and not (place / MOSAIC / "zarr.json").exists():
        read_record(location)  # it may not have finished
        raise InputError(
            f"{place} holds no land use. To assess its maps, `export` them and give a GeoTIFF."
        )
    return place / MOSAIC


def open_mosaic(location: str | Path, chunks: Any = None) -> xr.Dataset:
    """From an output folder or the store itself. Values are as stored, and read on demand."""
    mosaic = open_store(mosaic_path(location), chunks)
    if "land_use" not in mosaic:
        raise InputError(f"{location} holds no land use. Give a run's folder, or its mosaic.zarr.")
    return mosaic


def open_land_use(source: Any, nodata: tuple[float, ...]) -> LandUseFile:
    """A raster, polygons, or a run's map."""
    given = Layer.of(source)
    subject, path = f"The land-use map {given.name}", given.path
    if not given.is_file or not is_run(path):
        labels = open_map(given, nodata)
        tags = read_tags(labels.raster) if isinstance(labels.raster, Raster) else {}
        return LandUseFile(labels, rows=rows_from_tags(tags))
    given.warn_unused("is a run", "band", "units", "column", "layer")
    nodata += () if given.nodata is None else (given.nodata,)
    mosaic = open_mosaic(path)
    land_use = mosaic["land_use"]
    legend, names = stored_legend(land_use.attrs)
    raster = ArrayRaster(land_use, "map", stored_at=str(mosaic_path(path) / "land_use"))
    return LandUseFile(
        labels=RasterLabels(raster, subject, nodata, legend),
        names=dict(zip(legend.labels, names or (), strict=False)),
        rows=rows_from_attributes(land_use.attrs, mosaic.attrs),
        attributes=mosaic.attrs,
    )


def read_record(folder: str | Path) -> dict[str, Any]:
    text = read_text(str(storage_path(folder) / RECORD), "run record", most_mb=500)
    try:
        record = dict(json.loads(text))
    except (ValueError, TypeError):
        record = {}
    if not record.get("complete"):
        raise InputError(f"{folder} holds a run that did not finish. Run its pipeline again.")
    return record


def folder_of(run: str) -> StoragePath:
    """Given a run's folder or its mosaic."""
    place = storage_path(run)
    return place.parent if place.name == MOSAIC else place


def zones_of(run: str, grid: GeoBox) -> Zones:
    """A run's watersheds or planning cells, on any grid."""
    with recording_warnings(quietly=True):  # the run has already warned about these shapes
        watersheds = read_watersheds(str(folder_of(run) / OUTLINES), "watershed", None)
    return watershed_zones(watersheds, grid)


def study_area_of(run: str, grid: GeoBox) -> StudyArea:
    if not (folder_of(run) / OUTLINES).exists():
        warn(
            f"{run} is not with its run's {OUTLINES}, so every mapped pixel counts, "
            "even outside the watersheds. Give the run's folder to count only those inside."
        )
        return StudyArea()
    return StudyArea(zones_of(run, grid))
