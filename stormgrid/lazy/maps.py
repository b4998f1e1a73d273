"""Land use, as it is given in Python: the result of `classify`, any array, a raster or a run."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, TypeAlias

import dask.array as da
import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize
from odc.geo.geobox import GeoBox

from stormgrid.engine.cache_keys import cache_key
from stormgrid.engine.run_record import RunResult
from stormgrid.errors import InputError
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.resample import Pixels
from stormgrid.grid.windows import DEFAULT_CHUNK, Arrays, whole
from stormgrid.io.class_names import names_in_attributes
from stormgrid.io.layers.layer import is_table
from stormgrid.io.opening import forget_remote_files
from stormgrid.io.xarray import ArrayRaster, Chunks, blocks_of, chunks_of, grid_of, plane
from stormgrid.io.zarr.open import check_source
from stormgrid.io.zarr.schema import NOTE, Variable
from stormgrid.landuse.clues import Clues, clues_of
from stormgrid.landuse.labels import RasterLabels
from stormgrid.landuse.legend import CLASSES, CONFIDENCE, Legend, stored_legend, to_classes
from stormgrid.landuse.map_error import MAP_ERROR
from stormgrid.landuse.stored_rows import StoredRows, rows_from_attributes
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.crosswalk import Crosswalk, joinable_codes, missing_codes
from stormgrid.loads.join import Classes
from stormgrid.stages.land_use.crosswalk import Renumber
from stormgrid.stages.land_use.map_origin import Origin
from stormgrid.stages.land_use.open_run import is_run, open_land_use, open_mosaic, origin_of
from stormgrid.stages.land_use.sources import MAP_ID, SourceClasses
from stormgrid.stages.steps import Block, Step

LandUse: TypeAlias = (
    xr.Dataset | xr.DataArray | str | Path | RunResult | Mapping[str, Any] | pd.DataFrame
)
ShapeSource: TypeAlias = str | Path | gpd.GeoDataFrame | gpd.GeoSeries

_CODES = "codes"
_CARRIED = (NOTE, MAP_ERROR, MAP_ID)


@dataclass(frozen=True)
class ReadCodes(Step):
    """Read each pixel's class from a raster, or else from the block's array of codes."""

    legend: Legend
    encoding: Encoding
    nodata: tuple[float, ...]
    raster: Any = None
    has_confidence: bool = False

    @property
    def variables(self) -> dict[str, Variable]:
        return {"confidence": CONFIDENCE} if self.has_confidence else {}

    def __call__(self, block: Block) -> Arrays:
        if self.raster:
            codes, valid = self.raster.read(self.raster.grid, block.window)
        else:
            codes, valid = block.arrays[_CODES], self.encoding.valid(block.arrays[_CODES])
        pixels = Pixels(codes, valid & ~np.isin(codes, self.nodata))
        return {CLASSES: to_classes(pixels, self.legend.codes)}


@dataclass(frozen=True)
class LazyMap:
    grid: GeoBox
    chunks: Chunks
    classes: SourceClasses
    reader: ReadCodes
    arrays: dict[str, da.Array] = field(default_factory=dict)
    dataset: xr.Dataset = field(default_factory=xr.Dataset)  # that it came in, if any
    origin: Origin = field(default_factory=Origin)

    @classmethod
    def of(
        cls,
        given: LandUse,
        table: Coefficients,
        classes: Classes | None,
        nodata: float | None,
        known_as: str | None = None,
    ) -> Self:
        forget_remote_files()
        stated = () if nodata is None else (nodata,)
        given = given.path if isinstance(given, RunResult) else given
        is_layer = is_table(given) or isinstance(given, pd.DataFrame)
        if is_layer or (isinstance(given, str | Path) and not is_run(given)):
            return cls._of_raster(given, table, classes, stated, known_as)
        if isinstance(run := given, str | Path):
            given = open_mosaic(run, chunks={})
            origin = origin_of(given, run)
        else:
            origin = Origin.of(given) if isinstance(given, xr.Dataset) else Origin()
        array = _land_use_array(given)
        dataset = given if isinstance(given, xr.Dataset) else xr.Dataset(attrs=array.attrs)
        check_source(dataset, ["land_use", "confidence"])
        rows = rows_from_attributes(array.attrs, dataset.attrs)
        left_out = stated + missing_codes(table, classes, rows)
        legend, names, clues = _legend(array, table, classes, rows, left_out, known_as)
        chunks = chunks_of(array)
        arrays = {_CODES: blocks_of(array, chunks)}
        if "confidence" in dataset:
            arrays["confidence"] = blocks_of(plane(dataset["confidence"], "confidence"), chunks)
        encoding = Encoding.from_cf(array.dtype, array.attrs)
        reader = ReadCodes(legend, encoding, left_out, has_confidence="confidence" in arrays)
        source = SourceClasses(legend, names, rows, clues=clues)
        return cls(grid_of(array, "land use"), chunks, source, reader, arrays, dataset, origin)

    @classmethod
    def _of_raster(
        cls,
        given: Any,
        table: Coefficients,
        classes: Classes | None,
        nodata: tuple[float, ...],
        known_as: str | None,
    ) -> Self:
        """Open a map's file. At most a sample is read, so the legend is all that it could hold."""
        opened = open_land_use(given, nodata)
        raster, rows, nodata = opened.labels.raster, opened.rows, opened.labels.gaps
        # Without `classes`, a code of another legend stops the computation, so none is sought.
        clues = clues_of(RasterLabels(raster, "The land use", nodata), may_sample=bool(classes))
        clues = replace(clues, is_counted=False)
        legend = opened.labels.stored or joinable_codes(table, classes, rows, clues, known_as)
        nodata += missing_codes(table, classes, rows)
        reader = ReadCodes(legend, raster.encoding, nodata, raster)
        source = SourceClasses(legend, stored_rows=rows, clues=clues)
        return cls(raster.grid, (DEFAULT_CHUNK, DEFAULT_CHUNK), source, reader)

    @property
    def attributes(self) -> dict[str, Any]:
        """The attributes that follow the map into what is made from it."""
        carried = {key: self.dataset.attrs[key] for key in _CARRIED if key in self.dataset.attrs}
        raster = self.reader.raster  # an array is known by its token, so that it is not read
        pixels = tokenize(getattr(raster, "array", self.arrays.get(_CODES)))
        return {MAP_ID: cache_key(pixels, None if hasattr(raster, "array") else raster)} | carried

    def steps(self, crosswalk: Crosswalk) -> list[Step]:
        """Return the steps that give each pixel its class in the crosswalk."""
        return [self.reader, Renumber.between(self.classes.legend, crosswalk.legend)]

    def paving(self) -> xr.DataArray | None:
        """Return the imperviousness that came with the map, estimated or measured, if any did."""
        if (name := self.origin.paving) is None:
            return None
        check_source(self.dataset, [name])
        return plane(self.dataset[name], name).astype(np.float32)

    def probability(self) -> da.Array:
        if "probability" not in self.dataset:
            raise InputError(
                "Weighting needs probabilities. Pass the result of `classify(..., "
                "probabilities=True)`."
            )
        check_source(self.dataset, ["probability"])
        by_class = self.dataset["probability"].sel({"class": self.classes.legend.codes})
        return blocks_of(by_class, self.chunks)


