"""Accumulate a mosaic's amounts down the flow network, one layer at a time.

Layers wait in files, so that memory does not grow with the number of pollutants.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.grid.ground import pixel_areas_m2
from stormgrid.grid.windows import DEFAULT_CHUNK, Window, chunk_windows
from stormgrid.terrain.flow import M2_PER_HA, Flow
from stormgrid.terrain.transfer import ReadAmounts, transfer

_TILE = 2 * DEFAULT_CHUNK
_ROUNDING = 1e-4  # of a cell
_NEARLY_ALL = np.nextafter(np.float32(1), np.float32(0))


@dataclass(frozen=True)
class Accumulated:
    """Sums over each cell's catchment, kept in a folder."""

    folder: Path
    n_layers: int
    landed: np.ndarray  # per layer, all that fell on the network

    @classmethod
    def of(cls, flow: Flow, read: ReadAmounts, n_layers: int, source: GeoBox, folder: Path) -> Self:
        grid = flow.grid
        *files, of_gaps = _files(folder, n_layers)
        for file in (*files, of_gaps):
            np.lib.format.open_memmap(file, "w+", np.float32, grid.shape.yx)
        landed = np.zeros(n_layers)
        for window in chunk_windows(grid, _TILE, _TILE):
            sums, covered = transfer(read, n_layers, source, grid, window)
            landed += np.nansum(sums, (1, 2), where=np.isfinite(flow.drained_ha[window]))
            gap_ha = np.where(covered > 1 - _ROUNDING, 0, 1 - covered)
            gap_ha *= pixel_areas_m2(grid, window) / M2_PER_HA
            for file, layer in zip((*files, of_gaps), (*sums, gap_ha), strict=True):
                np.load(file, "r+")[window] = layer
        for file in files:
            np.save(file, flow.upstream_sum(np.load(file)).astype(np.float32))
        gap_ha = flow.upstream_sum(np.load(of_gaps)).astype(np.float32)
        share = np.clip(1 - gap_ha / flow.drained_ha, 0, _NEARLY_ALL)  # no gap is rounded away
        share[gap_ha == 0] = 1
        np.save(of_gaps, share)
        return cls(folder, n_layers, landed)

    def read(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The sums, and the share of each catchment where every layer is known."""
        files = _files(self.folder, self.n_layers)
        layers = np.stack([np.load(file, "r")[window].copy() for file in files])
        return layers[:-1], layers[-1]


def _files(folder: Path, n_layers: int) -> list[Path]:
    return [folder / f"{index}.npy" for index in range(n_layers + 1)]
