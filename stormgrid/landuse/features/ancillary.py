"""Other layers beside the imagery: rasters such as elevation, and polygons such as zoning."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.bayes.network import MAX_STATES
from stormgrid.errors import InputError
from stormgrid.grid.coordinates import describe_extent
from stormgrid.grid.rasterize import Shapes
from stormgrid.grid.resample import RasterLike, source_window
from stormgrid.grid.windows import DEFAULT_CHUNK, Window, box_of, whole
from stormgrid.io.layers.fills import WithGaps, is_among, usual_fills, warn_of_usual_fills
from stormgrid.io.layers.layer import Layer
from stormgrid.io.layers.open import is_vector, open_band, read_shapes
from stormgrid.io.vectors import describe_place, find_column
from stormgrid.landuse.features.spec import LAYER, Feature
from stormgrid.landuse.label_counts import count_labels
from stormgrid.landuse.labels import RasterLabels, clean_labels
from stormgrid.landuse.legend import Label

OUTSIDE, INSIDE = "(outside)", "(inside)"


@dataclass(frozen=True)
class Ancillary:
    """A layer whose values are quantities, or else positions in `categories`."""

    source: RasterLike | Shapes
    categories: tuple[Label, ...] | None = None
    of_shape: np.ndarray | None = None  # each polygon's value, then the value outside them all

    def read(
        self, grid: GeoBox, window: Window, categories: tuple[Label, ...] | None
    ) -> np.ndarray:
        """Values as float32, with NaN for nodata. Categories are numbered as the caller lists."""
        if isinstance(self.source, Shapes):
            assert self.of_shape is not None
            values = self.of_shape[self.source.rasterize(grid, window)]
        elif self.categories is None:
            values = self.source.encoding.decode(*self.source.read(grid, window))
        else:
            codes, valid = self.source.read(grid, window)
            values = np.where(valid, _positions(codes, self.categories), np.float32(np.nan))
        if self.categories is None or categories in (None, self.categories):
            return values
        renumbered = _positions(np.array([*self.categories, None], object), categories or ())
        return renumbered[np.nan_to_num(values, nan=-1).astype(int)]

    def presence(self, grid: GeoBox, window: Window) -> np.ndarray:
        """1 on a shape, or where a raster is not 0; else 0, or NaN for a raster's nodata."""
        if isinstance(self.source, Shapes):
            return (self.source.rasterize(grid, window) >= 0).astype(np.float32)
        values, valid = self.source.read(grid, window)
        return np.where(valid, values != 0, np.float32(np.nan))

    def reaches(self, grid: GeoBox, window: Window) -> bool:
        if isinstance(self.source, Shapes):
            return bool(len(self.source.on(grid).query(box_of(window), "intersects")))
        return source_window(self.source.grid, grid, window) is not None

    def as_feature(self, name: str) -> Feature:
        if len(self.categories or ()) > MAX_STATES:
            raise InputError(
                f"The layer {name!r} has {len(self.categories or ()):,} categories, and an input "
                f"takes at most {MAX_STATES}. Merge them, or name another `column`."
            )
        return Feature(name, 0, LAYER, categories=self.categories)


def _positions(values: np.ndarray, known: tuple[Label, ...]) -> np.ndarray:
    found = pd.Index(known).get_indexer(values.ravel()).reshape(values.shape)
    return np.where(found < 0, np.nan, found).astype(np.float32)


def open_ancillary(
    name: str,
    source: Any,
    grid: GeoBox,
    column: str | None = None,
    layer: str | None = None,
    categorical: bool = False,
) -> Ancillary:
    """Open a path, a frame, an array or a layer's table. Text is always categorical."""
    role, given = f"layer {name!r} in", Layer.of(source, column=column, layer=layer)
    given.warn_unused("is read as it stands", "units")
    nodata = () if given.nodata is None else (given.nodata,)
    if is_vector(given):
        return _from_shapes(read_shapes(given, role), role, grid, given.column, categorical, nodata)
    raster = open_band(given, role)
    subject = f"The {role} {raster.name}"
    if source_window(raster.grid, grid, whole(grid), padded=False) is None:
        raise _misses(subject, describe_extent(raster.grid), grid)
    if getattr(getattr(raster, "array", None), "chunks", None) is None:  # Dask's stay unread
        warn_of_usual_fills(subject, WithGaps(raster, nodata), grid)
    if gaps := nodata + usual_fills(raster.encoding):
        raster = WithGaps(raster, gaps)
    if not categorical:
        return Ancillary(raster)
    labelled = count_labels(RasterLabels(raster, subject), grid, (DEFAULT_CHUNK, DEFAULT_CHUNK))
    return Ancillary(raster, labelled.checked("the area").legend.labels)


def _from_shapes(
    frame: Any,
    role: str,
    grid: GeoBox,
    column: str | None,
    categorical: bool,
    nodata: tuple[float, ...],
) -> Ancillary:
    subject = f"The {role} {frame.attrs['name']}"
    shapes = Shapes(frame.geometry.to_numpy(), CRS(frame.crs))
    if not shapely.intersects(shapes.on(grid).geometries, box_of(whole(grid))).any():
        raise _misses(subject, describe_place(frame), grid)
    values = find_column(frame, column, role) if column else pd.Series([INSIDE] * len(frame))
    if pd.api.types.is_numeric_dtype(values) and not categorical:
        of_shape = np.append(values.to_numpy(float, na_value=np.nan), np.nan)
        of_shape[is_among(of_shape, nodata)] = np.nan
        return Ancillary(shapes, of_shape=of_shape.astype(np.float32))
    labels = clean_labels(values, subject, nodata)
    categories = (*sorted(set(labels) - {None}), OUTSIDE)
    return Ancillary(shapes, categories, _positions(np.append(labels, OUTSIDE), categories))


def _misses(subject: str, place: str, grid: GeoBox) -> InputError:
    return InputError(
        f"{subject} ({place}) does not overlap the area ({describe_extent(grid)}). "
        "Check its place and its CRS."
    )
