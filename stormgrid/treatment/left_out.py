"""The ground that a plan may not treat: what is treated already, and what another watershed has."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from stormgrid.errors import listing
from stormgrid.grid.windows import Arrays
from stormgrid.landuse.legend import Label
from stormgrid.loads.sums import M2_PER_HA, RAW_LOAD, sum_mapped
from stormgrid.loads.totals import Totals
from stormgrid.loads.units import load_column
from stormgrid.treatment.ground import PER_PART, Ground, positions
from stormgrid.treatment.scenarios import UNTREATED, paved_part
from stormgrid.zonal.sums import ALL_ZONES, ZonalStats, ZonalSums
from stormgrid.zonal.zones import Zones

_NESTED = 0.99  # of a watershed's ground, inside others
_SLIVERS = 0.001  # of all the mapped ground


class LeftOut(NamedTuple):
    """Sums by zone and class, with the layers `ground`, `impervious` and `load`."""

    shared: ZonalSums  # ground that counts as part of another watershed
    treated: ZonalSums  # of the rest; its load is what remains after treatment
    # All the ground, where a scenario rebuilds parts of pixels, which the totals count whole.
    by_exact_class: ZonalSums | None = None
    free: Ground | None = None  # what is not left out, if any land is treated or rebuilt

    @classmethod
    def merged(
        cls, shared: Iterable[ZonalSums | None], treated: Iterable[ZonalSums | None], n_loads: int
    ) -> Self:
        shapes: dict[str, tuple[int, ...]] = {"ground": (), "impervious": (), "load": (n_loads,)}
        return cls(
            ZonalSums.merged(shared).or_empty(shapes), ZonalSums.merged(treated).or_empty(shapes)
        )


def ranks_by_size(zones: Zones) -> np.ndarray:
    """Rank the zones for ground that they share. The widest is first, so it keeps any inside it."""
    sizes = np.nan_to_num(zones.boxes[:, 2:] - zones.boxes[:, :2]).prod(axis=1)
    return np.argsort(np.argsort(-sizes.astype(np.float32), kind="stable")).astype(np.int32)


def sum_left_out(
    stats: ZonalStats, classes: np.ndarray, nodata_index: int, arrays: Arrays, is_whole: bool
) -> ZonalSums:
    """Sum the whole of the zones' ground, or else the part of it that is treated."""
    shares, load = np.ones(classes.shape, np.float32), arrays["load"]
    if not is_whole:
        shares, load = 1 - arrays[UNTREATED], load - arrays[UNTREATED] * arrays[RAW_LOAD]
    layers = {
        "runoff": arrays["runoff"],
        "ground": shares,
        "impervious": paved_part(shares, arrays["impervious"]),
        "load": load,
    }
    sums = sum_mapped(stats, classes, nodata_index, layers)
    return sums.at((sums.of_class != nodata_index) & (sums.layers["ground"] > 0))


def treatable_sources(
    totals: Totals, left_out: LeftOut, treatable_share: float
) -> tuple[pd.DataFrame, list[str]]:
    """The part of each source that a plan may treat, and sentences on ground that is shared.

    The rows are those of `Totals.sources`, but labels that share a row of the table are one source,
    as they are to a scenario. `of_class` is the first of them. `treatable` is the part's share of
    the impervious surface.
    """
    first = _first_of_row(totals)
    entries = left_out.by_exact_class or totals.sums.entries
    labels = _labels_of_rows(totals.properties.labels, first, np.unique(entries.of_class))
    entries, *parts = (
        ZonalSums.merged([replace(each, of_class=first[each.of_class])])
        for each in (entries, left_out.shared, left_out.treated)
    )
    totals = totals._replace(
        sums=replace(totals.sums, entries=entries),
        properties=replace(totals.properties, labels=labels),
    )
    sources, entries = totals.sources, entries.at(entries.zone != ALL_ZONES)
    shared, treated = (_aligned(part, entries) for part in parts)
    paved_m2 = entries.layers["impervious"]
    own_m2 = _less(paved_m2, shared["impervious"])
    free_m2 = _less(paved_m2, shared["impervious"] + treated["impervious"])
    allowed_m2 = np.minimum(_less(treatable_share * own_m2, treated["impervious"]), free_m2)
    part = allowed_m2 / np.where(free_m2 == 0, 1, free_m2)
    columns = {
        "area_ha": part * _less(entries.area_m2, shared["ground"] + treated["ground"]) / M2_PER_HA,
        "impervious_ha": allowed_m2 / M2_PER_HA,
        "treatable": allowed_m2 / np.where(paved_m2 == 0, 1, paved_m2),
        "untreated_ha": free_m2 / M2_PER_HA,  # impervious
        "of_class": entries.of_class,
        "whole_ha": sources["area_ha"].to_numpy(),
    }
    taken = (shared["load"] + treated["load"]) / M2_PER_HA
    for name, own in zip(map(load_column, totals.properties.pollutants), taken, strict=True):
        columns[name] = part * np.maximum(sources[name].to_numpy() - own, 0)
    return sources.assign(**columns), _on_overlaps(totals, entries.zone, shared["ground"])


