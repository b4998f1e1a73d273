"""Lay one grid over all the scenes or maps of a run."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from affine import Affine
from odc.geo.crs import CRS, CRSError
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError
from stormgrid.grid.coordinates import (
    Bounds,
    centre_lon_lat,
    crs_of,
    describe_extent,
    lon_lat_bounds,
    metres_per_unit,
    nominal_pixel_size_m,
    shared_crs,
)
from stormgrid.grid.shapes import total_bounds
from stormgrid.grid.windows import cover, subgrid

_WIDEST_DEGREES = 25


def covering_grid(
    sources: Sequence[GeoBox],
    crs: Any = None,
    resolution: float | None = None,
    area: Bounds | None = None,
    earlier: GeoBox | None = None,
) -> GeoBox:
    """A grid over all the sources.

    Unless told otherwise, it keeps the pixels of the `earlier` grid, or else of the sources in the
    area's UTM zone, or else of the commonest.
    """
    chosen = _commonest(_in_zone_of(area, sources) if area and crs is None else sources)
    pixels = _pixels(chosen, crs, resolution)
    if earlier is not None and not _have_same_pixels(earlier, pixels):
        pixels = earlier
    if crs is None and not crs_of(pixels).geographic:
        _check_near(chosen, sources)
    bounds = total_bounds(sources, pixels)
    window = cover(bounds) if bounds else None
    if window and crs_of(pixels).geographic and any(map(_crosses_antimeridian, sources)):
        raise InputError(
            "The scenes cross the antimeridian (180 degrees), where a grid in degrees would go "
            "round the globe. Leave out `crs`, or name a projected one."
        )
    if window is None:
        raise InputError(
            f"The crs {crs!r} cannot show {describe_extent(sources[0])}. Choose a local one."
        )
    return subgrid(pixels, window)


def _crosses_antimeridian(grid: GeoBox) -> bool:
    west, _, east, _ = lon_lat_bounds(tuple(grid.boundingbox), crs_of(grid))
    return west > east


def _check_near(chosen: GeoBox, sources: Sequence[GeoBox]) -> None:
    """Refuse sources far apart. A UTM zone can stand in for its neighbours, not a continent."""
    for other in {source for source in sources if source.crs != chosen.crs}:
        apart = abs((centre_lon_lat(other)[0] - centre_lon_lat(chosen)[0] + 180) % 360 - 180)
        if apart > _WIDEST_DEGREES:
            raise InputError(
                f"The scenes lie {apart:.0f} degrees of longitude apart, too far for the CRS of "
                'any one. Narrow the area, or name a `crs` for the whole, such as "EPSG:5070".'
            )


def _have_same_pixels(first: GeoBox, second: GeoBox) -> bool:
    a, b, column, d, e, row = (~first.affine @ second.affine)[:6]
    whole_shift = [1, 0, round(column), 0, 1, round(row)]
    return first.crs == second.crs and np.allclose([a, b, column, d, e, row], whole_shift, 0, 1e-6)


def _in_zone_of(area: Bounds, sources: Sequence[GeoBox]) -> Sequence[GeoBox]:
    """The sources in the UTM zone nearest to the area's centre, if they lie in several."""
    names = {crs: crs.proj.utm_zone for crs in set(map(crs_of, sources))}
    meridians = {crs: 6 * int(name[:-1]) - 183 for crs, name in names.items() if name}
    if len(set(meridians.values())) < 2:
        return sources
    centre = (area[0] + area[2]) / 2
    nearest = min(sorted(meridians.values()), key=lambda m: abs((m - centre + 180) % 360 - 180))
    return [source for source in sources if meridians.get(crs_of(source)) == nearest]


def _commonest(sources: Sequence[GeoBox]) -> GeoBox:
    """A source in the commonest CRS, chosen by content so that the scenes' order is immaterial."""
    votes = Counter(str(source.crs) for source in sources)
    return min(
        sources,
        key=lambda s: (-votes[str(s.crs)], str(s.crs), abs(s.affine.determinant), s.affine[:6]),
    )


def _pixels(own: GeoBox, crs: Any, resolution: float | None) -> GeoBox:
    """A grid with the wanted pixel size and alignment, of no particular extent."""
    target = crs_of(own) if crs is None else parse_crs(crs)
    if resolution is not None and not 1e-9 < resolution < 1e9:
        raise InputError(f"resolution is {resolution!r}. Give a size above 0, in the CRS's units.")
    if target == own.crs and own.axis_aligned:
        if resolution is None or np.allclose(np.abs([own.affine.a, own.affine.e]), resolution):
            return own
        corner = own.boundingbox.left, own.boundingbox.top
    else:
        corner = 0.0, 0.0
    size = resolution or nominal_pixel_size_m(own) / metres_per_unit(target)
    if target.geographic and size > 5:
        raise InputError(
            f"resolution = {size:g} is in degrees, the units of this CRS. "
            "Give degrees (30 m is about 0.00027), or name a projected `crs`."
        )
    return GeoBox((1, 1), Affine(size, 0, corner[0], 0, -size, corner[1]), target)


def parse_crs(value: Any) -> CRS:
    try:
        crs = shared_crs(value) if isinstance(value, str | int) else CRS(value)
    except (CRSError, ValueError, TypeError):
        crs = None
    if crs is None or not (crs.projected or crs.geographic):
        raise InputError(f'The crs {value!r} is not known. Give a code such as "EPSG:5070".')
    return crs
