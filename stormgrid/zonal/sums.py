"""Sums per zone and class: a chunk's, and those of the whole grid."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.grid.ground import pixel_areas_m2
from stormgrid.grid.windows import Window
from stormgrid.zonal.kernels import ring_edges, zone_sums
from stormgrid.zonal.zones import ChunkZones

ALL_ZONES = -1  # the zone that stands for them all, with overlaps counted once
_FIELDS = ("zone", "of_class", "area_m2")


@dataclass(frozen=True)
class ZonalSums:
    """Sums with one entry for each zone and class that meet, so many of both take little room."""

    zone: np.ndarray
    of_class: np.ndarray
    area_m2: np.ndarray
    layers: dict[str, np.ndarray]  # each value times its area in m2, with the entries last

    def at(self, which: np.ndarray) -> "ZonalSums":
        layers = {name: values[..., which] for name, values in self.layers.items()}
        return ZonalSums(self.zone[which], self.of_class[which], self.area_m2[which], layers)

    def or_empty(self, shapes: Mapping[str, tuple[int, ...]]) -> "ZonalSums":
        """The sums, or if there are no entries, empty layers of these shapes ahead of entries."""
        if len(self.zone):
            return self
        return replace(self, layers={name: np.empty((*shape, 0)) for name, shape in shapes.items()})

    def differs_from(self, other: "ZonalSums") -> np.ndarray:
        """Whether each entry's zone has other sums there. Each zone has one entry in both."""
        order = np.argsort(other.zone)
        at = order[np.searchsorted(other.zone, self.zone, sorter=order)]
        differs = np.zeros(len(self.zone), bool)
        for name, own in self.layers.items():
            theirs = other.layers[name][..., at]
            is_same = (own == theirs) | (np.isnan(own) & np.isnan(theirs))
            differs |= ~np.atleast_2d(is_same).all(axis=0)
        return differs

    def updated(self, changed: "ZonalSums | None") -> "ZonalSums":
        """The sums, with the entries of `changed` in place of their own for those zones."""
        if changed is None:
            return self
        return ZonalSums.merged([self.at(~np.isin(self.zone, changed.zone)), changed])

    def to_result(self, name: str) -> dict[str, np.ndarray]:
        """The sums as named arrays, to be part of what a chunk's task returns."""
        own = {f"{name}.{field}": getattr(self, field) for field in _FIELDS}
        return own | {f"{name}.layer.{layer}": sums for layer, sums in self.layers.items()}

    @classmethod
    def from_result(cls, name: str, result: Mapping[str, np.ndarray]) -> "ZonalSums | None":
        if f"{name}.zone" not in result:
            return None
        prefix = f"{name}.layer."
        layers = {k.removeprefix(prefix): v for k, v in result.items() if k.startswith(prefix)}
        zone, of_class, area_m2 = (result[f"{name}.{field}"] for field in _FIELDS)
        return cls(zone, of_class, area_m2, layers)

    @classmethod
    def merged(cls, parts: Iterable["ZonalSums | None"]) -> "ZonalSums":
        """Add up parts that have the same layers, in the order given."""
        given = [part for part in parts if part is not None]
        if not given:
            return cls(np.empty(0, int), np.empty(0, int), np.empty(0), {})
        zone, of_class, area_m2 = (
            np.concatenate([getattr(part, field) for part in given]) for field in _FIELDS
        )
        _, first, entry = np.unique((zone << 32) + of_class, return_index=True, return_inverse=True)
        layers = {
            name: _sum_by(entry, np.concatenate([part.layers[name] for part in given], axis=-1))
            for name in given[0].layers
        }
        return cls(zone[first], of_class[first], _sum_by(entry, area_m2), layers)

    def per_zone(self, values: np.ndarray, n_zones: int) -> np.ndarray:
        """Add up a value of each entry. All the zones together come last; one with none is NaN."""
        zone = self.zone % (n_zones + 1)
        has_entries = np.bincount(zone, minlength=n_zones + 1) > 0
        return np.where(has_entries, _sum_by(zone, values, n_zones + 1), np.nan)


def _sum_by(group: np.ndarray, values: np.ndarray, n_groups: int = 0) -> np.ndarray:
    if values.ndim == 1:
        return np.bincount(group, values, n_groups)
    n_groups = max(n_groups, group.max(initial=-1) + 1)
    sums = np.empty((len(values), n_groups))
    for own, row in zip(sums, values, strict=True):
        own[:] = np.bincount(group, row, n_groups)
    return sums


@dataclass(frozen=True)
class ZonalStats:
    """The zones over one window."""

    grid: GeoBox
    window: Window
    zones: ChunkZones

    @cached_property
    def last_split(self) -> dict[str, Any]:
        """A place to keep the zones as a scenario's polygons last cut them, which is slow."""
        return {}

    @cached_property
    def _shapes(self) -> np.ndarray:
        """The shapes to sum over. Where zones may overlap, their union comes last as one more."""
        shapes = self.zones.shapes
        return shapes if self.zones.are_disjoint else np.append(shapes, self.zones.union)

    @cached_property
    def _geometry(self) -> tuple[np.ndarray, ...]:
        edges, first_edges = ring_edges(self._shapes)
        edges -= [self.window[1].start, self.window[0].start] * 2
        return edges, first_edges, pixel_areas_m2(self.grid, self.window)

    def sum(
        self, classes: np.ndarray, n_classes: int, layers: Mapping[str, np.ndarray] | None = None
    ) -> ZonalSums:
        """Sum (y, x) and (plane, y, x) layers by zone and class. A NaN makes its sum NaN."""
        flat = {name: values for name, values in (layers or {}).items() if values.ndim == 2}
        stacked = {name: values for name, values in (layers or {}).items() if values.ndim == 3}
        rows = zone_sums(
            *self._geometry,
            np.ascontiguousarray(classes, np.uint32),
            n_classes,
            _as_one_stack([values[None] for values in flat.values()], classes.shape),
            _as_one_stack(list(stacked.values()), classes.shape),
        )
        columns = iter(rows.T[3:])
        sums = {name: next(columns) for name in flat}
        for name, stack in stacked.items():  # which has no planes if there is no pollutant
            sums[name] = np.array([next(columns) for _ in stack]).reshape(len(stack), len(rows))
        zone = np.append(self.zones.indices, ALL_ZONES)[rows[:, 0].astype(int)]
        each = ZonalSums(zone, rows[:, 1].astype(np.int64), rows[:, 2], sums)
        return _with_all_zones(each) if self.zones.are_disjoint else each


def _as_one_stack(stacks: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Join stacks as float32. A single one, such as fifty pollutants' loads, is not copied."""
    if not stacks:
        return np.empty((0, *shape), np.float32)
    joined = stacks[0] if len(stacks) == 1 else np.concatenate(stacks)
    return np.ascontiguousarray(joined, np.float32)


def _with_all_zones(each: ZonalSums) -> ZonalSums:
    as_one = ZonalSums(np.full_like(each.zone, ALL_ZONES), each.of_class, each.area_m2, each.layers)
    return ZonalSums.merged([each, ZonalSums.merged([as_one])])
