"""Roads to burn in, for the pavement that trees hide."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError
from stormgrid.io.vectors import find_column, read_vector
from stormgrid.landuse.features.ancillary import Ancillary, open_ancillary

WIDEST_M = 200


def open_roads(source: Any, layer: str | None, width_m: float | str, grid: GeoBox) -> Ancillary:
    """Roads as surfaces. Lines get the width, or its column's; polygons count as they are."""
    frame = read_vector(source, "road layer", layer)
    given = find_column(frame, width_m, "road layer") if isinstance(width_m, str) else width_m
    given = pd.Series(given, frame.index)
    widths = pd.to_numeric(given, errors="coerce").to_numpy(float)
    is_line = shapely.get_dimensions(frame.geometry.to_numpy()) == 1
    if (wrong := is_line & ~((widths > 0) & (widths <= WIDEST_M))).any():
        first = int(wrong.argmax())
        raise InputError(
            f"With road_width_m = {width_m!r}, road {first + 1} of {frame.attrs['name']} has the "
            f"width {given[first]}. Give each a width above 0 and up to {WIDEST_M} metres."
        )
    in_metres = frame.to_crs(frame.estimate_utm_crs())
    surfaces = in_metres.buffer(np.where(is_line, widths / 2, 0), 4)
    return open_ancillary("roads", in_metres.set_geometry(surfaces), grid)
