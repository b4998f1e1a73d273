"""Watersheds delineated from the flow directions, each linked to the one that it drains into."""

from collections import defaultdict

import numpy as np
import rasterio.features
import shapely
import shapely.geometry

from stormgrid.errors import InputError, listing, warn
from stormgrid.grid.coordinates import crs_of, pixel_size_m
from stormgrid.grid.packed_outlines import Outlines
from stormgrid.terrain.flow import Flow
from stormgrid.terrain.outlets import Outlets
from stormgrid.zonal.zones import Watersheds

SMALL_CATCHMENTS = "small catchments"

_MOST_SUBBASINS = 100_000
_FEWEST_CELLS = 10
_SMALL_SHARE = 0.25  # of `subbasin_ha`


def delineate(flow: Flow, outlets: Outlets | None, subbasin_ha: float | None) -> Watersheds:
    """Each cell belongs to the first outlet below it, so the watersheds never overlap.

    With `subbasin_ha`, the outlets' catchments are cut further. With no outlets, all the grid is.
    """
    named = _by_cell(outlets) if outlets else {}
    small = np.array([], np.int64)
    if subbasin_ha is not None:
        cuts = _subbasin_outlets(flow, subbasin_ha)
        if named:
            is_upstream = _label(flow, np.array(list(named))).ravel()[cuts] > 0
            cuts = cuts[is_upstream & ~np.isin(cuts, list(named))]
        else:
            # A coast or the DEM's edge has thousands of these. They share a row, to keep the total.
            is_small = flow.drained_ha.ravel()[cuts] < _SMALL_SHARE * subbasin_ha
            cuts, small = cuts[~is_small], cuts[is_small]
        taken = set(named.values())
        free = (f"subbasin {n}" for n in range(1, len(cuts) + len(taken) + 1))
        named |= zip(cuts.tolist(), (name for name in free if name not in taken), strict=False)

    cells, names = np.array(list(named), np.int64), list(named.values())
    labels = np.minimum(_label(flow, np.append(cells, small)), len(cells) + 1)
    below = flow.network.idxs_ds[cells]
    receiving = np.where(below == cells, 0, labels.ravel()[below])
    downstream = [names[label - 1] if label else None for label in receiving]
    _warn_of_cut_off(flow, cells, names)
    if len(small):
        names, downstream = [*names, SMALL_CATCHMENTS], [*downstream, None]
    shapes = _outlines(labels, len(names), flow)
    return Watersheds(
        names, "The delineated area", Outlines.of(shapes, crs_of(flow.grid)), downstream
    )


def _by_cell(outlets: Outlets) -> dict[int, str]:
    named: dict[int, str] = {}
    pairs = zip(outlets.cells.tolist(), outlets.names, strict=True)
    if shared := [name for cell, name in pairs if named.setdefault(cell, name) != name]:
        warn(
            f"The outlets {listing(shared)} lie on the same cell as an earlier outlet, so they "
            "have no watershed of their own. outlets.csv gives each the whole of that cell's load."
        )
    return named


def _subbasin_outlets(flow: Flow, subbasin_ha: float) -> np.ndarray:
    """The largest first."""
    cell_ha = pixel_size_m(flow.grid) ** 2 / 1e4
    least_ha = cell_ha * max(_FEWEST_CELLS, flow.drained_ha.size / _MOST_SUBBASINS)
    if subbasin_ha < least_ha:
        raise InputError(
            f"subbasin_ha is {subbasin_ha:g}, but a subbasin needs {_FEWEST_CELLS} cells, and "
            f"there can be {_MOST_SUBBASINS:,} at most. Give {1.01 * least_ha:.3g} ha or more."
        )
    largest_ha = float(np.nanmax(flow.drained_ha))
    if _SMALL_SHARE * subbasin_ha > largest_ha:
        raise InputError(
            f"subbasin_ha is {subbasin_ha:,.0f}, but the largest catchment on the terrain is "
            f"{largest_ha:,.0f} ha. Give a smaller size, in hectares."
        )
    _, cells = flow.network.subbasins_area(subbasin_ha, uparea=flow.drained_ha)
    cells = np.unique(cells).astype(np.int64)
    return cells[np.argsort(-flow.drained_ha.ravel()[cells], kind="stable")]


def _label(flow: Flow, cells: np.ndarray) -> np.ndarray:
    """The number, from 1, of the first of these cells that each cell drains to. Else 0."""
    return np.asarray(flow.network.basins(idxs=cells)).astype(np.int32)


def _outlines(labels: np.ndarray, count: int, flow: Flow) -> np.ndarray:
    parts = defaultdict(list)
    # Cells that meet only at a corner become separate parts, since one ring would cross itself.
    for shape, label in rasterio.features.shapes(labels, labels > 0, 4, flow.grid.affine):
        parts[int(label)].append(shapely.geometry.shape(shape))
    return np.array([shapely.MultiPolygon(parts[n]) for n in range(1, count + 1)], object)


def _warn_of_cut_off(flow: Flow, cells: np.ndarray, names: list[str]) -> None:
    if cut_off := [names[at] for at in np.flatnonzero(flow.is_cut_off.ravel()[cells])]:
        warn(
            f"The catchments of {listing(cut_off, 6)} reach the edge of the terrain, so their "
            "areas and upstream loads may be too low. A wider DEM and area would complete them."
        )
