"""What a change of land use, or a practice, would do to the loads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import shapely
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, listing, warn
from stormgrid.grid.coordinates import describe_extent
from stormgrid.grid.shapes import shapes_to_pixels
from stormgrid.grid.windows import Arrays, Window, box_of, shape_of, whole
from stormgrid.io.vectors import describe_place, read_vector
from stormgrid.jit import take
from stormgrid.loads.levels import pollutant_index
from stormgrid.loads.model import LoadModel
from stormgrid.loads.runoff import SiteInputs
from stormgrid.treatment.practices import load_practices
from stormgrid.zonal.kernels import coverage_fraction, ring_edges

TREATED = "scenario.treated"  # the array of the share of each pixel that a practice treats
COST = "scenario.cost"  # the array of what is spent on each pixel, per hectare of ground


@dataclass(frozen=True)
class Selection:
    """The ground to act on: polygons or else everywhere, on these table rows or else on all."""

    parts: shapely.STRtree | None  # in pixel coordinates, with no overlaps
    rows: tuple[int, ...] = ()

    def reaches(self, window: Window) -> bool:
        return self.parts is None or len(self.parts.query(box_of(window))) > 0

    def fractions(self, window: Window, rows: np.ndarray) -> np.ndarray:
        """How much of each pixel is selected, given its row of the table."""
        if self.parts is None:
            fractions = np.ones(shape_of(window), np.float32)
        else:
            near = np.sort(self.parts.query(box_of(window)))
            edges, _ = ring_edges(self.parts.geometries[near])
            exact = coverage_fraction(edges, window[0].start, window[1].start, *shape_of(window))
            fractions = exact.round(6).astype(np.float32)  # the last digits depend on the window
        if self.rows:
            fractions[~np.isin(rows, self.rows)] = 0
        return fractions


def read_polygons(
    source: Any, layer: str | None, grid: GeoBox, role: str = "scenario layer"
) -> shapely.STRtree:
    frame = read_vector(source, role, layer)
    shapes = shapes_to_pixels(frame.geometry.to_numpy(), CRS(frame.crs), grid)
    is_polygon = shapely.get_dimensions(shapes) == 2
    shapes = shapes[is_polygon & shapely.intersects(shapes, box_of(whole(grid)))]
    if not len(shapes):
        raise InputError(
            f"The {role} {frame.attrs['name']} ({describe_place(frame)}) has no polygon on "
            f"the area ({describe_extent(grid)}). Give outlines, and check their CRS."
        )
    union = shapely.union_all(shapely.make_valid(shapes, method="structure"))
    return shapely.STRtree(shapely.get_parts(union))


def removal_rates(
    practice: str | None, given: Mapping[str, float], pollutants: Sequence[str]
) -> np.ndarray:
    """The share of each pollutant that is removed; NaN where no rate is known."""
    rates = np.full(len(pollutants), np.nan, np.float32)
    if practice:
        built_in = load_practices(pollutants=pollutants)
        at = built_in.position(practice)
        rates[:] = [built_in.removal[name][at] for name in pollutants]
    for name, rate in given.items():
        rates[pollutant_index(pollutants, name)] = rate
    if unknown := [name for name, rate in zip(pollutants, rates, strict=True) if np.isnan(rate)]:
        warn(
            f"{practice or 'A practice'} has no removal rate for {listing(unknown)}, "
            "so what it removes of them is unknown. Give rates under `removal`."
        )
    return rates


def built_in_cost_per_ha(practice: str | None) -> float:
    """A practice's published cost; NaN if there is no practice, or it has no such cost."""
    built_in = load_practices(pollutants=())
    return float(built_in.cost_per_ha[built_in.position(practice)]) if practice else np.nan


class LandUseChange(NamedTuple):
    selection: Selection
    row: int  # of the table, which the land becomes
    cost_per_ha: float  # of land changed; NaN if unknown


class Treatment(NamedTuple):
    selection: Selection
    treated_share: float
    rates: np.ndarray  # per pollutant, the share removed from the water treated
    cost_per_ha: float  # of impervious surface treated; NaN if unknown


