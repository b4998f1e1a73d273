"""Totals over each watershed and all that drain into it.

That ground is summed by land use, as if it were one watershed, and gets its interval in the same
way. So errors that the watersheds share add up in full, and only their own errors average out.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from stormgrid.errors import listing, warn
from stormgrid.loads.class_properties import ClassProperties
from stormgrid.loads.intervals import uncertainty
from stormgrid.loads.log_errors import Overlaps
from stormgrid.loads.sums import M2_PER_HA, LoadSums
from stormgrid.loads.units import load_column
from stormgrid.zonal.drainage import OUTLET, Drainage
from stormgrid.zonal.sums import ZonalSums
from stormgrid.zonal.zones import Zones

_LAYERS = ("runoff", "retained", "load")  # all that an interval needs
_PARTS_AT_ONCE = 64


def upstream_columns(
    zones: Zones,
    drainage: Drainage,
    sums: LoadSums,
    properties: ClassProperties,
    own: Mapping[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """Each zone's upstream totals. Like its `own` totals, they count only mapped ground."""
    upstream, names = _upstream_sums(sums, drainage), np.array(zones.names, object)
    area_ha = drainage.accumulate(own["area_ha"])
    mapped_ha = upstream.mapped_m2[:-1] / M2_PER_HA
    is_flagged = drainage.accumulate(own["low_coverage"]) > 0
    columns = {
        "downstream": np.where(
            drainage.drains_to == OUTLET, np.array(None), names[drainage.drains_to]
        ),
        "area_ha_upstream": area_ha,
        "coverage_upstream": np.minimum(mapped_ha / np.where(area_ha > 0, area_ha, 1), 1),
        "low_coverage_upstream": is_flagged,
        "runoff_m3_upstream": upstream.per_zone(upstream.layers["runoff"])[:-1] / 1000,
    }
    overlaps = _upstream_overlaps(zones, drainage, sums, properties)
    for at, pollutant in enumerate(properties.pollutants):
        doubt = uncertainty(upstream, properties, at, overlaps)
        name, (low, high) = f"{load_column(pollutant)}_upstream", doubt.bounds
        columns |= {name: doubt.estimate[:-1], f"{name}_low": low[:-1], f"{name}_high": high[:-1]}
    if len(below_gaps := names[is_flagged & ~own["low_coverage"]]):
        warn(
            f"The upstream totals of {listing(below_gaps, most=5)} are too low, because a "
            "watershed above is partly or wholly unmapped: see `coverage_upstream`."
        )
    return columns


def _upstream_sums(sums: LoadSums, drainage: Drainage) -> LoadSums:
    own = sums.entries.at(sums.zone < sums.n_zones)
    classes, column = np.unique(own.of_class, return_inverse=True)

    def accumulated(values: np.ndarray) -> np.ndarray:
        """Add up (..., entry) values downstream, as (zone, class, ...)."""
        table = np.zeros((sums.n_zones, len(classes), *values.shape[:-1]))
        table[own.zone, column] = values.T
        return drainage.accumulate(table)

    area_m2 = accumulated(own.area_m2)
    zone, at = np.nonzero(area_m2)
    layers = {name: accumulated(own.layers[name])[zone, at].T for name in _LAYERS}
    return LoadSums(
        n_zones=sums.n_zones,
        entries=ZonalSums(zone, classes[at], area_m2[zone, at], layers),
        masked_m2=_with_last_kept(drainage, sums.masked_m2),
        added_from=sums,
    )


def _upstream_overlaps(
    zones: Zones, drainage: Drainage, sums: LoadSums, properties: ClassProperties
) -> Overlaps | None:
    """The share of all the ground upstream that each monitored part covers."""
    if not properties.local_factors:
        return None
    own = Overlaps.of(zones, properties.local_factors, sums.mapped_m2 + sums.masked_m2)
    pixels = np.nan_to_num(zones.areas_in_pixels)[:, None]
    upstream_pixels = np.maximum(drainage.accumulate(pixels), 1e-12)
    blocks = []
    for start in range(0, own.shares.shape[1], _PARTS_AT_ONCE):
        shares = own.shares[:, start : start + _PARTS_AT_ONCE].toarray()
        shares[:-1] = drainage.accumulate(shares[:-1] * pixels) / upstream_pixels
        blocks.append(sparse.csr_array(shares))
    return Overlaps(sparse.hstack(blocks, format="csr"), _with_last_kept(drainage, own.zone_m2))


def _with_last_kept(drainage: Drainage, values: np.ndarray) -> np.ndarray:
    """Add up values downstream, but keep the last, which is that of all zones together."""
    return np.append(drainage.accumulate(values[:-1]), values[-1])
