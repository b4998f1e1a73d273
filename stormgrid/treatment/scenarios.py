"""What a change of land use, or a practice, would do to the loads."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from operator import itemgetter
from typing import Any, NamedTuple, Self

import numpy as np
import shapely
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, listing
from stormgrid.grid.coordinates import describe_extent
from stormgrid.grid.shapes import shapes_to_pixels
from stormgrid.grid.windows import Arrays, Window, box_of, whole
from stormgrid.io.names import normalise_name
from stormgrid.io.vectors import describe_place, read_vector
from stormgrid.jit import take
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.levels import pollutant_index
from stormgrid.loads.model import FACTORS, LoadModel
from stormgrid.loads.runoff import SiteInputs
from stormgrid.loads.sums import RAW_LOAD
from stormgrid.treatment.patches import GroundPatch, cut_into_patches, split_stats
from stormgrid.treatment.practices import LEAST_PAVED, load_practices
from stormgrid.zonal.sums import ZonalStats

# The arrays that a scenario gives, besides the load model's layers.
UNTREATED = "scenario.untreated"  # the share of the ground that no practice treats
COST = "scenario.cost"  # what is spent, per hectare of ground
SPARE_PAVING = "scenario.spare_paving"  # the paving that is priced, less the least that may be
UNCREDITED = "scenario.uncredited."  # then `Treatment.gaps`: the runoff treated at no known rate


_ROUNDING = 5e-6  # of the sum of a few fractions of a pixel
UNCREDITED_POLLUTANTS = "uncredited_pollutants"  # in run.json, and an attribute of the mosaic
UNRATED_PRACTICES = "unrated_practices"  # an attribute: a digest of those that lack a rate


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
    is_proposed: bool = False  # it did not stand when any samples were taken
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
    is_as_sampled: bool = False  # see `as_sampled`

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

    def as_sampled(self) -> Self:
        """The part that stood when samples were taken: built practices, on land that it leaves.

        The map shows the land that was sampled, so a change of land use is still to come.
        """
        built = tuple(each for each in self.practices if not each.is_proposed)
        return replace(self, practices=built, is_as_sampled=True)

    def for_pollutants(self, own: Sequence[str], others: Sequence[str]) -> Self:
        """The same scenario for another table, whose pollutants are matched by name."""

        def rates(each: Treatment) -> np.ndarray:
            known = dict(zip(map(normalise_name, own), each.rates, strict=True))
            pairs = zip(others, removal_rates(each.practice, {}, others), strict=True)
            return np.array([known.get(normalise_name(n), rate) for n, rate in pairs], np.float32)

        return replace(self, practices=tuple(p._replace(rates=rates(p)) for p in self.practices))

    def patches(self, model: LoadModel, window: Window) -> list[GroundPatch]:
        return cut_into_patches([each.parts for each in self._selections], window, model.catchments)

    def split(
        self, model: LoadModel, stats: ZonalStats
    ) -> Iterator[tuple[GroundPatch | None, ZonalStats]]:
        """The zones' ground outside every polygon, and then each patch with that inside it."""
        key = id(model.catchments), *(id(each.parts) for each in self._selections)
        if stats.last_split.get("key") != key:  # several steps ask for it in turn
            patches = self.patches(model, stats.window)
            stats.last_split.update(key=key, pairs=([None, *patches], split_stats(stats, patches)))
        return zip(*stats.last_split["pairs"], strict=True)

    def apply(
        self, model: LoadModel, patch: GroundPatch | None, arrays: Arrays, site: SiteInputs
    ) -> Arrays:
        """Return the pixels of a patch's sheet as if they lay wholly in it.

        `arrays` has the model's layers and the classes over the window. With no patch, the whole
        window is returned as it would be outside every polygon.
        """
        names = CLASSES, *model.layer_names
        own = {name: arrays[name] for name in (*names, FACTORS) if name in arrays}
        if patch:
            own, site = {n: patch.take(v) for n, v in own.items()}, site.map_arrays(patch.take)
        own = model.in_catchment(patch.catchment if patch else -1, own, site)
        own, inside = {name: own[name] for name in names}, patch.inside if patch else ()
        acts = [each.parts is None or at in inside for at, each in enumerate(self._selections)]
        changes = list(compress(self.changes, acts))
        practices = list(compress(self.practices, acts[len(self.changes) :]))
        new = self._changed(changes, model, own, site)
        if not self.is_as_sampled:
            return self._treated(practices, new, np.True_)
        return self._treated(practices, new | own, new[CLASSES] == own[CLASSES])

    def on_pixels(
        self, model: LoadModel, patches: Sequence[GroundPatch], arrays: Arrays, site: SiteInputs
    ) -> Arrays:
        """Each pixel's layers as the mean of its parts, and any new class of half of it or more."""
        outside, width = self.apply(model, None, arrays, site), arrays[CLASSES].shape[1]
        mean = {name: outside[name].copy() for name in (CLASSES, *model.layer_names)}
        edge_parts = []
        for patch in patches:
            new, fractions = self.apply(model, patch, arrays, site), patch.fractions()
            is_whole, is_part = fractions == 1, (fractions > 0) & (fractions < 1)
            for name, values in mean.items():
                values[..., patch.rows[is_whole], patch.columns[is_whole]] = new[name][
                    ..., is_whole
                ]
            place = {"pixel": patch.rows * width + patch.columns, "fraction": fractions}
            edge_parts.append(
                {n: v[..., is_part] for n, v in (place | {n: new[n] for n in mean}).items()}
            )
        if edge_parts:
            parts = {n: np.concatenate([p[n] for p in edge_parts], axis=-1) for n in edge_parts[0]}
            _mix_parts(mean, parts, arrays[CLASSES].ravel())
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

    def _treated(self, practices: Sequence[Treatment], old: Arrays, where: Any) -> Arrays:
        """Apply the practices. One that lacks a rate earns no credit for that pollutant."""
        raw, untreated = old["load"], np.ones(old[CLASSES].shape, np.float32)
        new = old | {"load": raw.copy() if practices else raw, RAW_LOAD: raw, UNTREATED: untreated}
        new[SPARE_PAVING] = np.zeros_like(untreated)
        new |= {UNCREDITED + p.gaps: np.zeros_like(untreated) for p in self.practices if p.gaps}
        for each in practices:
            is_selected = each.selection.selects(take(self.row_of_class, old[CLASSES])) & where
            shares = np.float32(each.treated_share) * is_selected
            newly = shares * untreated
            untreated -= newly
            shares = newly if each.untreated_only else shares
            for load, before, rate in zip(new["load"], raw, np.nan_to_num(each.rates), strict=True):
                load -= (before if each.untreated_only else load) * (shares * rate)
            paved = paved_part(shares, old["impervious"])
            new[COST] += np.where(paved == 0, 0, paved * np.float32(each.cost_per_ha))
            if each.cost_per_ha != 0:
                new[SPARE_PAVING] += paved - np.float32(LEAST_PAVED) * shares
            if each.gaps:
                new[UNCREDITED + each.gaps] += shares * old["runoff"]
        return new


