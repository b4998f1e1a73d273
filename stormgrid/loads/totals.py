"""The tables of totals: per zone, per zone and land use, and over all that drains into a zone.

The ground upstream is summed by land use, as if it were one watershed, and gets its interval in
the same way. So errors that the watersheds share add up in full, and only their own average out.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from stormgrid.errors import listing, warn
from stormgrid.io.vector_writing import OutlinedTable
from stormgrid.io.zarr.schema import Total, noted
from stormgrid.loads.class_properties import ClassProperties
from stormgrid.loads.intervals import MAP, Uncertainty, uncertainties, uncertainty
from stormgrid.loads.log_errors import Overlaps
from stormgrid.loads.sums import AVOIDED, INTERVAL_LAYERS, M2_PER_HA, LoadSums
from stormgrid.loads.units import load_column
from stormgrid.zonal.drainage import OUTLET, Drainage
from stormgrid.zonal.sums import ALL_ZONES, ZonalSums
from stormgrid.zonal.zones import Zones

LOW_COVERAGE = 0.9
_SOURCES_AT_ONCE = 100_000
_IMPACTED, _DEGRADED = 0.1, 0.3  # impervious shares (Arnold and Gibbons 1996; Park, section 4.1)
_RELATIVE = ("_rank", "_top_tenth", "low_coverage")  # they mean nothing for all zones together

Columns = dict[str, np.ndarray]  # each has a value per zone, and then that of them all

_PARTS_AT_ONCE = 64


class Totals(NamedTuple):
    table: pd.DataFrame  # without outlines
    overall: dict[str, Any]  # the same figures for all the zones together
    zone_numbers: np.ndarray  # of the table's rows: empty planning cells are left out
    sums: LoadSums
    uncertainties: Sequence[Uncertainty]  # per pollutant
    zones: Zones
    properties: ClassProperties
    labels: dict[str, str]  # columns that every table ends with

    @property
    def sources(self) -> pd.DataFrame:
        """A row for each zone and land use. It is large, so it is made when asked for."""
        return self.sources_of(np.flatnonzero(self.sums.entries.zone != ALL_ZONES))

    def sources_in_batches(self) -> Iterator[pd.DataFrame]:
        own = np.flatnonzero(self.sums.entries.zone != ALL_ZONES)
        return map(self.sources_of, np.array_split(own, 1 + len(own) // _SOURCES_AT_ONCE))

    def sources_of(self, entries: np.ndarray) -> pd.DataFrame:
        """The rows of these entries of `sums`. The index is the zone's position."""
        sums = replace(self.sums, entries=self.sums.entries.at(entries))
        zone, properties = sums.zone, self.properties
        columns = {
            "watershed": np.array([self.zones.names[at] for at in zone.tolist()], object),
            "land_use": np.array(properties.labels, object)[sums.of_class],
            "name": np.array(properties.names, object)[sums.of_class],
            **dict(_source_figures(sums, properties.pollutants)),
        }
        return pd.DataFrame({**columns, **self.labels}, index=zone)

    def by_class(self) -> pd.DataFrame:
        """The figures of `sources`, added up for each land use, whose position is the index."""
        own = self.sums.entries.zone != ALL_ZONES
        of_class = self.sums.of_class[own]
        present = np.unique(of_class)
        figures = _source_figures(self.sums, self.properties.pollutants)
        sums = {name: np.bincount(of_class, values[own])[present] for name, values in figures}
        return pd.DataFrame(sums, present)

    @property
    def outlined(self) -> OutlinedTable:
        return OutlinedTable(self.table, self.zones.outlines, self.zone_numbers)


def period_column(period: str) -> dict[str, str]:
    return {"period": "per year" if period == "yr" else "per storm"}


def summarise(
    zones: Zones,
    sums: LoadSums,
    totalled: Mapping[str, Total],
    properties: ClassProperties,
    note: str | None,
) -> Totals:
    """Total the layers as `totalled` says. A zone with no mapped pixel has no totals."""
    doubts = uncertainties(zones, sums, properties)
    columns = _columns(zones, sums, totalled, properties, doubts)
    labels = period_column(properties.period) | noted(note)
    overall = {
        name: None if pd.isna(values[-1]) else np.asarray(values[-1]).item()
        for name, values in columns.items()
        if not name.endswith(_RELATIVE)
    }
    by_zone = {name: values[:-1] for name, values in columns.items()}
    if zones.drainage:
        by_zone |= _upstream_columns(zones, zones.drainage, sums, properties, by_zone)
    table = pd.DataFrame({"watershed": zones.names, **by_zone, **labels}, copy=False)
    if not table.mapped_ha.any():
        warn("No pixel in the area has both land use and rainfall, so every total is unknown.")
    elif zones.are_cells:
        table = table[table.mapped_ha > 0]
    elif partial := table.watershed[table.low_coverage].tolist():
        warn(
            f"Under {LOW_COVERAGE:.0%} of the ground is mapped in {listing(partial, most=5)}. "
            "Totals count only the mapped part: see `coverage`."
        )
    zone_numbers, table.index = table.index.to_numpy(), pd.RangeIndex(len(table))
    return Totals(table, overall | labels, zone_numbers, sums, doubts, zones, properties, labels)


def layer_columns(
    sums: LoadSums, totalled: Mapping[str, Total], pollutants: Sequence[str]
) -> Columns:
    """Each layer's total, as its `Total` describes. A layer by pollutant has a column for each."""
    columns = {}
    for name, total in totalled.items():
        values = sums.per_zone(sums.layers[name]) * total.factor
        if total.method == "mean":
            values /= np.where(sums.mapped_m2 > 0, sums.mapped_m2, 1)
        if values.ndim == 1:
            columns[total.column] = values
        else:
            columns |= {_column_of(p, total): v for p, v in zip(pollutants, values, strict=True)}
    return columns


