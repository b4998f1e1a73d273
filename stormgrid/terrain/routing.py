"""Accumulate a mosaic's amounts down the flow network, one layer at a time.

The first layer, the runoff, says what ground is mapped. Another layer that is unknown on any of
that ground has no sum below it, and leaves the rest as they are.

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
_ROUNDING = 1e-4  # of a cell, or of a catchment
_NEARLY_ALL = np.nextafter(np.float32(1), np.float32(0))


@dataclass(frozen=True)
class Accumulated:
    """Sums over each cell's catchment, kept in a folder."""

    folder: Path
    mapped: np.ndarray  # per layer, all that is known on the source's mapped ground
    landed: np.ndarray  # and the part of it that fell on the network
    incomplete: tuple[int, ...]  # the layers that are unknown on some mapped ground

    @classmethod
    def of(cls, flow: Flow, read: ReadAmounts, n_layers: int, source: GeoBox, folder: Path) -> Self:
        mapped, incomplete = _survey(read, n_layers, source)
        sums = cls(folder, mapped, np.zeros(n_layers), incomplete)
        files = [*map(sums._sum_file, range(n_layers)), *map(sums._share_file, (0, *incomplete))]
        for file in files:
            np.lib.format.open_memmap(file, "w+", np.float32, flow.grid.shape.yx)
        for window in chunk_windows(flow.grid, TILE, TILE):
            sums._move_amounts(flow, read, source, window)
            sums._move_unknown_ground(flow, read, source, window)
        sums._accumulate(flow)
        return sums

    def read(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Each layer's sums, and the share of each catchment where that layer is known."""
        sums = np.empty((len(self.mapped), *shape_of(window)), np.float32)
        for at, layer in enumerate(sums):
            layer[:] = np.load(self._sum_file(at), "r")[window]
        of_first = np.array(np.load(self._share_file(0), "r")[window])
        shares = np.broadcast_to(of_first, sums.shape)  # it takes no memory until they differ
        if self.incomplete:
            shares = shares.copy()
        for at in self.incomplete:
            shares[at] = np.load(self._share_file(at), "r")[window]
        return sums, shares

    def _sum_file(self, layer: int) -> Path:
        return self.folder / f"{layer}.npy"

    def _share_file(self, layer: int) -> Path:
        """It holds each cell's unknown hectares, until they are accumulated."""
        return self.folder / f"{layer}.share.npy"

    def _move_amounts(self, flow: Flow, read: ReadAmounts, source: GeoBox, window: Window) -> None:
        is_land = np.isfinite(flow.drained_ha[window])
        for group in _groups(len(self.mapped)):
            own = partial(_known_amounts, read, group)
            sums, covered = transfer(own, len(group), source, flow.grid, window)
            for at, layer in enumerate(group):
                self.landed[layer] += np.nansum(sums[at], where=is_land)
                np.load(self._sum_file(layer), "r+")[window] = sums[at]
            del sums  # before the next group's are made
        gap_ha = np.where(covered > 1 - _ROUNDING, 0, 1 - covered)
        gap_ha *= pixel_areas_m2(flow.grid, window) / M2_PER_HA
        np.load(self._share_file(0), "r+")[window] = gap_ha

    def _move_unknown_ground(
        self, flow: Flow, read: ReadAmounts, source: GeoBox, window: Window
    ) -> None:
        for group in _groups(len(self.incomplete)):
            layers = self.incomplete[group.start : group.stop]
            own = partial(_unknown_ha, read, layers, source)
            sums = transfer(own, len(layers), source, flow.grid, window)[0]
            for at, layer in enumerate(layers):
                np.load(self._share_file(layer), "r+")[window] = sums[at]
            del sums

    def _accumulate(self, flow: Flow) -> None:
        def upstream(file: Path) -> np.ndarray:
            return flow.upstream_sum(np.load(file)).astype(np.float32)

        for file in map(self._sum_file, range(len(self.mapped))):
            np.save(file, upstream(file))
        gap_ha = upstream(self._share_file(0))
        share = np.clip(1 - gap_ha / flow.drained_ha, 0, _NEARLY_ALL)  # no gap is rounded away
        share[gap_ha == 0] = 1
        np.save(self._share_file(0), share)
        del gap_ha, share
        for layer in self.incomplete:
            unknown_ha = upstream(self._share_file(layer))
            lacks, share = unknown_ha > 0, np.load(self._share_file(0))
            np.load(self._sum_file(layer), "r+")[lacks] = np.nan
            known = share[lacks] - unknown_ha[lacks] / flow.drained_ha[lacks]
            share[lacks] = np.where(known < _ROUNDING, 0, np.minimum(known, _NEARLY_ALL))
            np.save(self._share_file(layer), share)
            del unknown_ha, lacks, share, known


def _groups(n_layers: int) -> list[range]:
    return [range(n_layers)[at : at + LAYERS_AT_ONCE] for at in range(0, n_layers, LAYERS_AT_ONCE)]


def _read_group(read: ReadAmounts, group: range, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Some layers, and where the ground is mapped."""
    amounts = read(window)
    layers = amounts[group.start : group.stop]
    return layers, np.isfinite((amounts[:1] if group.start else layers)[0])


def _survey(read: ReadAmounts, n_layers: int, source: GeoBox) -> tuple[np.ndarray, tuple[int, ...]]:
    """Each layer's total over the mapped ground, and the layers that lack some of that ground."""
    totals, lacks = np.zeros(n_layers), np.zeros(n_layers, bool)
    for window in chunk_windows(source, DEFAULT_CHUNK, DEFAULT_CHUNK):
        for group in _groups(n_layers):
            layers, is_mapped = _read_group(read, group, window)
            is_known = np.isfinite(layers)
            totals[group] += layers.sum(axis=(1, 2), where=is_known & is_mapped)
            lacks[group] |= (is_mapped & ~is_known).any(axis=(1, 2))
    return totals, tuple(np.flatnonzero(lacks).tolist())


def _known_amounts(read: ReadAmounts, group: range, window: Window) -> np.ndarray:
    """Layers that are NaN just where the ground is unmapped.

    An unknown amount on mapped ground adds nothing here, and blanks the sums below it later.
    """
    layers, is_mapped = _read_group(read, group, window)
    return np.where(is_mapped & np.isfinite(layers), layers, np.where(is_mapped, 0.0, np.nan))


def _unknown_ha(
    read: ReadAmounts, layers: tuple[int, ...], source: GeoBox, window: Window
) -> np.ndarray:
    """For each of these layers, the area of the mapped pixels that lack it. The rest are NaN."""
    amounts, unknown_ha = read(window), np.empty((len(layers), *shape_of(window)))
    area_ha = np.where(np.isfinite(amounts[:1][0]), pixel_areas_m2(source, window), np.nan)
    area_ha /= M2_PER_HA
    for own, at in zip(unknown_ha, layers, strict=True):
        own[:] = np.where(np.isfinite(amounts[at : at + 1][0]), np.nan, area_ha)
    return unknown_ha
