"""Known land use, from a raster, polygons or points, on any grid."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pystac
import shapely
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.catalog.tile_mosaic import open_tiles
from stormgrid.errors import InputError, listing, warn
from stormgrid.grid.coordinates import describe_extent
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.rasterize import Shapes
from stormgrid.grid.resample import Pixels, RasterLike
from stormgrid.grid.shapes import outline
from stormgrid.grid.tile_mask import TileMask
from stormgrid.grid.windows import Window, shape_of
from stormgrid.io.layers.fills import WithGaps, is_among, usual_fills, warn_of_usual_fills
from stormgrid.io.layers.layer import Layer
from stormgrid.io.layers.open import is_vector, open_band, read_shapes, value_column
from stormgrid.io.layers.polygons import PolygonRaster
from stormgrid.io.names import whole_if_possible
from stormgrid.io.vectors import describe_place
from stormgrid.landuse.kernels import count_codes
from stormgrid.landuse.legend import LARGEST_CODE, Label, Legend, to_classes

MOST_CLASSES = 2_000


@dataclass(frozen=True)
class RasterLabels:
    """A raster of class codes: training labels, or a finished map."""

    raster: RasterLike
    subject: str
    nodata: tuple[float, ...] = ()  # besides the file's own
    stored: Legend | None = None  # of a mosaic, whose codes may stand for text
    only: TileMask | None = None  # the part of the run's grid that counts

    @property
    def place(self) -> str:
        return describe_extent(self.raster.grid)

    def footprints(self, grid: GeoBox) -> np.ndarray:
        # A global raster has no outline in a local CRS.
        edge = outline(self.raster.grid, grid)
        usable = edge is not None and edge.is_valid and edge.area > 0
        return np.array([edge if usable else shapely.box(0, 0, grid.width, grid.height)])

    def _read(self, grid: GeoBox, window: Window) -> Pixels:
        codes, valid = self.raster.read(grid, window)
        if self.only and not self.only.under(window).all():
            valid = valid & self.only.mask(window)
        return Pixels(codes, valid & ~is_among(codes, gaps) if (gaps := self.gaps) else valid)

    @property
    def gaps(self) -> tuple[float, ...]:
        """The values that are no class, though the file does not tag them."""
        return self.nodata + (() if self.stored else usual_fills(self.raster.encoding))

    def warn_of_fills(self, grid: GeoBox) -> None:
        if not self.stored and set(self.gaps) - set(self.nodata):
            warn_of_usual_fills(self.subject, WithGaps(self.raster, self.nodata), grid)

    def count(self, grid: GeoBox, window: Window) -> Counter[Label]:
        codes, valid = self._read(grid, window)
        if codes.dtype.kind == "u" and codes.itemsize <= 2 and codes.dtype.isnative:
            tally = count_codes(codes.reshape(-1), valid.reshape(-1), 256**codes.itemsize)
            found, counts = np.flatnonzero(tally), tally[tally > 0]
        else:
            found, counts = np.unique(codes[valid], return_counts=True)
        _check_codes(found, self.subject)
        label_of = {code: label for label, code in self._code_of.items()}
        pairs = zip(map(int, found), map(int, counts), strict=True)
        return Counter({label_of.get(code, code): count for code, count in pairs})

    @property
    def _code_of(self) -> dict[Label, int]:
        return self.stored.code_of if self.stored else {}

    def without(self, labels: set[Label]) -> "RasterLabels":
        """The same raster, with the pixels of these labels counted as unlabelled."""
        code_of = self._code_of
        codes = sorted(float(code_of.get(label, label)) for label in labels)
        return replace(self, nodata=(*self.nodata, *codes))

    def classes(self, grid: GeoBox, window: Window, legend: Legend) -> np.ndarray:
        codes, code_of = legend.codes, self._code_of
        if legend.is_text:
            codes = np.array([code_of.get(label, 0) for label in legend.labels])
        return to_classes(self._read(grid, window), codes)

    def polygons(self, grid: GeoBox, window: Window) -> np.ndarray | None:
        return None


@dataclass(frozen=True)
class ShapeLabels:
    """Polygons label the pixels whose centres they hold, and points the pixels they fall in."""

    shapes: Shapes
    legend: Legend
    shape_classes: np.ndarray
    subject: str
    place: str

    def footprints(self, grid: GeoBox) -> np.ndarray:
        return self.shapes.on(grid).geometries

    def warn_of_fills(self, grid: GeoBox) -> None:
        """Do nothing, since shapes have no fill values."""

    def _own_classes(self, grid: GeoBox, window: Window) -> np.ndarray:
        gap = len(self.legend)
        table = np.append(self.shape_classes, gap).astype(np.uint16)
        highest, lowest = (
            table[self.shapes.rasterize(grid, window, sign * self.shape_classes)]
            for sign in (1, -1)
        )
        return np.where(highest == lowest, highest, gap)  # where shapes disagree, neither counts

    def count(self, grid: GeoBox, window: Window) -> Counter[Label]:
        tally = np.bincount(self._own_classes(grid, window).ravel(), minlength=len(self.legend))
        return +Counter(dict(zip(self.legend.labels, map(int, tally), strict=False)))

    def classes(self, grid: GeoBox, window: Window, legend: Legend) -> np.ndarray:
        position = {label: index for index, label in enumerate(legend.labels)}
        table = [position.get(label, len(legend)) for label in (*self.legend.labels, None)]  # type: ignore[arg-type]
        return np.array(table, np.uint16)[self._own_classes(grid, window)]

    def polygons(self, grid: GeoBox, window: Window) -> np.ndarray | None:
        """The polygon that labelled each pixel; None if the labels are not all polygons."""
        if (shapely.get_dimensions(self.shapes.shapes) == 2).all():
            return self.shapes.rasterize(grid, window, self.shape_classes)
        return None


Labels = RasterLabels | ShapeLabels


@dataclass(frozen=True)
class _Ones:
    grid: GeoBox
    name: str = "everywhere"
    encoding: Encoding = field(default_factory=lambda: Encoding("uint8"))

    def read(self, grid: GeoBox, window: Window) -> Pixels:
        return Pixels(np.ones(shape_of(window), np.uint8), np.ones(shape_of(window), bool))


def everywhere(grid: GeoBox) -> RasterLabels:
    """One class on every pixel, so that clustering can draw its sample as training does."""
    return RasterLabels(_Ones(grid), "The area")


def open_labels(
    source: Any, column: str | None = None, layer: str | None = None, nodata: Iterable[float] = ()
) -> Labels:
    """Labels from a file, a GeoDataFrame, or the STAC items of a land-cover collection."""
    if isinstance(source, list) and source and all(isinstance(i, pystac.Item) for i in source):
        tiles = open_tiles(source, layer)
        return RasterLabels(tiles, f"The collection {tiles.name}", tuple(nodata))
    given = Layer.of(source, column=column, layer=layer)
    if is_vector(given):
        return _shape_labels(given, _all_nodata(given, nodata))
    raster = open_band(given, "label raster")
    return RasterLabels(raster, f"The label raster {raster.name}", _all_nodata(given, nodata))


def open_map(given: Layer, nodata: Iterable[float]) -> RasterLabels:
    """A finished map, as a raster or as polygons."""
    role, nodata = "land-use map", _all_nodata(given, nodata)
    subject = f"The {role} {given.name}"
    if not is_vector(given):
        return RasterLabels(open_band(given, role), subject, nodata)
    frame, labels = _labelled_shapes(given, role, nodata)
    legend = Legend(tuple(sorted(set(labels) - {None})))
    _check_class_count(len(legend), subject)
    code_of = legend.code_of
    polygons = PolygonRaster.of(frame, np.array([code_of.get(v, np.nan) for v in labels]), role)
    return RasterLabels(polygons, subject, stored=legend if legend.is_text else None)


def _all_nodata(given: Layer, nodata: Iterable[float]) -> tuple[float, ...]:
    given.warn_unused("holds classes", "units")
    return (*nodata, *(() if given.nodata is None else (given.nodata,)))


def _labelled_shapes(given: Layer, role: str, nodata: tuple[float, ...]) -> tuple[Any, np.ndarray]:
    frame = read_shapes(given, role)
    subject = f"The {role} {frame.attrs['name']}"
    column = value_column(frame, given.column, role, "the land use")
    labels = clean_labels(column, subject, nodata)
    if pd.isna(labels).all():
        raise InputError(f"{subject} has nothing under {column.name!r}. Fill it in.")
    return frame, labels


def _shape_labels(given: Layer, nodata: tuple[float, ...]) -> ShapeLabels:
    frame, labels = _labelled_shapes(given, "label layer", nodata)
    subject = f"The label layer {frame.attrs['name']}"
    shapes = frame.geometry.to_numpy()
    drawn = shapely.is_geometry(shapes) & ~shapely.is_empty(shapes)
    usable = drawn & (shapely.get_dimensions(shapes) != 1) & pd.notna(labels)
    if not usable.any():
        raise InputError(f"{subject} has no labelled polygons or points. Lines cannot be labels.")
    if not usable.all():
        warn(f"{subject} has {(~usable).sum():,} lines, empty shapes or blank labels, left out.")
    found, classes = np.unique(labels[usable], return_inverse=True)
    _check_class_count(len(found), subject)
    kept = Shapes(shapes[usable], CRS(frame.crs))
    return ShapeLabels(kept, Legend(tuple(found)), classes, subject, describe_place(frame))


def clean_labels(column: pd.Series, subject: str, nodata: tuple[float, ...]) -> np.ndarray:
    """Labels as whole numbers if all are, or else as text with one spelling each. Blank is None."""
    given = column.dropna().unique()
    if pd.api.types.is_numeric_dtype(column):
        _check_codes(np.asarray(given, float), subject)
    texts = {value: " ".join(str(whole_if_possible(value)).split()) for value in given}
    blanks = {"", *(str(whole_if_possible(value)) for value in nodata)}
    texts = {value: text for value, text in texts.items() if text not in blanks}
    cleaned: dict[Any, Label]
    if all(re.fullmatch(r"0|-?[1-9]\d*", text) for text in texts.values()):
        cleaned = {value: int(text) for value, text in texts.items()}
        _check_codes(np.array(list(cleaned.values()), float), subject)
    else:
        spelling = {text.casefold(): text for text in sorted(texts.values())}
        cleaned = {value: spelling[text.casefold()] for value, text in texts.items()}
    return np.array([cleaned.get(value) for value in column], object)


def _check_codes(codes: np.ndarray, subject: str) -> None:
    wrong = codes[(codes % 1 != 0) | (np.abs(codes.astype(np.float64)) > LARGEST_CODE)]
    if len(wrong):
        raise InputError(
            f"{subject} holds {listing(wrong, most=3)}, but class codes must be whole numbers "
            "within 32 bits. Resample classes by nearest neighbour, or name the gap with `nodata`."
        )
    _check_class_count(len(codes), subject)


def _check_class_count(count: int, subject: str) -> None:
    if count > MOST_CLASSES:
        raise InputError(
            f"{subject} holds over {MOST_CLASSES:,} different values, which is the limit. "
            "Check that they are classes and not measurements or identifiers."
        )


def add_counts(counts: Iterable[Counter[Label]], subject: str) -> Counter[Label]:
    total: Counter[Label] = Counter()
    for part in counts:
        total += part
        _check_class_count(len(total), subject)
    return total
