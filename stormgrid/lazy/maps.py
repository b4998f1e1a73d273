"""Land use, as it is given in Python: the result of `classify`, any array, a raster or a run."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from stormgrid.engine.checkpoints import Arrays
from stormgrid.engine.run_record import RunResult
from stormgrid.errors import InputError
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.resample import Pixels
from stormgrid.grid.windows import DEFAULT_CHUNK, whole
from stormgrid.io.opening import forget_remote_files
from stormgrid.io.rasters import open_raster, read_tags
from stormgrid.io.xarray import ArrayRaster, Chunks, blocks_of, chunks_of, grid_of, plane
from stormgrid.io.zarr.open import check_source
from stormgrid.io.zarr.schema import NOTE, Variable
from stormgrid.landuse.labels import RasterLabels
from stormgrid.landuse.legend import CONFIDENCE, Legend, stored_legend, to_classes
from stormgrid.landuse.map_error import MAP_ERROR
from stormgrid.landuse.stored_rows import StoredRows, rows_from_attributes, rows_from_tags
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.crosswalk import Classes, Crosswalk, joinable_codes, missing_codes
from stormgrid.stages.crosswalk import Renumber
from stormgrid.stages.land_use import SourceClasses
from stormgrid.stages.open_run import is_run, open_mosaic
from stormgrid.stages.steps import CLASSES, Block, Step

LandUse = xr.Dataset | xr.DataArray | str | Path | RunResult

_CODES = "codes"
_CARRIED = (NOTE, MAP_ERROR)


@dataclass(frozen=True)
class ReadCodes(Step):
    """From a raster, or else from the array of codes that it is given."""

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

    @classmethod
    def of(
        cls, given: LandUse, table: Coefficients, classes: Classes | None, nodata: float | None
    ) -> Self:
        forget_remote_files()
        stated = () if nodata is None else (nodata,)
        given = given.path if isinstance(given, RunResult) else given
        if isinstance(given, str | Path) and not is_run(given):
            return cls._of_raster(given, table, classes, stated)
        given = open_mosaic(given, chunks={}) if isinstance(given, str | Path) else given
        array = _land_use_array(given)
        dataset = given if isinstance(given, xr.Dataset) else xr.Dataset(attrs=given.attrs)
        check_source(dataset, ["land_use", "confidence"])
        rows = rows_from_attributes(array.attrs, dataset.attrs)
        left_out = stated + missing_codes(table, classes, rows)
        legend, names = _legend(array, table, classes, rows, left_out)
        chunks = chunks_of(array)
        arrays = {_CODES: blocks_of(array, chunks)}
        if "confidence" in dataset:
            arrays["confidence"] = blocks_of(plane(dataset["confidence"], "confidence"), chunks)
        encoding = Encoding.from_cf(array.dtype, array.attrs)
        reader = ReadCodes(legend, encoding, left_out, has_confidence="confidence" in arrays)
        source = SourceClasses(legend, names, rows)
        return cls(grid_of(array, "land use"), chunks, source, reader, arrays, dataset)

    @classmethod
    def _of_raster(
        cls,
        path: str | Path,
        table: Coefficients,
        classes: Classes | None,
        nodata: tuple[float, ...],
    ) -> Self:
        """Its pixels are not read, so its legend is every code that it could hold."""
        raster = open_raster(path, "land-use map")
        rows = rows_from_tags(read_tags(raster))
        legend = joinable_codes(table, classes, rows)
        nodata += missing_codes(table, classes, rows)
        reader = ReadCodes(legend, raster.encoding, nodata, raster)
        source = SourceClasses(legend, stored_rows=rows)
        return cls(raster.grid, (DEFAULT_CHUNK, DEFAULT_CHUNK), source, reader)

    @property
    def attributes(self) -> dict[str, Any]:
        """Those that follow the map into what is made from it."""
        return {key: self.dataset.attrs[key] for key in _CARRIED if key in self.dataset.attrs}

    def steps(self, crosswalk: Crosswalk) -> list[Step]:
        """Up to each pixel's class in the crosswalk."""
        return [self.reader, Renumber.between(self.classes.legend, crosswalk.legend)]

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
) -> tuple[Legend, list[str] | None]:
    """The map's classes and their names, without reading a lazy map."""
    if "flag_values" in array.attrs:
        legend, names = stored_legend(array.attrs)
        kept = [at for at, label in enumerate(legend.labels) if label not in nodata]
        return Legend(tuple(legend.labels[at] for at in kept)), names and [names[at] for at in kept]
    if array.chunks is None and array.variable._in_memory:
        source = RasterLabels(ArrayRaster(array, "land use"), "The land use", nodata)
        if counts := source.count(source.raster.grid, whole(source.raster.grid)):
            return Legend(tuple(sorted(counts))), None
    return joinable_codes(table, classes, rows), None
