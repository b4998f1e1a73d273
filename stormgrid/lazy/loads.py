"""Loads and totals on xarray objects."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stormgrid.errors import InputError
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.resample import Pixels, RasterLike
from stormgrid.grid.windows import DEFAULT_CHUNK, Window, pad_window, relative_to, whole
from stormgrid.io.rasters import open_raster
from stormgrid.io.xarray import (
    ArrayRaster,
    blocks_of,
    chunks_of,
    decoded,
    grid_of,
    lazy_dataset,
    plane,
    with_halo,
)
from stormgrid.io.zarr.schema import NOTE, DatasetSchema
from stormgrid.landuse.labels import RasterLabels
from stormgrid.landuse.legend import CONFIDENCE, Legend, stored_legend, to_classes
from stormgrid.landuse.map_error import MAP_ERROR
from stormgrid.loads.coefficients import Coefficients, load_coefficients
from stormgrid.loads.crosswalk import Classes, joinable_codes, make_crosswalk, missing_codes
from stormgrid.loads.model import LoadModel, LoadOptions

Surface = float | str | Path | xr.DataArray | None
_CARRIED = (NOTE, MAP_ERROR)


def estimate_loads(
    land_use: xr.Dataset | xr.DataArray | str | Path,
    coefficients: str | Path,
    rainfall_mm: Surface = None,
    *,
    classes: Classes | None = None,
    nodata: float | None = None,
    storm_mm: Surface = None,
    soil_groups: Surface = None,
    impervious: Surface = None,
    runoff: str | None = None,
    rain_days: float | None = None,
    retention_radius_m: float | None = None,
    roads: Any = None,
    weighting: str = "class",
    levels: Mapping[str, Sequence[float]] | None = None,
    layers: Sequence[str] = (),
) -> xr.Dataset:
    """Lazy `land_use`, `impervious`, `runoff` and `retained` (mm), and `load` (kg/ha).

    Parameters
    ----------
    land_use
        From `classify`, or a finished map as a DataArray or a path.
    coefficients
        "nlcd", "santa-monica", "nurp", or a CSV or xlsx file.
    rainfall_mm, storm_mm
        Per year, or else for one storm: a number, or a raster as a path or a DataArray.
    classes
        Labels to the names or codes of the table's rows, where they differ. The attribute
        `join` of the result lists the row that each label got.
    nodata
        A value of the map that means "no data", besides its own tag.
    soil_groups
        A raster of 1 to 4, or one letter from A to D.
    impervious
        A measured raster. A file may hold percentages, and is averaged if it is finer.
    runoff, rain_days
        "table", "impervious", "morgan", "simple", or "curve_number" with the days that have rain.
    retention_radius_m, roads
        For InVEST's retention adjustment.
    weighting
        "class", or "probability" for land use that was classified with `probabilities=True`.
    levels
        By pollutant, the most kg/ha that is low and the most that is medium.
    layers
        Any of "concentration", "avoided_load", "level" and "normalised_level" to add.
    """
    options = LoadOptions(
        rainfall_mm, storm_mm, soil_groups, impervious, runoff, rain_days, retention_radius_m,
        roads, weighting, levels or {}, layers,
    )  # fmt: skip
    table = load_coefficients(coefficients)
    gaps = (*missing_codes(table, classes), *(() if nodata is None else (nodata,)))
    carried = {
        key: value for key, value in getattr(land_use, "attrs", {}).items() if key in _CARRIED
    }
    others: Any = land_use if isinstance(land_use, xr.Dataset) else {}
    raster, blocks = None, {}
    if isinstance(land_use, str | Path):
        raster = open_raster(land_use, "land-use map")
        grid, chunks, encoding = raster.grid, (DEFAULT_CHUNK, DEFAULT_CHUNK), raster.encoding
        legend, names = joinable_codes(table, classes), None
    else:
        array = _land_use_array(land_use)
        grid, chunks = grid_of(array, "land use"), chunks_of(array)
        encoding = Encoding.from_cf(array.dtype, array.attrs)
        legend, names = _legend(array, table, classes, gaps)
        blocks["land_use"] = blocks_of(array, chunks)

    join = make_crosswalk(legend, table, classes, names)
    join.warn_of_blanks()
    model = LoadModel.of(join, grid, options, scan=False)
    for name, surface in model.surfaces.items():
        if surface.source is None:
            blocks[name] = ArrayRaster(
                getattr(options, surface.kind.key), surface.kind.role
            ).lazy_values(grid, chunks)
    blocks = {name: with_halo(data, model.halo) for name, data in blocks.items()}
    if model.is_weighted:
        if "probability" not in others:
            raise InputError(
                "Weighting needs probabilities. Pass the result of `classify(..., "
                "probabilities=True)`."
            )
        blocks["probability"] = blocks_of(
            others["probability"].sel({"class": legend.codes}), chunks
        )
    schema = DatasetSchema(
        grid,
        {"land_use": legend.layer(join.row_names), **model.layers},
        model.axes,
        carried | model.attributes,
    )
    function = partial(_loads, model, raster, encoding, gaps, tuple(blocks))
    loads = decoded(lazy_dataset(schema, function, chunks, *blocks.values()))
    if "confidence" in others:
        data = blocks_of(plane(others["confidence"], "confidence"), chunks)
        loads["confidence"] = (("y", "x"), data, CONFIDENCE.cf_attributes())
    return loads.assign_attrs(join=join.records())


def _land_use_array(land_use: Any) -> xr.DataArray:
    if isinstance(land_use, xr.Dataset):
        land_use = land_use.set_coords([n for n, v in land_use.items() if v.ndim == 0])
        land_use = land_use.get(
            "land_use", next(iter(land_use.values())) if len(land_use) == 1 else None
        )
    if not isinstance(land_use, xr.DataArray):
        raise InputError("The land use must be the result of `classify`, a DataArray or a path.")
    grid_of(land_use, "land use")
    return plane(land_use, "land use")


def _legend(
    array: xr.DataArray, table: Coefficients, classes: Classes | None, gaps: tuple[float, ...]
) -> tuple[Legend, list[str] | None]:
    """The map's classes and their names, without reading a lazy map."""
    if "flag_values" in array.attrs:
        legend, names = stored_legend(array.attrs)
        kept = [at for at, label in enumerate(legend.labels) if label not in gaps]
        return Legend(tuple(legend.labels[at] for at in kept)), names and [names[at] for at in kept]
    if array.chunks is None and array.variable._in_memory:
        source = RasterLabels(ArrayRaster(array, "land use"), "The land use", gaps)
        if counts := source.count(source.raster.grid, whole(source.raster.grid)):
            return Legend(tuple(sorted(counts))), None
    return joinable_codes(table, classes), None


def _loads(
    model: LoadModel,
    raster: RasterLike | None,
    encoding: Encoding,
    gaps: tuple[float, ...],
    names: tuple[str, ...],
    window: Window,
    *given: np.ndarray,
) -> dict[str, np.ndarray]:
    blocks, legend = dict(zip(names, given, strict=True)), model.join.legend
    wide = pad_window(window, model.halo, model.grid)
    codes, valid = (
        raster.read(model.grid, wide)
        if raster
        else (blocks["land_use"], encoding.valid(blocks["land_use"]))
    )
    classes = to_classes(Pixels(codes, valid & ~np.isin(codes, gaps)), legend.codes)
    site = model.site(window, classes, blocks)
    classes = classes[relative_to(window, wide)]
    layers = model(classes, site, blocks.get("probability"))
    return {
        "land_use": legend.to_codes(classes),
        **layers,
        **model.optional_layers(classes, layers),
    }
