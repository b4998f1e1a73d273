"""Sums per zone and class: a chunk's, and those of the whole grid."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from odc.geo.geobox import GeoBox

from stormgrid.grid.ground import pixel_areas_m2
from stormgrid.grid.windows import Window, shape_of
from stormgrid.zonal.kernels import zone_sums
from stormgrid.zonal.zones import ChunkZones

DEPTHS = ("runoff", "retained", "impervious", "percolation")  # the last is left out where unknown
ALL_ZONES = -1  # the zone that stands for them all


@dataclass(frozen=True)
class ZonalStats:
    """The zones over one window."""

    grid: GeoBox
    window: Window
    pieces: ChunkZones

    @cached_property
    def _geometry(self) -> tuple[np.ndarray, ...]:
        edges, first_edges = ring_edges(self.pieces.shapes)
        edges -= [self.window[1].start, self.window[0].start] * 2
        return edges, first_edges, pixel_areas_m2(self.grid, self.window)

    def sum_layers(
        self, classes: np.ndarray, n_classes: int, layers: np.ndarray, more_layers: np.ndarray
    ) -> np.ndarray:
        """Rows as from `zone_sums`, with the zones' own numbers."""
        arrays = (np.ascontiguousarray(array, np.float32) for array in (layers, more_layers))
        rows = zone_sums(
            *self._geometry, np.ascontiguousarray(classes, np.uint32), n_classes, *arrays
        )
        rows[:, 0] = np.append(self.pieces.indices, ALL_ZONES)[rows[:, 0].astype(int)]
        return rows

    def sum_areas(self, classes: np.ndarray, n_classes: int) -> np.ndarray:
        """Rows of zone, class and square metres."""
        nothing = np.empty((0, *classes.shape), np.float32)
        return self.sum_layers(classes, n_classes, nothing, nothing)

    def sum_gap(self, gap: int, n_layers: int) -> np.ndarray:
        """What `sum_loads` gives where nothing is mapped."""
        areas = self.sum_areas(np.full(shape_of(self.window), gap), gap + 1)
        return np.pad(areas, ((0, 0), (0, n_layers)))

    def sum_loads(
        self,
        classes: np.ndarray,
        gap: int,
        layers: Mapping[str, np.ndarray],
        load_per_mm: np.ndarray | None = None,
    ) -> np.ndarray:
        """A pixel is mapped if it has runoff. Any other NaN on it makes that sum NaN.

        Where each load is just runoff times a (class, pollutant) table, passing it saves the work.
        """
        classes = np.where(np.isnan(layers["runoff"]), gap, classes)
        depths = np.stack([layers[name] for name in DEPTHS if name in layers])
        if load_per_mm is None:
            return self.sum_layers(classes, gap + 1, depths, layers["load"])
        rows = self.sum_layers(classes, gap + 1, depths, depths[:0])
        return np.hstack([rows, rows[:, [3]] * load_per_mm[rows[:, 1].astype(int)]])


def ring_edges(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every ring's (x0, y0, x1, y1) edges, and where each shape's begin."""
    members, shape_of_member = shapely.get_parts(shapes, return_index=True)  # of collections
    parts, member_of_part = shapely.get_parts(members, return_index=True)
    rings, part_of_ring = shapely.get_rings(shapely.orient_polygons(parts), return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    joined = ring[:-1] == ring[1:]
    owner = shape_of_member[member_of_part[part_of_ring[ring[:-1][joined]]]]
    edges = np.hstack([points[:-1], points[1:]])[joined]
    return edges, np.searchsorted(owner, np.arange(len(shapes) + 1))


def merged(rows: np.ndarray) -> np.ndarray:
    """One row per zone and class. Rows are added in the order given."""
    keys = (rows[:, 0].astype(np.int64) << 32) + rows[:, 1].astype(np.int64)
    _, first, key = np.unique(keys, return_index=True, return_inverse=True)
    return np.column_stack([rows[first, :2], *(np.bincount(key, column) for column in rows.T[2:])])


@dataclass(frozen=True)
class Sums:
    """One entry per zone and mapped class. Sums per zone end with all the zones together."""

    n_zones: int
    zone: np.ndarray
    of_class: np.ndarray
    area_m2: np.ndarray
    depths: dict[str, np.ndarray]  # each layer times area
    load_kg: np.ndarray  # (pollutant, entry)
    masked_m2: np.ndarray  # per zone

    @classmethod
    def of(cls, chunks: Iterable[np.ndarray], n_zones: int, gap: int, n_pollutants: int) -> "Sums":
        rows = merged(np.concatenate([*chunks] or [np.empty((0, 6 + n_pollutants))]))
        zone = rows[:, 0].astype(int) % (n_zones + 1)
        is_mapped = rows[:, 1] != gap
        masked_m2 = np.bincount(zone[~is_mapped], rows[~is_mapped, 2], n_zones + 1)
        of_class, area_m2, *columns = rows[is_mapped, 1:].T
        depths = dict(zip(DEPTHS, columns[:-n_pollutants], strict=False))
        load_kg = np.array(columns[-n_pollutants:]) / 10_000
        return cls(
            n_zones, zone[is_mapped], of_class.astype(int), area_m2, depths, load_kg, masked_m2
        )

    def per_zone(self, values: np.ndarray) -> np.ndarray:
        """NaN for a zone with no mapped pixel."""
        totals = np.bincount(self.zone, values, self.n_zones + 1)
        return np.where(np.bincount(self.zone, minlength=self.n_zones + 1) > 0, totals, np.nan)
