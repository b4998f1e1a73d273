"""The flow network on a grid, and sums over each cell's catchment."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError
from stormgrid.grid.coordinates import centre_lon_lat, crs_of
from stormgrid.grid.ground import pixel_areas_m2
from stormgrid.grid.windows import DEFAULT_CHUNK, chunk_windows, subgrid

if TYPE_CHECKING:
    from pyflwdir import FlwdirRaster

OUTLET, NO_CELL = 0, 247  # pyflwdir's additions to ESRI's D8 codes
M2_PER_HA = 1e4


@dataclass(frozen=True)
class Flow:
    grid: GeoBox
    network: "FlwdirRaster"
    drained_ha: np.ndarray  # includes the cell itself; NaN at sea and in gaps
    is_cut_off: np.ndarray  # the cell's catchment may run off the DEM

    @classmethod
    def of(cls, d8: np.ndarray, grid: GeoBox, is_open: np.ndarray) -> Self:
        """`is_open` marks the cells that unseen ground may drain into."""
        import pyflwdir  # slow to import, and only a run with terrain needs it

        try:
            network = pyflwdir.from_array(
                d8, "d8", False, transform=grid.affine, latlon=crs_of(grid).geographic, cache=False
            )
        except ValueError:  # it found no outlet at all
            raise _loop(d8 != NO_CELL, grid) from None
        is_stranded = d8 != NO_CELL
        is_stranded.reshape(-1)[network.idxs_seq] = False
        if is_stranded.any():
            raise _loop(is_stranded, grid)
        drained_ha = network.accuflux(cell_areas_ha(grid)).astype(np.float32)
        drained_ha[d8 == NO_CELL] = np.nan
        return cls(grid, network, drained_ha, network.accuflux(is_open & (d8 != NO_CELL)))

    @property
    def is_land(self) -> np.ndarray:
        return np.isfinite(self.drained_ha)

    def upstream_sum(self, local: np.ndarray) -> np.ndarray:
        """Over the cells of each catchment that have a value. NaN if none has."""
        is_known = np.isfinite(local) & self.is_land
        known = np.zeros(local.shape)  # float32 would lose a cell's share of a large river
        np.copyto(known, local, where=is_known)
        total = self.network.accuflux(known)
        total[~self.network.accuflux(is_known)] = np.nan
        return total


def cell_areas_ha(grid: GeoBox) -> np.ndarray:
    areas = np.empty(grid.shape.yx)
    for window in chunk_windows(grid, DEFAULT_CHUNK, DEFAULT_CHUNK):
        areas[window] = pixel_areas_m2(grid, window) / M2_PER_HA
    return areas


def _loop(is_stranded: np.ndarray, grid: GeoBox) -> InputError:
    row, column = divmod(int(is_stranded.argmax()), grid.width)
    cell = subgrid(grid, (slice(row, row + 1), slice(column, column + 1)))
    longitude, latitude = centre_lon_lat(cell)
    return InputError(
        f"The flow directions lead {np.count_nonzero(is_stranded):,} cells into a loop, such as "
        f"the one at longitude {longitude:.4f}, latitude {latitude:.4f}. Directions cannot be "
        "resampled or reprojected. Give the original raster, or a `dem` in its place."
    )