def bought_ground(totals: Totals, left_out: LeftOut, bought: ZonalSums) -> Ground:
    """The ground of a plan, all as one zone, with what is removed as its load.

    `bought` has the area that is drained of each source, and the layer `rate` of removal.
    """
    free, first = left_out.free or Ground.of(totals), _first_of_row(totals)

    def source_of(sums: ZonalSums) -> np.ndarray:
        return positions(bought, sums.zone, first[sums.of_class % PER_PART])

    at = source_of(free.entries)
    free_m2 = np.bincount(at[at >= 0], free.entries.area_m2[at >= 0], len(bought.zone))
    shares = np.append(bought.area_m2 / np.where(free_m2 > 0, free_m2, np.inf), 0)
    rates = bought.layers["rate"] / bought.area_m2

    def share_of(sums: ZonalSums) -> ZonalSums:
        sums = sums.at(shares[source_of(sums)] > 0)
        own = shares[source_of(sums)]
        layers = {name: own * values for name, values in sums.layers.items()}
        layers["load"] *= rates[source_of(sums)]
        zone = np.full_like(sums.zone, ALL_ZONES)
        return ZonalSums.merged([ZonalSums(zone, sums.of_class, own * sums.area_m2, layers)])

    return Ground(*map(share_of, free))


def _first_of_row(totals: Totals) -> np.ndarray:
    """For each class, the first one that has the same row of the table."""
    _, first, row = np.unique(totals.properties.names, return_index=True, return_inverse=True)
    return np.asarray(first[row])


def _labels_of_rows(
    labels: Sequence[Label], first: np.ndarray, present: np.ndarray
) -> tuple[Label, ...]:
    """The labels, where the first class of each row has all of those that are present."""
    joined = list(labels)
    for at in np.unique(first[present]):
        own = [labels[each] for each in present[first[present] == at]]
        joined[at] = own[0] if len(own) == 1 else ", ".join(map(str, own))
    return tuple(joined)


def _aligned(part: ZonalSums, entries: ZonalSums) -> Arrays:
    """The part's layers at these entries, with zero where it has none."""
    at = positions(part, entries.zone, entries.of_class)
    room = {name: np.zeros((*own.shape[:-1], 1)) for name, own in part.layers.items()}
    return {name: np.append(own, room[name], -1)[..., at] for name, own in part.layers.items()}


def _less(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Subtract, leaving no sliver to plan for where the part is the whole."""
    return np.where(whole - part <= 1e-6 * whole, 0, whole - part)


def _on_overlaps(totals: Totals, zone: np.ndarray, shared_m2: np.ndarray) -> list[str]:
    mapped_m2, cautions = totals.sums.mapped_m2, []
    by_zone = np.bincount(zone, shared_m2, len(mapped_m2) - 1)
    is_nested = by_zone > _NESTED * mapped_m2[:-1]
    if is_nested.any():
        names = listing((totals.zones.names[at] for at in np.flatnonzero(is_nested)), most=5)
        cautions.append(
            f"The watersheds {names} lie inside others, so the plan treats their land only as part "
            "of those. To plan for them by name, cut each watershed down to its own ground."
        )
    if (twice_m2 := by_zone[~is_nested].sum()) > _SLIVERS * mapped_m2[-1]:
        cautions.append(
            f"The watersheds overlap on {100 * twice_m2 / mapped_m2[-1]:.1f} % of their ground. "
            "The plan counts that ground once, as part of the widest watershed that has it."
        )
    return cautions
