"""The tables of totals: per zone, and per zone and land use."""

from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from stormgrid.errors import listing, warn
from stormgrid.io.zarr.schema import noted
from stormgrid.loads.class_properties import ClassProperties
from stormgrid.loads.intervals import uncertainty
from stormgrid.zonal.sums import Sums
from stormgrid.zonal.zones import Zones

M2_PER_HA = 10_000
LOW_COVERAGE = 0.9
_IMPACTED, _DEGRADED = 0.1, 0.3  # impervious shares (Arnold and Gibbons 1996; Park, section 4.1)
_RELATIVE = ("_rank", "_top_tenth", "low_coverage")  # they mean nothing for all zones together


class Totals(NamedTuple):
    table: gpd.GeoDataFrame
    overall: dict[str, Any]  # the same figures for all the zones together
    sources: pd.DataFrame
    zone_numbers: np.ndarray  # of the table's rows: empty planning cells are left out


def period_column(period: str) -> dict[str, str]:
    return {"period": "per year" if period == "yr" else "per storm"}


def summarise(
    zones: Zones, sums: Sums, profile: ClassProperties, note: str | None = None
) -> Totals:
    """A zone with no mapped pixel has no totals."""
    columns = _columns(zones, sums, profile)
    labels = period_column(profile.period) | noted(note)
    overall = {
        n: None if pd.isna(v[-1]) else np.asarray(v[-1]).item()
        for n, v in columns.items()
        if not n.endswith(_RELATIVE)
    }
    by_zone = {"watershed": zones.names, **{n: v[:-1] for n, v in columns.items()}, **labels}
    table = gpd.GeoDataFrame(by_zone, geometry=zones.outlines)
    if not table.mapped_ha.any():
        warn("No pixel in the area has both land use and rainfall, so every total is unknown.")
    elif zones.are_cells:
        table = table[table.mapped_ha > 0]
    elif partial := table.watershed[table.low_coverage].tolist():
        warn(
            f"Under {LOW_COVERAGE:.0%} of the ground is mapped in {listing(partial, most=5)}. "
            "Totals count only the mapped part: see `coverage`."
        )
    sources = _sources(zones, sums, profile).assign(**labels)
    return Totals(table.reset_index(drop=True), overall | labels, sources, table.index.to_numpy())


def _columns(zones: Zones, sums: Sums, profile: ClassProperties) -> dict[str, np.ndarray]:
    mapped_m2 = np.nan_to_num(sums.per_zone(sums.area_m2))
    outside_m2 = np.fmax(zones.beyond_grid_m2 - (mapped_m2 + sums.masked_m2)[:-1], 0)
    outside_m2 = np.append(outside_m2, outside_m2.sum())
    area_m2 = mapped_m2 + sums.masked_m2 + outside_m2
    coverage = np.minimum(mapped_m2 / np.where(area_m2 > 0, area_m2, 1), 1)
    volumes = {
        f"{name}_m3": sums.per_zone(v) / 1000
        for name, v in sums.depths.items()
        if name != "impervious"
    }
    impervious = sums.per_zone(sums.depths["impervious"]) / np.where(mapped_m2 > 0, mapped_m2, 1)
    grade = np.array(["protected", "impacted", "degraded"], object)[
        (impervious > _IMPACTED - 1e-6) * 1 + (impervious > _DEGRADED + 1e-6)
    ]
    columns = {
        "area_ha": area_m2 / M2_PER_HA,
        "coverage": coverage,
        "impervious": impervious,
        "runoff_m3": volumes.pop("runoff_m3"),
        **{
            f"{p}_kg": sums.per_zone(kg)
            for p, kg in zip(profile.pollutants, sums.load_kg, strict=True)
        },
        "low_coverage": coverage < LOW_COVERAGE,
        "stream_class": np.where(np.isnan(impervious), np.array(None), grade),
        **volumes,
        "mapped_ha": mapped_m2 / M2_PER_HA,
        "masked_ha": sums.masked_m2 / M2_PER_HA,
        "outside_ha": outside_m2 / M2_PER_HA,
    }
    for at, name in enumerate(profile.pollutants):
        columns |= {
            f"{name}_{key}": v
            for key, v in _pollutant_columns(sums, profile, at, mapped_m2).items()
        }
    return columns


def _pollutant_columns(
    sums: Sums, profile: ClassProperties, at: int, mapped_m2: np.ndarray
) -> dict[str, np.ndarray]:
    doubt = uncertainty(sums, profile, at)
    low, high = doubt.bounds()
    yields = doubt.estimate / np.where(mapped_m2 > 0, mapped_m2, 1) * M2_PER_HA
    # Equal yields tie, whatever the order of their additions has left in the last digits.
    ranks = pd.Series(yields[:-1].astype(np.float32)).rank(method="min", ascending=False)
    avoided = sums.depths["retained"] * profile.concentration_mg_l[at, sums.of_class] * 1e-6
    return {
        "kg_low": low,
        "kg_high": high,
        "interval_covers": np.full(len(low), doubt.covers, object),
        "kg_ha": yields,
        "rank": np.append(ranks, np.nan),
        "top_tenth": doubt.chance_of_top_tenth(mapped_m2),
        "kg_avoided": sums.per_zone(avoided),
    }


def _sources(zones: Zones, sums: Sums, profile: ClassProperties) -> pd.DataFrame:
    """Its index is the zone's position, since names may repeat."""
    own = sums.zone < sums.n_zones
    zone, of_class = sums.zone[own], sums.of_class[own]
    columns = {
        "watershed": np.array(zones.names, object)[zone],
        "land_use": np.array(profile.labels, object)[of_class],
        "name": np.array(profile.names, object)[of_class],
        "area_ha": sums.area_m2[own] / M2_PER_HA,
        "runoff_m3": sums.depths["runoff"][own] / 1000,
    }
    loads = {
        f"{name}_kg": kg[own] for name, kg in zip(profile.pollutants, sums.load_kg, strict=True)
    }
    return pd.DataFrame(columns | loads, index=zone)
