"""Totals per zone: a chunk's sums, and the table that they add up to."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from odc.geo.geobox import GeoBox

from stormgrid.errors import listing, warn
from stormgrid.io.grid import Window
from stormgrid.io.ground import pixel_areas_m2
from stormgrid.io.layout import noted
from stormgrid.loads.kernels import zone_sums
from stormgrid.loads.zones import Pieces, Zones

_M2_PER_HA = 10_000
_LOW_COVERAGE = 0.9


class ChunkSums(NamedTuple):
    zones: np.ndarray
    sums: np.ndarray  # as from `zone_sums`


class Totals(NamedTuple):
    table: gpd.GeoDataFrame
    overall: dict[str, float | None]  # the same figures for all the zones together


def sum_chunk(
    grid: GeoBox, window: Window, pieces: Pieces, layers: Mapping[str, np.ndarray]
) -> ChunkSums:
    edges, first_edges = ring_edges(pieces.shapes)
    edges -= [window[1].start, window[0].start] * 2
    arrays = (np.ascontiguousarray(layers[n], np.float32) for n in ("runoff", "impervious", "load"))
    return ChunkSums(
        pieces.indices, zone_sums(edges, first_edges, pixel_areas_m2(grid, window), *arrays)
    )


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


def add_up(
    zones: Zones, chunks: Iterable[ChunkSums], pollutants: Sequence[str], note: str | None = None
) -> Totals:
    """Add the chunks' sums in the order given. A zone with no mapped pixel has no totals."""
    sums = np.zeros((len(zones.names) + 1, 4 + len(pollutants)))
    for chunk in chunks:
        sums[np.append(chunk.zones, -1)] += chunk.sums
    outside_m2 = np.fmax(zones.beyond_grid_m2 - sums[:-1, 0], 0)
    columns = _columns(sums, np.append(outside_m2, outside_m2.sum()), pollutants)
    overall = {name: None if np.isnan(v[-1]) else float(v[-1]) for name, v in columns.items()}
    by_zone = {"watershed": zones.names, **{n: v[:-1] for n, v in columns.items()}, **noted(note)}
    table = gpd.GeoDataFrame(by_zone, geometry=zones.outlines)
    if not table.mapped_ha.any():
        warn("No pixel in the area has both land use and rainfall, so every total is unknown.")
    elif zones.are_cells:
        table = table[table.mapped_ha > 0].reset_index(drop=True)
    elif partial := table.watershed[table.coverage < _LOW_COVERAGE].tolist():
        warn(
            f"Under {_LOW_COVERAGE:.0%} of the ground is mapped in {listing(partial, most=5)}. "
            "Totals count only the mapped part: see `coverage`."
        )
    return Totals(table, overall)


def _columns(
    sums: np.ndarray, outside_m2: np.ndarray, pollutants: Sequence[str]
) -> dict[str, np.ndarray]:
    on_grid_m2, mapped_m2 = sums[:, 0], sums[:, 1]
    area_m2 = on_grid_m2 + outside_m2
    known = (mapped_m2 > 0)[:, None] & np.isfinite(sums[:, 2:])
    runoff, impervious, *loads = np.where(known, sums[:, 2:], np.nan).T
    return {
        "area_ha": area_m2 / _M2_PER_HA,
        "coverage": np.minimum(mapped_m2 / np.where(area_m2 > 0, area_m2, 1), 1),
        "impervious": impervious / np.where(mapped_m2 > 0, mapped_m2, 1),
        "runoff_m3": runoff / 1000,
        **{f"{name}_kg": load / _M2_PER_HA for name, load in zip(pollutants, loads, strict=True)},
        "mapped_ha": mapped_m2 / _M2_PER_HA,
        "masked_ha": np.maximum(on_grid_m2 - mapped_m2, 0) / _M2_PER_HA,
        "outside_ha": outside_m2 / _M2_PER_HA,
    }
