"""What a change of land use, or a practice, would do to the loads."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, Self

import numpy as np
import shapely
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, listing
from stormgrid.grid.coordinates import describe_extent
from stormgrid.grid.shapes import shapes_to_pixels
from stormgrid.grid.windows import Arrays, Window, box_of, crop, shape_of, whole
from stormgrid.io.names import normalise_name
from stormgrid.io.vectors import describe_place, read_vector
from stormgrid.jit import take
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.levels import pollutant_index
from stormgrid.loads.model import LoadModel
from stormgrid.loads.runoff import SiteInputs
from stormgrid.treatment.patches import GroundPatch, cut_into_patches
from stormgrid.treatment.practices import load_practices

# The arrays that a scenario gives, besides the load model's layers.
UNTREATED = "scenario.untreated"  # the share of the ground that no practice treats
RAW_LOAD = "scenario.raw_load"  # the load before any practice
COST = "scenario.cost"  # what is spent, per hectare of ground
UNCREDITED = "scenario.uncredited."  # then `Treatment.gaps`: the runoff treated at no known rate


UNCREDITED_POLLUTANTS = "uncredited_pollutants"  # in run.json, and an attribute of the mosaic


@dataclass(frozen=True)
class Selection:
    """The ground to act on: polygons or else everywhere, on these table rows or else on all."""

    parts: shapely.STRtree | None  # in pixel coordinates, with no overlaps
    rows: tuple[int, ...] = ()

    def reaches(self, window: Window) -> bool:
        return self.parts is None or len(self.parts.query(box_of(window))) > 0

    def selects(self, rows: np.ndarray) -> np.ndarray:
        """Whether pixels with these rows of the table are selected, if they lie in its polygons."""
        return np.isin(rows, self.rows) if self.rows else np.ones(rows.shape, bool)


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
    return rates


def built_in_cost_per_ha(practice: str | None) -> float:
    """A practice's published cost; NaN if there is no practice, or it has no such cost."""
    built_in = load_practices(pollutants=())
    return float(built_in.cost_per_ha[built_in.position(practice)]) if practice else np.nan


class LandUseChange(NamedTuple):
    selection: Selection
    new_class: int  # the position in the legend of what the land becomes
    cost_per_ha: float  # of land changed; NaN if unknown


class Treatment(NamedTuple):
    selection: Selection
    treated_share: float
    rates: np.ndarray  # per pollutant, the share removed from the water treated; NaN if unknown
    cost_per_ha: float  # of impervious surface treated; NaN if unknown
    untreated_only: bool = False  # its share is of the ground that no earlier practice treats
    practice: str | None = None  # the built-in one, if it is one

    @property
    def gaps(self) -> str:
        """A digit for each pollutant: 1 if it has no rate. It is empty if it has them all."""
        is_unknown = np.isnan(self.rates)
        return "".join(map(str, is_unknown.astype(int))) if is_unknown.any() else ""