def paved_part(shares: np.ndarray, impervious: np.ndarray) -> np.ndarray:
    """The impervious surface in a share of each pixel. No share holds none, however paved."""
    return np.where(shares == 0, shares, shares * impervious)


def _mix_parts(mean: Arrays, parts: Arrays, old_classes: np.ndarray) -> None:
    """Mix in the parts of the pixels that edges cross. The rest of each is as `mean` has it."""
    pixels, of_pixel = np.unique(parts["pixel"], return_inverse=True)
    rest = 1 - np.bincount(of_pixel, parts["fraction"])
    has_rest = rest > _ROUNDING
    of_pixel = np.append(of_pixel, np.flatnonzero(has_rest))
    weights = np.append(parts["fraction"], rest[has_rest])
    weights = weights / np.bincount(of_pixel, weights)[of_pixel]
    for name, values in mean.items():
        flat = values.reshape(-1, old_classes.size)
        each = np.hstack([np.atleast_2d(parts[name]), flat[:, pixels[has_rest]]])
        if name != CLASSES:
            for plane, own in zip(flat, each, strict=True):
                plane[pixels] = np.bincount(of_pixel, own * weights)
            continue
        flat[0, pixels] = old = old_classes[pixels]
        for new in np.unique(each[0][each[0] != old[of_pixel]]):
            is_most = np.bincount(of_pixel, weights * (each[0] == new)).round(6) >= 0.5
            flat[0, pixels[is_most & (old != new)]] = new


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
