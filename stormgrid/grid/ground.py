"""True areas on the ellipsoid. Map areas can be far off: by 50 % in Web Mercator at 35 degrees."""

import numpy as np
import shapely
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.grid.coordinates import (
    apply,
    centre_lon_lat,
    crs_of,
    nominal_pixel_size_m,
    transformer,
)
from stormgrid.grid.lattice import interpolated
from stormgrid.grid.shapes import densified
from stormgrid.grid.windows import Window

_SHORTEST_STEP_M = 10.0  # differences over less than this lose digits


def pixel_areas_m2(grid: GeoBox, window: Window) -> np.ndarray:
    crs = crs_of(grid)
    geodetic = CRS(crs.proj.geodetic_crs)
    ellipsoid, to_angles = crs.proj.get_geod(), transformer(crs, geodetic)
    assert ellipsoid is not None  # every geographic or projected CRS has one
    radians = geodetic.proj.axis_info[0].unit_conversion_factor
    step = max(0.25, _SHORTEST_STEP_M / nominal_pixel_size_m(grid))

    def in_space(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        angles = to_angles.transform(*apply(grid.affine, columns, rows))
        longitude, latitude = np.multiply(angles, radians)
        normal = ellipsoid.a / np.sqrt(1 - ellipsoid.es * np.sin(latitude) ** 2)
        ring = normal * np.cos(latitude)
        z = normal * (1 - ellipsoid.es) * np.sin(latitude)
        return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), z], axis=-1)

    def area(columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray]:
        across = in_space(columns + step, rows) - in_space(columns - step, rows)
        down = in_space(columns, rows + step) - in_space(columns, rows - step)
        return (np.linalg.norm(np.cross(across, down), axis=-1) / (2 * step) ** 2,)

    return interpolated(area, grid, window)[0]


def shape_areas_m2(shapes: np.ndarray, crs: CRS, near: GeoBox) -> np.ndarray:
    """The shapes' areas, measured on an equal-area map that is centred on a grid."""
    longitude, latitude = centre_lon_lat(near)
    equal_area = CRS(f"+proj=laea +lon_0={longitude:.1f} +lat_0={latitude:.1f} +datum=WGS84")
    move = transformer(crs, equal_area).transform
    return shapely.area(shapely.transform(densified(shapes, crs), move, interleaved=False))
