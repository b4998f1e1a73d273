"""What a map's file says of its legend, besides the codes that lie in the area."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from stormgrid.catalog.tile_mosaic import TileMosaic
from stormgrid.grid.resample import RasterLike
from stormgrid.io.class_names import ClassNames, names_in_attributes, read_class_names
from stormgrid.io.rasters import Raster
from stormgrid.landuse.labels import MOST_CLASSES, RasterLabels

_PATCH = 256  # pixels along a side
_PATCHES = 4  # along each axis


@dataclass(frozen=True)
class Clues:
    names: ClassNames = field(default_factory=dict)
    codes: tuple[int, ...] = ()  # seen anywhere in the file
    file_name: str = ""
    is_counted: bool = True  # if not, the map's labels are only those that it could hold


def clues_of(labels: Any, may_sample: bool = True) -> Clues:
    """The clues that a raster of labels gives to its legend. Shapes give none."""
    if not isinstance(labels, RasterLabels) or labels.stored:
        return Clues()
    raster = labels.raster
    if isinstance(raster, TileMosaic):
        return Clues(raster.class_names or read_class_names(raster.rasters[0]), (), raster.name)
    if (array := getattr(raster, "array", None)) is not None:
        is_held = may_sample and array.variable._in_memory
        codes = _sampled_codes(raster, labels.nodata) if is_held else ()
        return Clues(names_in_attributes(array.attrs), codes)
    if not isinstance(raster, Raster):
        return Clues()
    codes = () if raster.is_remote or not may_sample else _sampled_codes(raster, labels.nodata)
    file_name = raster.name.replace("\\", "/").rpartition("/")[2]
    return Clues(read_class_names(raster), codes, file_name)


def _sampled_codes(raster: RasterLike, nodata: tuple[float, ...]) -> tuple[int, ...]:
    """The codes in all of a small file, or in patches spread over a large one."""
    found: set[float] = set()
    for rows, columns in product(*map(_spans, raster.grid.shape.yx)):
        values, valid = raster.read(raster.grid, (rows, columns))
        found.update(np.unique(values[valid])[:MOST_CLASSES].tolist())
    return tuple(sorted(int(code) for code in found - set(nodata) if code % 1 == 0))


def _spans(size: int) -> list[slice]:
    if size <= _PATCH * _PATCHES:
        return [slice(0, size)]
    starts = (size * (2 * at + 1) // (2 * _PATCHES) - _PATCH // 2 for at in range(_PATCHES))
    return [slice(start, start + _PATCH) for start in starts]
