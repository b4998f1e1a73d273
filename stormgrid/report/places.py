"""Where things are on a page's map: a point for each name, its coordinates, and true north."""

import numpy as np
import shapely
from odc.geo.geobox import GeoBox
from pyproj import Transformer

_NUDGE_DEGREES = 1e-4


def label_points(shapes: np.ndarray) -> np.ndarray:
    """An (x, y) inside each shape, at its centre if that is inside. NaN for an empty shape."""
    points = shapely.centroid(shapes)
    is_outside = ~shapely.intersects(shapes, points)
    points[is_outside] = shapely.point_on_surface(shapes[is_outside])
    return shapely.bounds(points)[:, :2]


class Globe:
    """Between a grid's pixels and longitude and latitude."""

    def __init__(self, grid: GeoBox) -> None:
        self._grid = grid
        self._to_degrees = Transformer.from_crs(str(grid.crs), "EPSG:4326", always_xy=True)

    def _degrees(self, column: float, row: float) -> tuple[float, float]:
        return self._to_degrees.transform(*self._grid.pix2wld(column, row))

    def address(self, column: float, row: float) -> str:
        """Latitude and longitude, as a street map's search box takes them."""
        longitude, latitude = self._degrees(column, row)
        if not np.isfinite([longitude, latitude]).all():
            return ""
        longitude = (longitude + 180) % 360 - 180
        return (
            f"{abs(latitude):.4f}° {'S' if latitude < 0 else 'N'}, "
            f"{abs(longitude):.4f}° {'W' if longitude < 0 else 'E'}"
        )

    def north(self) -> np.ndarray:
        """The columns and rows of a short step to true north, from the grid's centre."""
        longitude, latitude = self._degrees(self._grid.width / 2, self._grid.height / 2)
        start, end = (
            self._grid.wld2pix(*self._to_degrees.transform(longitude, at, direction="INVERSE"))
            for at in (latitude, latitude + _NUDGE_DEGREES)
        )
        return np.subtract(end, start)
