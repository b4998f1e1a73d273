"""The ground that a plan may not treat: what is treated already, and what another watershed has."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from stormgrid.errors import listing
from stormgrid.grid.windows import Arrays
from stormgrid.loads.sums import M2_PER_HA, RAW_LOAD, sum_mapped
from stormgrid.loads.totals import Totals
from stormgrid.loads.units import load_column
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

    The rows are those of `Totals.sources`, with `impervious_ha`. `treatable` is that part's share
    of the impervious surface.
    """
    if left_out.by_exact_class:
        totals = totals._replace(sums=replace(totals.sums, entries=left_out.by_exact_class))
    sources, entries = totals.sources, totals.sums.entries
    entries = entries.at(entries.zone != ALL_ZONES)
    shared, treated = (_aligned(part, entries) for part in (left_out.shared, left_out.treated))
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
        "whole_ha": sources["area_ha"].to_numpy(),
    }
    taken = (shared["load"] + treated["load"]) / M2_PER_HA
    for name, own in zip(map(load_column, totals.properties.pollutants), taken, strict=True):
        columns[name] = part * np.maximum(sources[name].to_numpy() - own, 0)
    return sources.assign(**columns), _on_overlaps(totals, entries.zone, shared["ground"])


def _aligned(part: ZonalSums, entries: ZonalSums) -> Arrays:
    """The part's layers at these entries, with zero where it has none."""
    keys = pd.Index((part.zone << 32) + part.of_class)
    at = keys.get_indexer((entries.zone << 32) + entries.of_class)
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
