"""The cube as a lazy xarray dataset."""

from collections.abc import Iterable, Sequence
from functools import partial

import dask
import pystac
import xarray as xr
from pyproj import CRS

from stormgrid.catalog.criteria import is_within, parse_bbox, parse_periods
from stormgrid.catalog.scenes import to_scenes
from stormgrid.cube.composite import Composite
from stormgrid.cube.histogram_matching import matched
from stormgrid.cube.looks import checked_max_looks
from stormgrid.errors import InputError
from stormgrid.grid.covering import covering_grid
from stormgrid.grid.target import Region, window_of
from stormgrid.grid.windows import DEFAULT_CHUNK, chunk_windows, subgrid
from stormgrid.io.xarray import decoded, lazy_dataset


def load_cube(
    items: Iterable[pystac.Item] | pystac.Item,
    *,
    bbox: Sequence[float] | None = None,
    dates: str | Sequence[str] | None = None,
    composite: str = "median",
    max_looks: int | None = None,
    match_histograms: bool = False,
    requester_pays: bool = False,
    crs: str | int | CRS | None = None,
    resolution: float | None = None,
    chunk: int = DEFAULT_CHUNK,
    mask_and_scale: bool = True,
) -> xr.Dataset:
    """Build a lazy cloud-free composite of scenes. No pixel is read until it is computed.

    Parameters
    ----------
    items : iterable of pystac.Item
        STAC items, such as those from `search`, which chooses among tiers and platforms. All that
        are given here are used.
    bbox : sequence of float, optional
        West, south, east and north, in degrees. The default is all that the scenes cover.
        Of scenes in several UTM zones, the grid takes the zone of this box.
    dates : str or list of str, optional
        A date range, or a list of them for one composite each. The default is one of all items.
    composite : {"median", "clearest"}
        "clearest" takes each pixel from the least cloudy scene that shows it.
    max_looks : int, optional
        The most clear days that a pixel uses, taken from the clearest scenes first. Ground that
        has so many is not read from further scenes. The default is all.
    match_histograms : bool
        Match each scene to a neighbour where they overlap, to hide seams.
    requester_pays : bool
        Accept that AWS bills you for reading a requester-pays bucket.
    crs : str or int, optional
        The grid's coordinate reference system, if not the scenes' own.
    resolution : float, optional
        The side of a pixel, in the units of the CRS, if not the scenes' own.
    chunk : int
        Pixels along each side of a chunk.
    mask_and_scale : bool
        As in xarray: True gives scaled values with NaN for nodata, and False the stored digital
        numbers, with `scale_factor`, `add_offset` and `_FillValue` as attributes.

    Returns
    -------
    xarray.Dataset
        One Dask-backed (time, y, x) variable per band, and `clear_looks`, the number of days
        with a clear observation of each pixel. Landsat's reflective bands are reflectance, which
        has no unit, and `lwir` is in kelvin. The attribute `quantity` says what the bands hold.

    References
    ----------
    Stefanov et al. (2001), for histogram matching.

    Examples
    --------
    >>> import stormgrid
    >>> cube = stormgrid.load_cube(stormgrid.search("stac.json"))
    >>> list(cube.data_vars)
    ['blue', 'green', 'red', 'nir08', 'swir16', 'swir22', 'clear_looks']
    >>> dict(cube.red.sizes)
    {'time': 1, 'y': 96, 'x': 120}
    """
    periods, max_looks = parse_periods(dates), checked_max_looks(max_looks)
    given = [items] if isinstance(items, pystac.Item) else items
    given = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(item, pystac.Item) for item in given):
        raise InputError(
            f"load_cube takes STAC items, not {repr(items)[:80]}. Pass what `search` returns."
        )
    wanted = [item for item in given if not periods or any(is_within(item, p) for p in periods)]
    if not wanted:
        within = f" within the dates {dates}" if periods else ""
        raise InputError(f"There are no items{within} to load. Pass those that `search` returns.")
    scenes = to_scenes(wanted, requester_pays)
    if not isinstance(chunk, int) or chunk < 1:
        raise InputError(f"chunk is {chunk!r}. Give a whole number of pixels, such as 1024.")
    area = None if bbox is None else parse_bbox(bbox)
    full = covering_grid([scene.grid for scene in scenes], crs, resolution, area)
    regions = [] if area is None else [Region.of_bbox(area)]
    grid = subgrid(full, window_of(full, regions, "the scenes"))
    reader = Composite.of(scenes, periods, grid, composite, max_looks)
    reader.warn_if_heavy(next(chunk_windows(grid, chunk, chunk)))
    function = dask.delayed(partial(matched, reader))() if match_histograms else reader
    cube = lazy_dataset(reader.schema(), function, (chunk, chunk))
    return decoded(cube) if mask_and_scale else cube