@dataclass(frozen=True)
class Scenario:
    """Changes of land use, then practices that each treat what the earlier ones let through."""

    name: str
    changes: tuple[LandUseChange, ...]
    practices: tuple[Treatment, ...]

    def apply(
        self, model: LoadModel, window: Window, classes: np.ndarray, site: SiteInputs, old: Arrays
    ) -> tuple[np.ndarray, Arrays] | None:
        """The new classes and layers, with `TREATED` and `COST`. None if it misses the window."""
        actions: list[LandUseChange | Treatment] = [*self.changes, *self.practices]
        if not any(action.selection.reaches(window) for action in actions):
            return None
        row_of = model.crosswalk.row_indices
        old_rows, is_mapped = take(row_of, classes), np.isfinite(old["runoff"])
        classes, layers = classes.copy(), {name: old[name].copy() for name in model.layer_names}
        treated_shares, cost = np.zeros((2, *classes.shape), np.float32)
        for selection, row, cost_per_ha in self.changes:
            fractions = np.where(is_mapped, selection.fractions(window, old_rows), np.float32(0))
            at = fractions > 0
            new = _rebuilt_as(row, model, old_rows[at], site.map_arrays(itemgetter(at)))
            for name, values in layers.items():
                pairs = zip(_planes(values, 2), _planes(new[name], 1), strict=True)
                for plane, new_values in pairs:
                    plane[at] = _blend(plane[at], new_values, fractions[at])
            is_changed = at & (old_rows != row)
            cost[is_changed] += fractions[is_changed] * cost_per_ha
            classes[fractions >= 0.5] = model.crosswalk.rows.index(row)
        for selection, treated_share, rates, cost_per_ha in self.practices:
            fractions = selection.fractions(window, take(row_of, classes))
            at = fractions > 0
            for plane, rate in zip(layers["load"], treated_share * rates, strict=True):
                load = plane[at]
                treated = np.where(load == 0, load, load * (1 - rate))  # even at an unknown rate
                plane[at] = _blend(load, treated, fractions[at])
            shares = fractions[at] * treated_share
            treated_shares[at] += (1 - treated_shares[at]) * shares
            paved = paved_part(shares, layers["impervious"][at])
            cost[at] += np.where(paved == 0, 0, paved * cost_per_ha)
        return classes, layers | {TREATED: treated_shares, COST: cost}


def paved_part(shares: np.ndarray, impervious: np.ndarray) -> np.ndarray:
    """The impervious surface in a share of each pixel. No share holds none, however paved."""
    return np.where(shares == 0, shares, shares * impervious)


def _rebuilt_as(row: int, model: LoadModel, old_rows: np.ndarray, site: SiteInputs) -> Arrays:
    """The layers of some pixels, once they have this land use.

    What was measured is of the old land use, so the table's imperviousness takes its place. But
    building on land never leaves less of it paved than was measured.
    """
    table = model.crosswalk.table
    if site.impervious is not None:
        usual, before = table.impervious[row], model.runoff.impervious(old_rows, site)
        sheds_as_much = table.runoff_coefficient[row] >= table.runoff_coefficient[old_rows]
        is_built_on = sheds_as_much & (usual > 0)
        site = site._replace(impervious=np.where(is_built_on, np.fmax(before, usual), usual))
        if model.estimate:  # the table's own runoff holds, unless the ground was more paved
            kept = np.where(is_built_on & (before > usual), before, np.float32(np.nan))
            site = site._replace(impervious=kept)
    return model.of_rows(np.full(old_rows.shape, row, np.uint16), model.as_rebuilt(site))


def _planes(values: np.ndarray, ndim: int) -> np.ndarray:
    """A layer as a stack, so that one plane is worked on at a time and memory stays small."""
    return values[None] if values.ndim == ndim else values


def _blend(old: np.ndarray, new: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    return np.where(fractions == 1, new, old + (new - old) * fractions)
