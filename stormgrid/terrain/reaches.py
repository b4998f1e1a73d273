"""The stream network, cut into reaches at its confluences."""

from dataclasses import dataclass

import numpy as np
import shapely
from odc.geo.geobox import GeoBox

from stormgrid.grid.coordinates import apply
from stormgrid.terrain.flow import Flow

_STREAM_HA = 25.0
_OF_LARGEST_CATCHMENT = 0.1
NO_REACH = -1


@dataclass(frozen=True)
class Reaches:
    """Stream reaches in order of drained area, so each comes after the one that it drains into."""

    ends: np.ndarray  # the last cell above the next confluence, as an index into the flat grid
    downstream: np.ndarray  # the index of the next reach, or NO_REACH
    lines: np.ndarray  # drawn downhill, in the grid's CRS


def default_stream_ha(flow: Flow) -> float:
    """The area at which a stream begins. It shrinks so that a small site has streams too."""
    return min(_STREAM_HA, _OF_LARGEST_CATCHMENT * float(np.nanmax(flow.drained_ha)))


def cell_centres(cells: np.ndarray, grid: GeoBox) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.divmod(cells, grid.width)
    return apply(grid.affine, columns + 0.5, rows + 0.5)


def find_reaches(flow: Flow, stream_ha: float) -> Reaches:
    drained_ha = flow.drained_ha.ravel()
    cells = np.flatnonzero(drained_ha >= stream_ha)
    if not len(cells):
        return Reaches(cells, cells, np.array([], object))
    below = np.searchsorted(cells, flow.network.idxs_ds[cells])  # a stream never stops being one
    is_mouth = below == np.arange(len(cells))
    n_inflows = np.bincount(below[~is_mouth], minlength=len(cells))
    is_end = is_mouth | (n_inflows[below] > 1)
    end, steps = _follow_to_ends(below, is_end)

    ends = np.flatnonzero(is_end)
    ends = ends[np.argsort(-drained_ha[cells[ends]], kind="stable")]
    number = np.empty(len(cells), np.int64)
    number[ends] = np.arange(len(ends))
    reach = number[end]

    # A line runs on to the confluence, so that the network joins up. At a mouth it runs on a
    # little within the cell, since a reach of one cell would otherwise have no length.
    x, y = cell_centres(np.append(cells, cells[below[ends]]), flow.grid)
    x[len(cells) :][is_mouth[ends]] += flow.grid.affine.a / 100
    of_reach = np.append(reach, np.arange(len(ends)))
    order = np.lexsort((np.append(-steps, np.ones(len(ends))), of_reach))
    lines = shapely.linestrings(x[order], y[order], indices=of_reach[order])
    downstream = np.where(is_mouth[ends], NO_REACH, reach[below[ends]])
    return Reaches(cells[ends], downstream, np.asarray(lines))


def _follow_to_ends(below: np.ndarray, is_end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first end at or below each cell, and the steps to it. Each pass doubles the stride."""
    target = np.where(is_end, np.arange(len(below)), below)
    steps = (~is_end).astype(np.int64)
    for _ in range(len(below).bit_length()):
        if is_end[target].all():
            break
        steps, target = steps + steps[target], target[target]
    return target, steps