def _land_use_array(land_use: Any) -> xr.DataArray:
    if isinstance(land_use, xr.Dataset):
        land_use = land_use.set_coords([n for n, v in land_use.items() if v.ndim == 0])
        only_one = next(iter(land_use.values())) if len(land_use) == 1 else None
        land_use = land_use.get("land_use", only_one)
    if not isinstance(land_use, xr.DataArray):
        raise InputError("The land use must be the result of `classify`, a DataArray or a path.")
    grid_of(land_use, "land use")
    return plane(land_use, "land use")


def _legend(
    array: xr.DataArray,
    table: Coefficients,
    classes: Classes | None,
    rows: StoredRows,
    nodata: tuple[float, ...],
    known_as: str | None,
) -> tuple[Legend, list[str] | None, Clues]:
    """The map's classes and their names, without reading a lazy map."""
    clues = Clues({} if "labels" in array.attrs else names_in_attributes(array.attrs))
    if not isinstance(array.attrs.get("flag_values", ""), str):
        legend, names = stored_legend(array.attrs)
        kept = [at for at, label in enumerate(legend.labels) if label not in nodata]
        labels = tuple(legend.labels[at] for at in kept)
        return Legend(labels), names and [names[at] for at in kept], clues
    if array.chunks is None and array.variable._in_memory:
        source = RasterLabels(ArrayRaster(array, "land use"), "The land use", nodata)
        if counts := source.count(source.raster.grid, whole(source.raster.grid)):
            return Legend(tuple(sorted(counts))), None, clues
    clues = replace(clues, is_counted=False)
    return joinable_codes(table, classes, rows, clues, known_as), None, clues
