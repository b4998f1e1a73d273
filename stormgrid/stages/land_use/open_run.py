"""Open what an earlier run wrote."""

import json
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import xarray as xr
from odc.geo.geobox import GeoBox

from stormgrid.engine.run_record import RECORD
from stormgrid.errors import InputError, recording_warnings, warn
from stormgrid.io.layers.arrays import array_of
from stormgrid.io.layers.layer import Layer
from stormgrid.io.rasters import Raster, read_tags
from stormgrid.io.storage.files import read_text
from stormgrid.io.storage.paths import StoragePath, storage_path
from stormgrid.io.xarray import ArrayRaster
from stormgrid.io.zarr.open import open_store
from stormgrid.landuse.labels import RasterLabels, open_map
from stormgrid.landuse.legend import Label, stored_legend
from stormgrid.landuse.stored_rows import StoredRows, rows_from_attributes, rows_from_tags
from stormgrid.loads.choices import CHOICES
from stormgrid.stages.area.domain import OUTLINES
from stormgrid.stages.area.mosaic import MOSAIC
from stormgrid.stages.land_use.map_origin import Origin
from stormgrid.zonal.study_area import StudyArea
from stormgrid.zonal.zones import Zones, read_watersheds, watershed_zones


@dataclass(frozen=True)
class LandUseFile:
    """A finished map. A run's says more of itself than a plain raster does."""

    labels: RasterLabels
    names: dict[Label, str] = field(default_factory=dict)
    rows: StoredRows = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)
    origin: Origin = field(default_factory=Origin)


def is_run(path: str | Path) -> bool:
    """Whether a path is a run's folder or a store, and not a raster file."""
    if str(path).startswith("http") or str(path).lower().endswith((".tif", ".tiff")):
        return False
    return any((storage_path(path) / name).exists() for name in ("zarr.json", RECORD))


def mosaic_path(location: str | Path) -> StoragePath:
    """Find the mosaic, given an output folder or the store itself."""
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
    """Open a run's mosaic, given its folder or the store. Values are as stored."""
    mosaic = open_store(mosaic_path(location), chunks)
    if "land_use" not in mosaic:
        raise InputError(f"{location} holds no land use. Give a run's folder, or its mosaic.zarr.")
    return mosaic


def open_land_use(source: Any, nodata: tuple[float, ...]) -> LandUseFile:
    """Open a finished map: a raster, polygons, an array, a Dataset or a run."""
    given, stored_at = Layer.of(source), None
    if given.xarray is not None:
        land_use, about = array_of(given, "land-use map", "land_use"), given.xarray.attrs
        is_dataset = isinstance(given.xarray, xr.Dataset)
        origin = Origin.of(given.xarray) if is_dataset else Origin()
        given = replace(given, path=land_use, layer=None)
    elif given.is_file and is_run(given.path):
        mosaic, stored_at = open_mosaic(given.path), str(mosaic_path(given.path) / "land_use")
        land_use, about = mosaic["land_use"], mosaic.attrs
        origin = origin_of(mosaic, given.path)
    else:
        labels = open_map(given, nodata)
        tags = read_tags(labels.raster) if isinstance(labels.raster, Raster) else {}
        return LandUseFile(labels, rows=rows_from_tags(tags))
    if not {"labels", "flag_values"} <= land_use.attrs.keys():  # stormgrid did not make it
        return LandUseFile(
            open_map(given, nodata), rows=rows_from_tags(land_use.attrs), origin=origin
        )
    given.warn_unused("is stormgrid's own map", "band", "units", "column", "layer")
    nodata += () if given.nodata is None else (given.nodata,)
    legend, names = stored_legend(land_use.attrs)
    raster = ArrayRaster(land_use, "land-use map", stored_at)
    return LandUseFile(
        labels=RasterLabels(raster, f"The land-use map {given.name}", nodata, legend),
        names=dict(zip(legend.labels, names or (), strict=False)),
        rows=rows_from_attributes(land_use.attrs, about),
        attributes={key: text for key, text in about.items() if isinstance(text, str)},
        origin=origin,
    )


def origin_of(mosaic: xr.Dataset, run: str | Path) -> Origin:
    """What a run's mosaic brings. An older one does not state its choices, but its record does."""
    settings = None
    if CHOICES not in mosaic.attrs and (folder_of(str(run)) / RECORD).exists():
        with suppress(InputError):
            settings = read_record(str(folder_of(str(run)))).get("settings", {}).get("loads")
    return Origin.of(mosaic, Layer(run).name, mosaic_path(run), settings)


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
    """Return a run's folder, given that or its mosaic."""
    place = storage_path(run)
    return place.parent if place.name == MOSAIC else place


def zones_of(run: str, grid: GeoBox) -> Zones:
    """A run's watersheds or planning cells, on any grid."""
    with recording_warnings(quietly=True):  # the run has already warned about these shapes
        watersheds = read_watersheds(str(folder_of(run) / OUTLINES), "watershed", None)
    return watershed_zones(watersheds, grid)


def study_area_of(run: str | xr.Dataset | xr.DataArray, grid: GeoBox) -> StudyArea:
    """The part of a run's map that counts. All of an xarray object does, having no watersheds."""
    if isinstance(run, str) and (folder_of(run) / OUTLINES).exists():
        return StudyArea(zones_of(run, grid))
    if isinstance(run, str) or "stormgrid_arrays" in run.attrs:  # a store, which runs past them
        warn(
            f"{run if isinstance(run, str) else 'The Dataset'} is not with its run's {OUTLINES}, "
            "so every mapped pixel counts, even outside the watersheds. Give the run's folder, "
            "or in Python `watersheds`, to count only those inside."
        )
    return StudyArea()
