"""The cube as a lazy xarray dataset."""

from collections.abc import Iterable, Sequence
from typing import Any

import pystac
import xarray as xr

from stormgrid.catalog.criteria import parse_bbox
from stormgrid.catalog.scenes import to_scene
from stormgrid.cube.area import Region, covering_grid, window_of
from stormgrid.cube.composite import Composite
from stormgrid.errors import InputError
from stormgrid.io.grid import DEFAULT_CHUNK, subgrid
from stormgrid.io.lazy import decoded, lazy_dataset


def load_cube(
    items: Iterable[pystac.Item] | pystac.Item,
    *,
    bbox: Sequence[float] | None = None,
    crs: Any = None,
    resolution: float | None = None,
    chunk: int = DEFAULT_CHUNK,
    mask_and_scale: bool = True,
) -> xr.Dataset:
    """A lazy cloud-free composite, with one (time, y, x) variable per band.

    Parameters
    ----------
    items
        STAC items, such as those from `search`.
    bbox
        West, south, east and north, in degrees. The default is all that the scenes cover.
    crs, resolution
        Another grid than the scenes' own. `resolution` is in the units of the CRS.
    chunk
        Pixels along each side of a chunk.
    mask_and_scale
        As in xarray: True gives scaled values with NaN in the gaps, and False the stored counts,
        with `scale_factor`, `add_offset` and `_FillValue` as attributes.
    """
    scenes = [to_scene(item) for item in ([items] if isinstance(items, pystac.Item) else items)]
    if not scenes:
        raise InputError("There are no items to load. Pass those that `search` returns.")
    if not isinstance(chunk, int) or chunk < 1:
        raise InputError(f"chunk is {chunk!r}. Give a whole number of pixels, such as 1024.")
    full = covering_grid([scene.grid for scene in scenes], crs, resolution)
    regions = [] if bbox is None else [Region.of_bbox(parse_bbox(bbox))]
    composite = Composite.of(scenes, subgrid(full, window_of(full, regions, "the scenes")))
    cube = lazy_dataset(composite.layout(), composite, (chunk, chunk))
    return decoded(cube) if mask_and_scale else cube