@dataclass(frozen=True)
class Scenario:
    """Changes of land use, then practices that each treat what the earlier ones let through."""

    name: str
    changes: tuple[LandUseChange, ...]
    practices: tuple[Treatment, ...]
    row_of_class: np.ndarray  # in the table that the selections name rows of

    @property
    def _selections(self) -> list[Selection]:
        return [each.selection for each in self.changes] + [p.selection for p in self.practices]

    def reaches(self, window: Window) -> bool:
        return any(selection.reaches(window) for selection in self._selections)

    def uncredited(self, pollutants: Sequence[str]) -> list[str]:
        """The pollutants for which one of its practices has no rate."""
        rates = np.array([each.rates for each in self.practices]).reshape(
            len(self.practices), len(pollutants)
        )
        return [name for name, own in zip(pollutants, rates.T, strict=True) if np.isnan(own).any()]

    def for_pollutants(self, own: Sequence[str], others: Sequence[str]) -> Self:
        """The same scenario for another table, whose pollutants are matched by name."""

        def rates(each: Treatment) -> np.ndarray:
            known = dict(zip(map(normalise_name, own), each.rates, strict=True))
            pairs = zip(others, removal_rates(each.practice, {}, others), strict=True)
            return np.array([known.get(normalise_name(n), rate) for n, rate in pairs], np.float32)

        return replace(self, practices=tuple(p._replace(rates=rates(p)) for p in self.practices))

    def patches(
        self, model: LoadModel, window: Window, arrays: Arrays, site: SiteInputs
    ) -> Iterator[tuple[GroundPatch, Arrays]]:
        """Cut the window into patches, each with its pixels as if they lay wholly in it.

        `arrays` has the model's layers, and the classes under `CLASSES`.
        """
        for patch in cut_into_patches([each.parts for each in self._selections], window):
            cut = partial(crop, held=window, wanted=patch.window)
            own = {name: cut(arrays[name]) for name in (CLASSES, *model.layer_names)}
            n_changes = len(self.changes)
            changes = [self.changes[at] for at in patch.inside if at < n_changes]
            practices = [self.practices[at - n_changes] for at in patch.inside if at >= n_changes]
            rebuilt = self._changed(changes, model, own, site.map_arrays(cut))
            yield patch, self._treated(practices, rebuilt)

    def on_pixels(
        self, model: LoadModel, window: Window, arrays: Arrays, site: SiteInputs
    ) -> Arrays:
        """Each pixel's layers as the mean of its patches, and the class of at least half of it."""
        mean = {name: arrays[name].copy() for name in (CLASSES, *model.layer_names)}
        shares: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(shape_of(window), np.float32))
        for patch, new in self.patches(model, window, arrays, site):
            if not patch.inside:
                continue
            fractions, cut = patch.fractions(), partial(crop, held=window, wanted=patch.window)
            is_whole, is_part = fractions == 1, (fractions > 0) & (fractions < 1)
            for name in model.layer_names:
                own, old = cut(mean[name]), cut(arrays[name])[..., is_part]
                np.copyto(own, new[name], where=is_whole)
                own[..., is_part] += (new[name][..., is_part] - old) * fractions[is_part]
            is_changed = new[CLASSES] != cut(arrays[CLASSES])
            for new_class in np.unique(new[CLASSES][is_changed]).tolist():
                cut(shares[new_class])[...] += fractions * (
                    is_changed & (new[CLASSES] == new_class)
                )
        for new_class in sorted(shares):
            mean[CLASSES][shares[new_class] >= 0.5] = new_class
        return mean

    def _changed(
        self, changes: Sequence[LandUseChange], model: LoadModel, old: Arrays, site: SiteInputs
    ) -> Arrays:
        """Change the land use. Land that has that use already is left as it is, and is free."""
        cost = np.zeros(old[CLASSES].shape, np.float32)
        if not changes:
            return old | {COST: cost}
        new = {name: values.copy() for name, values in old.items()}
        old_rows, is_mapped = take(self.row_of_class, old[CLASSES]), np.isfinite(old["runoff"])
        for selection, new_class, cost_per_ha in changes:
            at = selection.selects(old_rows) & is_mapped
            differs = old_rows[at] != self.row_of_class[new_class]
            new[CLASSES][at] = np.where(differs, new_class, old[CLASSES][at])
            cost[at] += np.where(differs, np.float32(cost_per_ha), 0)
        is_changed, rows = new[CLASSES] != old[CLASSES], model.crosswalk.row_indices
        for new_class in np.unique(new[CLASSES][is_changed]):
            at = is_changed & (new[CLASSES] == new_class)
            there = site.map_arrays(itemgetter(at))
            rebuilt = _rebuilt_as(rows[new_class], model, rows[old[CLASSES][at]], there)
            for name in model.layer_names:
                new[name][..., at] = rebuilt[name]
        return new | {COST: cost}

    def _treated(self, practices: Sequence[Treatment], old: Arrays) -> Arrays:
        """Apply the practices. One that lacks a rate earns no credit for that pollutant."""
        raw, untreated = old["load"], np.ones(old[CLASSES].shape, np.float32)
        new = old | {"load": raw.copy() if practices else raw, RAW_LOAD: raw, UNTREATED: untreated}
        new |= {UNCREDITED + p.gaps: np.zeros_like(untreated) for p in self.practices if p.gaps}
        for each in practices:
            is_selected = each.selection.selects(take(self.row_of_class, old[CLASSES]))
            shares = np.float32(each.treated_share) * is_selected
            newly = shares * untreated
            untreated -= newly
            shares = newly if each.untreated_only else shares
            for load, before, rate in zip(new["load"], raw, np.nan_to_num(each.rates), strict=True):
                load -= (before if each.untreated_only else load) * (shares * rate)
            paved = paved_part(shares, old["impervious"])
            new[COST] += np.where(paved == 0, 0, paved * np.float32(each.cost_per_ha))
            if each.gaps:
                new[UNCREDITED + each.gaps] += shares * old["runoff"]
        return new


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
    return model.of_rows(np.full(old_rows.shape, row, np.uint16), site)


def check_new_rows(scenario: str, rows: Iterable[int], model: LoadModel) -> None:
    """What was measured is of the old land use, so new land use must say how paved it is."""
    table = model.crosswalk.table
    blank = [table.row_name(r) for r in rows if np.isnan(table.impervious[r])]
    if blank and model.runoff.reads_impervious:
        raise InputError(
            f"The scenario {scenario!r} changes land to {listing(blank)}, where the measured "
            f"imperviousness no longer holds, and the table {table.name} gives no `impervious` for "
            'it. Add that column, or set runoff = "table".'
        )
