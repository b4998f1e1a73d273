"""Cut a window along the polygons of a scenario, so that each patch is acted on wholly or not.

Treatment belongs to a piece of ground, and not to a pixel. A pixel that a polygon's edge crosses
is in several patches, and each watershed is summed over its own part of each. The factors of a
monitored catchment belong to its ground in the same way, so its outline cuts patches too.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import shapely

from stormgrid.errors import listing, warn
from stormgrid.grid.ground import pixel_areas_m2
from stormgrid.grid.overlay import common, less, overlapping, polygons_in
from stormgrid.grid.windows import Window, box_of, shape_of
from stormgrid.zonal.kernels import coverage_fraction, ring_edges
from stormgrid.zonal.sums import ALL_ZONES, ZonalStats
from stormgrid.zonal.zones import ChunkZones, Zones

_FEW_PIXELS = 100  # a third of so many lie on the edge


@dataclass(frozen=True)
class GroundPatch:
    """All the ground of a window that lies in just the same areas.

    Its work is done on a sheet of pixels that are taken from the window. Scattered parcels are
    laid one under another there, so that a patch costs no more than its own ground.
    """

    inside: tuple[int, ...]  # the positions of those areas
    polygons: np.ndarray  # in pixel coordinates
    offsets: np.ndarray  # the x and y that move each polygon to its place on the sheet
    rows: np.ndarray  # of each of the sheet's pixels in the window
    columns: np.ndarray
    catchment: int = -1  # the monitored one that it lies in, if any

    @classmethod
    def of(cls, inside: tuple[int, ...], polygons: np.ndarray, window: Window) -> Self:
        corner, size = np.array([window[1].start, window[0].start]), shape_of(window)[::-1]
        bounds = shapely.bounds(polygons).reshape(-1, 2, 2) - corner
        starts = np.floor(bounds[:, 0]).astype(int).clip(0, None)
        stops = np.minimum(np.ceil(bounds[:, 1]).astype(int), size)
        sides = stops - starts
        if sides[:, 0].max() * sides[:, 1].sum() >= (stops.max(0) - starts.min(0)).prod():
            starts, sides = starts.min(0)[None], (stops.max(0) - starts.min(0))[None]  # as they lie
        tops = np.cumsum(sides[:, 1]) - sides[:, 1]
        of_row = np.repeat(np.arange(len(sides)), sides[:, 1])
        rows = (np.arange(len(of_row)) + (starts[:, 1] - tops)[of_row])[:, None]
        columns = np.minimum(starts[of_row, :1] + np.arange(sides[:, 0].max()), size[0] - 1)
        offsets = np.column_stack([np.zeros(len(tops)), tops]) - starts - corner
        offsets = np.broadcast_to(offsets, (len(polygons), 2))
        return cls(inside, polygons, offsets, np.broadcast_to(rows, columns.shape), columns)

    def take(self, values: np.ndarray) -> np.ndarray:
        """The sheet's pixels of an array over the window."""
        return np.ascontiguousarray(values[..., self.rows, self.columns])

    def edges_on_sheet(self, shapes: np.ndarray, within: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return what `ring_edges` does, for shapes that each lie within one of its polygons."""
        edges, first_edges = ring_edges(shapes)
        edges += np.repeat(np.tile(self.offsets[within], 2), np.diff(first_edges), axis=0)
        return edges, first_edges

    def fractions(self) -> np.ndarray:
        """How much of each of the sheet's pixels it covers."""
        edges, _ = self.edges_on_sheet(self.polygons, np.arange(len(self.polygons)))
        exact = coverage_fraction(edges, 0, 0, *self.rows.shape)
        return exact.round(6)  # the last digits depend on the window


def cut_into_patches(
    areas: Sequence[shapely.STRtree | None],
    window: Window,
    catchments: shapely.STRtree | None = None,
) -> list[GroundPatch]:
    """Return the patches of all ground in some polygon. No tree has overlaps of its own."""
    box, polygons = box_of(window), np.empty(0, object)
    inside: list[tuple[int, ...]] = []  # each polygon's catchment, and then its areas
    if catchments is not None and len(found := np.sort(catchments.query(box))):
        polygons, owner = polygons_in(
            common(np.full(len(found), box), catchments.geometries[found])
        )
        inside = [(at,) for at in found[owner].tolist()]
    for number, area in enumerate(areas):
        if area is None or not len(near := area.geometries[np.sort(area.query(box))]):
            continue
        new, _ = polygons_in(common(np.full(len(near), box), near))
        old, fresh = pairs = overlapping(polygons, new)
        left, of_left = polygons_in(less(polygons, pairs, new))
        both, of_pair = polygons_in(shapely.intersection(polygons[old], new[fresh]))
        alone, _ = polygons_in(less(new, (fresh, old), polygons))
        polygons = np.concatenate([left, both, alone])
        inside = [
            *(inside[at] for at in of_left),
            *((*inside[at], number) for at in old[of_pair]),
            *[(-1, number)] * len(alone),
        ]
    members = defaultdict(list)
    for at, key in enumerate(inside):
        members[key].append(at)
    return [
        replace(GroundPatch.of(key[1:], polygons[members[key]], window), catchment=key[0])
        for key in sorted(members)
    ]


@dataclass(frozen=True)
class _PartsOfZones(ZonalStats):
    """Sums over polygons that are each part of a zone. Their geometry is worked out already."""

    geometry: tuple[np.ndarray, ...]

    @property
    def _geometry(self) -> tuple[np.ndarray, ...]:
        return self.geometry


def split_stats(stats: ZonalStats, patches: Sequence[GroundPatch]) -> list[ZonalStats]:
    """Split zones into their ground outside every patch, and then that on each patch's sheet."""
    if not patches:
        return [stats]
    zones, (rows, columns) = stats.zones, stats.window
    shapes, owner = polygons_in(np.append(zones.shapes, [] if zones.are_disjoint else zones.union))
    indices = np.append(zones.indices, ALL_ZONES)[owner]
    areas_m2 = pixel_areas_m2(stats.grid, stats.window)

    def over(at: np.ndarray, parts: np.ndarray, *geometry: np.ndarray) -> ZonalStats:
        own = ChunkZones(stats.window, indices[at], parts, zones.are_disjoint)
        return _PartsOfZones(stats.grid, stats.window, own, geometry)

    polygons = np.concatenate([patch.polygons for patch in patches])
    zone, polygon = pairs = overlapping(shapes, polygons)
    outside = less(shapes, pairs, polygons)
    edges, first_edges = ring_edges(outside)
    edges -= [columns.start, rows.start] * 2
    split = [over(np.arange(len(shapes)), outside, edges, first_edges, areas_m2)]
    parts, first = common(shapes[zone], polygons[polygon]), 0
    for patch in patches:
        own = (polygon >= first) & (polygon < first + len(patch.polygons))
        on_sheet = patch.edges_on_sheet(parts[own], polygon[own] - first)
        split.append(over(zone[own], parts[own], *on_sheet, patch.take(areas_m2)))
        first += len(patch.polygons)
    return split


def warn_of_mixed_pixels(zones: Zones) -> None:
    """Warn where totals of a scenario's mosaic are rough, since only a run keeps patches apart."""
    if zones.are_cells:
        return
    pixels = zones.areas_in_pixels
    if len(small := np.flatnonzero((pixels > 0) & (pixels < _FEW_PIXELS))):
        warn(
            f"The watersheds {listing((zones.names[at] for at in small), most=5)} have "
            f"under {_FEW_PIXELS} pixels, which share a scenario's effect with the ground beside "
            "them. For exact totals, apply the scenario in a run with these watersheds."
        )
