"""Accumulate a mosaic's amounts down the flow network, one layer at a time.

Layers are moved to the DEM a few at a time and wait in files, so that memory does not grow with
the number of pollutants.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.grid.ground import pixel_areas_m2
from stormgrid.grid.windows import DEFAULT_CHUNK, Window, chunk_windows, shape_of
from stormgrid.terrain.flow import M2_PER_HA, Flow
from stormgrid.terrain.transfer import ReadAmounts, transfer

TILE = 2 * DEFAULT_CHUNK
LAYERS_AT_ONCE = 6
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
        landed, groups = np.zeros(n_layers), layer_groups(n_layers)
        for window in chunk_windows(grid, TILE, TILE):
            is_land = np.isfinite(flow.drained_ha[window])
            for group in groups:
                own = partial(_layers, read, group)
                sums, covered = transfer(own, len(files[group]), source, grid, window)
                for at in range(len(sums)):
                    landed[group][at] += np.nansum(sums[at], where=is_land)
                    np.load(files[group][at], "r+")[window] = sums[at]
                del sums  # before the next group's are made
            if len(groups) > 1:  # a pixel covers a cell only if it is known in every group
                covered = transfer(partial(_known, read, groups), 1, source, grid, window)[1]
            gap_ha = np.where(covered > 1 - _ROUNDING, 0, 1 - covered)
            gap_ha *= pixel_areas_m2(grid, window) / M2_PER_HA
            np.load(of_gaps, "r+")[window] = gap_ha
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
        layers = np.empty((len(files), *shape_of(window)), np.float32)
        for layer, file in zip(layers, files, strict=True):
            layer[:] = np.load(file, "r")[window]
        return layers[:-1], layers[-1]


def layer_groups(n_layers: int) -> list[slice]:
    return [slice(first, first + LAYERS_AT_ONCE) for first in range(0, n_layers, LAYERS_AT_ONCE)]


def _layers(read: ReadAmounts, group: slice, window: Window) -> np.ndarray:
    return read(window)[group]


def _known(read: ReadAmounts, groups: list[slice], window: Window) -> np.ndarray:
    """One layer, which is NaN wherever any of the amounts is."""
    amounts, is_known = read(window), np.ones(shape_of(window), bool)
    for group in groups:
        is_known &= np.isfinite(amounts[group]).all(axis=0)
    return np.where(is_known, 0.0, np.nan)[None]


def _files(folder: Path, n_layers: int) -> list[Path]:
    return [folder / f"{index}.npy" for index in range(n_layers + 1)]
