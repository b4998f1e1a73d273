"""Rainfall, soil groups and imperviousness: each one number, or a layer on any grid."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, listing, warn
from stormgrid.grid.coordinates import describe_extent
from stormgrid.grid.resample import Pixels, RasterLike, source_window
from stormgrid.grid.windows import Window, whole
from stormgrid.io.class_names import names_in_attributes, read_class_names
from stormgrid.io.layers.fills import scan, tally, warn_of_fills
from stormgrid.io.layers.layer import Layer, Stack
from stormgrid.io.layers.open import is_vector, open_band, open_stack, read_shapes, value_column
from stormgrid.io.layers.polygons import PolygonRaster
from stormgrid.io.rasters import Raster
from stormgrid.io.storage.paths import storage_path
from stormgrid.loads.site.imperviousness import Imperviousness, measured_imperviousness
from stormgrid.loads.site.quantity import Quantity
from stormgrid.loads.site.rain import STORM, YEAR, storm_rain, yearly_rain
from stormgrid.loads.site.soils import (
    SoilGroups,
    code_of,
    one_group,
    soil_polygons,
    with_class_names,
)

Values = float | np.ndarray


@dataclass(frozen=True)
class ScalarOrRaster:
    quantity: Quantity
    source: float | RasterLike | None  # None for a lazy array, whose blocks come with each chunk
    mean: float | None = None  # known once it is scanned

    @property
    def is_in_memory(self) -> bool:
        """Whether it is a DataArray without Dask, or polygons, which cost little to scan."""
        array = getattr(self.source, "array", None)
        is_array = array is not None and array.chunks is None
        return is_array or isinstance(self.source, PolygonRaster)

    def read(self, grid: GeoBox, window: Window, block: np.ndarray | None = None) -> Values:
        if isinstance(self.source, float):
            return self.source
        if self.source is None:
            assert block is not None
            return block
        return self.quantity.resample(self.source, grid, window)

    def scanned(self, grid: GeoBox) -> "ScalarOrRaster":
        """Read a raster's own pixels under the grid, so that a bad one stops the run early."""
        raster, quantity = self.source, self.quantity
        if raster is None or isinstance(raster, float) or self.mean is not None:
            return self
        fills: Counter[float] = Counter()
        codes, total, count = set(), 0.0, 0
        for stored in scan(raster, grid):
            values, is_fill = quantity.convert(raster, Pixels(stored, np.ones(stored.shape, bool)))
            fills += tally(stored[is_fill])
            total, count = total + np.nansum(values, dtype=float), count + np.isfinite(values).sum()
            codes |= set(tally(stored)) if isinstance(quantity, SoilGroups) else set()
        warn_of_fills(f"The {quantity.role} layer {raster.name}", fills)
        if isinstance(quantity, SoilGroups):
            quantity.warn_of_dual_groups(raster.name, codes)
        if not count:
            raise _misses(quantity, raster, grid)
        return replace(self, mean=float(total / count))


def open_rain(given: Any, grid: GeoBox, per_storm: bool) -> ScalarOrRaster:
    key, rain = ("storm_mm", STORM) if per_storm else ("rainfall_mm", YEAR)
    if given is not None and not isinstance(given, Real):
        return _opened(Layer.of(given), "rainfall", grid, storm_rain if per_storm else yearly_rain)
    if given is None or isinstance(given, bool) or not 0 <= float(given) <= rain.highest:
        shown = f"{given:g}" if isinstance(given, float) else repr(given)
        raise InputError(f"{key} is {shown}, but {rain.rule}")
    return ScalarOrRaster(rain, float(given), mean=float(given))


def open_soils(given: Any, grid: GeoBox, soils: SoilGroups) -> ScalarOrRaster:
    if isinstance(given, Real) or (isinstance(given, str) and code_of(given) is not None):
        group = one_group(given, soils, "soil_groups")
        return ScalarOrRaster(soils, group, mean=group)
    layer = Layer.of(given)
    layer.warn_unused("holds classes", "units")
    if is_vector(layer):
        raster: RasterLike = soil_polygons(layer)
    else:
        raster = open_band(layer, "soil group raster")
        if isinstance(raster, Raster):
            soils = with_class_names(soils, read_class_names(raster))
        elif layer.xarray is not None:
            soils = with_class_names(soils, names_in_attributes(layer.xarray.attrs))
        if raster.encoding.nodata in (1, 2, 3, 4) and raster.encoding.nodata != layer.nodata:
            warn(
                f"The soil group raster {raster.name} has the nodata tag "
                f"{raster.encoding.nodata:g}, which is also a soil group. Those cells are gaps. "
                "If they are that group, name it as `missing_soil_group`."
            )
    return _over(grid, raster, soils.with_nodata(layer.nodata))


def open_imperviousness(given: Any, grid: GeoBox) -> ScalarOrRaster:
    if isinstance(given, Real):
        raise InputError(f"impervious is {given!r}, but it must be a layer. Give a raster's path.")
    layer = Layer.of(given)
    if _is_store(layer.path) and layer.layer is None:
        from stormgrid.io.zarr.open import open_layer

        raster = open_layer(storage_path(layer.path), "impervious")
        return _over(grid, raster, Imperviousness())
    return _opened(layer, "impervious", grid, measured_imperviousness)


def _opened(
    layer: Layer,
    role: str,
    grid: GeoBox,
    interpret: Callable[[Stack, Layer, GeoBox], tuple[RasterLike, Quantity]],
) -> ScalarOrRaster:
    if is_vector(layer):
        stack = Stack((_polygons_of_numbers(layer, f"{role} layer"),))
    else:
        stack = open_stack(layer, f"{role} raster")
    return _over(grid, *interpret(stack, layer, grid))


def _polygons_of_numbers(layer: Layer, role: str) -> PolygonRaster:
    frame = read_shapes(layer, role)
    column = value_column(frame, layer.column, role, "its values")
    numbers = pd.to_numeric(column, errors="coerce")
    if len(words := column[numbers.isna() & column.notna() & (column != "")].unique()):
        raise InputError(
            f"The {role} {layer.name} holds {listing(words, most=3)} under {column.name!r}, and "
            "must hold numbers. Name another `column`."
        )
    return PolygonRaster.of(frame, numbers.to_numpy(float, na_value=np.nan), role)


def _over(grid: GeoBox, raster: RasterLike, quantity: Quantity) -> ScalarOrRaster:
    if source_window(raster.grid, grid, whole(grid), padded=False) is None:
        raise _misses(quantity, raster, grid)
    return ScalarOrRaster(quantity, raster)


def _is_store(given: Any) -> bool:
    if not isinstance(given, str | Path) or str(given).startswith("http"):
        return False
    return str(given).rstrip("/").endswith(".zarr") or (storage_path(given) / "run.json").exists()


def _misses(quantity: Quantity, raster: RasterLike, grid: GeoBox) -> InputError:
    return InputError(
        f"The {quantity.role} raster {raster.name} ({describe_extent(raster.grid)}) has no data "
        f"over the mapped area ({describe_extent(grid)}). Check its place and its CRS."
    )