def _column_of(pollutant: str, total: Total) -> str:
    """The name of a pollutant's column. A total in kg is in the pollutant's own unit."""
    if total.column.startswith("kg"):
        return load_column(pollutant) + total.column.removeprefix("kg")
    return f"{pollutant}_{total.column}"


def area_columns(zones: Zones, mapped_m2: np.ndarray, masked_m2: np.ndarray) -> Columns:
    """Each zone's area, and how much of it is mapped, masked, and beyond the grid."""
    outside_m2 = zones.outside_m2(on_grid_m2=mapped_m2 + masked_m2)
    area_m2 = mapped_m2 + masked_m2 + outside_m2
    coverage = np.minimum(mapped_m2 / np.where(area_m2 > 0, area_m2, 1), 1)
    return {
        "area_ha": area_m2 / M2_PER_HA,
        "coverage": coverage,
        "low_coverage": coverage < LOW_COVERAGE,
        "mapped_ha": mapped_m2 / M2_PER_HA,
        "masked_ha": masked_m2 / M2_PER_HA,
        "outside_ha": outside_m2 / M2_PER_HA,
    }


def _columns(
    zones: Zones,
    sums: LoadSums,
    totalled: Mapping[str, Total],
    properties: ClassProperties,
    doubts: Sequence[Uncertainty],
) -> Columns:
    of_layers = layer_columns(sums, totalled, properties.pollutants)
    columns = of_layers | {"stream_class": _stream_classes(of_layers["impervious"])}
    columns |= area_columns(zones, sums.mapped_m2, sums.masked_m2)
    for at, doubt in enumerate(doubts):
        columns |= _pollutant_columns(sums, properties, at, doubt)
    loads = map(load_column, properties.pollutants)
    first = "area_ha", "coverage", "impervious", "runoff_m3", *loads, "low_coverage", "stream_class"
    return {name: columns[name] for name in first} | columns


def _stream_classes(impervious: np.ndarray) -> np.ndarray:
    grades = np.array(["protected", "impacted", "degraded"], object)
    grade = grades[np.digitize(impervious, [_IMPACTED - 1e-6, _DEGRADED + 1e-6], right=True)]
    return np.where(np.isnan(impervious), np.array(None), grade)


def _pollutant_columns(
    sums: LoadSums, properties: ClassProperties, at: int, doubt: Uncertainty
) -> Columns:
    name, mapped_m2 = properties.pollutants[at], sums.mapped_m2
    load, (low, high) = load_column(name), doubt.bounds
    yields = doubt.estimate / np.where(mapped_m2 > 0, mapped_m2, 1) * M2_PER_HA
    # Equal yields tie, whatever the order of their additions has left in the last digits.
    ranks = pd.Series(yields[:-1].astype(np.float32)).rank(method="min", ascending=False)
    return {
        f"{load}_low": low,
        f"{load}_high": high,
        f"{name}_interval_covers": np.broadcast_to(np.array(doubt.covers, object), len(low)),
        f"{name}_interval_omits": np.broadcast_to(np.array(doubt.omits, object), len(low)),
        **{f"{name}_share_{source}": share for source, share in _shares(doubt).items()},
        f"{load}_ha": yields,
        f"{name}_rank": np.append(ranks, np.nan),
        f"{name}_top_tenth": doubt.chance_of_top_tenth(mapped_m2),
        f"{load}_avoided": sums.per_zone(_avoided(sums, properties, at)),
    }


def _shares(doubt: Uncertainty) -> Columns:
    """Each source's share of the load's log variance. A map whose error is unknown has none."""
    if not doubt.factors:
        return {}
    total = np.sum([*doubt.log_variances.values()], axis=0)
    shares = {source: variance / total for source, variance in doubt.log_variances.items()}
    return shares if doubt.of_map else shares | {MAP: total * np.nan}


def _avoided(sums: LoadSums, properties: ClassProperties, at: int) -> np.ndarray:
    """What the retained water would carry, per entry. No practice treats that water."""
    if AVOIDED in sums.layers:
        return np.asarray(sums.layers[AVOIDED][at] / M2_PER_HA)
    per_mm_m2 = properties.concentration_mg_l[at, sums.of_class] * 1e-6
    if properties.local_factors:  # the runoff shows each entry's own concentration
        runoff = sums.layers["runoff"]
        if properties.is_scenario:  # but not once it is treated
            return np.full(len(runoff), np.nan)
        np.divide(sums.load_kg(at), runoff, out=per_mm_m2, where=runoff > 0)
    return np.asarray(sums.layers["retained"] * per_mm_m2)


def _source_figures(sums: LoadSums, pollutants: Sequence[str]) -> Iterator[tuple[str, np.ndarray]]:
    """The columns of numbers in the table of sources, with a value for each entry."""
    yield "area_ha", sums.entries.area_m2 / M2_PER_HA
    yield "runoff_m3", sums.layers["runoff"] / 1000
    for at, name in enumerate(pollutants):
        yield load_column(name), sums.load_kg(at)


def _upstream_columns(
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
    below, is_flagged = drainage.drains_to, drainage.accumulate(own["low_coverage"]) > 0
    columns = {
        "downstream": np.where(below == OUTLET, np.array(None), names[below]),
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
    layers = {name: accumulated(own.layers[name])[zone, at].T for name in INTERVAL_LAYERS}
    entries = ZonalSums(zone, classes[at], area_m2[zone, at], layers)
    masked_m2 = _with_last_kept(drainage, sums.masked_m2)
    return LoadSums(sums.n_zones, entries, masked_m2, added_from=sums)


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
