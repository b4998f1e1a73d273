"""The sampled sites: their samples, their catchments, and the parts of the ground in those.

Samples come from a plain table, or from a download of the Water Quality Portal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import shapely
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, listing
from stormgrid.grid.coordinates import crs_of
from stormgrid.grid.ground import shape_areas_m2
from stormgrid.grid.packed_outlines import Outlines
from stormgrid.io.tables.read import TableSource, read_table
from stormgrid.loads.coefficients import Coefficients
from stormgrid.monitoring.plain import is_plain_header, read_plain
from stormgrid.monitoring.portal import read_portal
from stormgrid.monitoring.portal_file import read_download
from stormgrid.monitoring.results import storm_concentrations
from stormgrid.monitoring.storms import Gauging, gauged_storms
from stormgrid.zonal.zones import Watersheds, Zones, on_map, watershed_zones

MOST_SITES = 1_000

_ROLE = "table of samples"
_HEADER_RULE = (
    "It needs the columns `watershed` and `date`, then one for each pollutant, such as "
    "`TP (mg/L)`. A table of results from the Water Quality Portal also serves."
)


@dataclass(frozen=True)
class Samples:
    """What was measured, with one row for each storm. `line` is its first line in the file.

    Attributes
    ----------
    concentrations
        `site`, `date`, `pollutant`, `value`, `censored` and `line`. The value is above zero, in
        the pollutant's `concentration_unit`. `censored` is -1 where the truth is below the value,
        1 where it is above, and otherwise 0.
    storms
        `site`, `date`, `rain_mm`, `runoff_mm`, `runoff_m3` and `line`, for the storms that have
        rain and a runoff. One of the two runoffs may be NaN, and a runoff may be zero.
    """

    concentrations: pd.DataFrame
    storms: pd.DataFrame


def read_samples(source: TableSource, sites: Sequence[str], pollutants: Sequence[str]) -> Samples:
    """Read samples, and spell their sites and pollutants as `sites` and `pollutants` do."""
    if table := read_download(source, _ROLE):
        results, gaugings = read_portal(table, sites, pollutants), list[Gauging]()
    else:
        table = read_table(source, _ROLE, is_plain_header, _HEADER_RULE)
        results, gaugings = read_plain(table, sites, pollutants)
    concentrations = storm_concentrations(results, pollutants, table.subject)
    samples = Samples(concentrations, gauged_storms(gaugings, table.subject))
    if samples.concentrations.empty and samples.storms.empty:
        raise InputError(
            f"{table.subject} has no result for any of {listing(pollutants, most=20)}, and no "
            "storm with both rain and runoff. Name its pollutants as the coefficient table does."
        )
    return samples


@dataclass(frozen=True)
class Sites:
    catchments: Watersheds  # one for each site that has samples
    samples: Samples

    @classmethod
    def read(cls, source: TableSource, outlines: Watersheds, table: Coefficients) -> Self:
        samples = read_samples(source, list(dict.fromkeys(outlines.names)), table.pollutants)
        sampled = {*samples.concentrations["site"], *samples.storms["site"]}
        if len(sampled) > MOST_SITES:
            raise InputError(
                f"The samples are of {len(sampled):,} sites, and the limit is {MOST_SITES:,}. "
                "Run each city or county by itself."
            )
        names = [name for name in dict.fromkeys(outlines.names) if name in sampled]
        packed = Outlines.of(_catchments(outlines, names), outlines.outlines.crs)
        catchments = Watersheds(names, outlines.subject, packed)
        return cls(catchments, samples)


def _catchments(watersheds: Watersheds, names: list[str]) -> np.ndarray:
    """The ground of the watersheds that bear each name, and of any that are linked above them."""
    every_name, outlines = np.array(watersheds.names, object), watersheds.outlines
    named = [np.flatnonzero(every_name == name) for name in names]
    if watersheds.drainage is None:
        return np.array([shapely.union_all(outlines.shapes(own)) for own in named], object)
    whole = watersheds.drainage.catchments(outlines, np.concatenate(named).tolist())
    return np.array([shapely.union_all([whole[int(at)] for at in own]) for own in named], object)


@dataclass(frozen=True)
class Parts:
    """Each site's catchment, less the smaller ones that lie in it."""

    zones: Zones  # one for each site, in the grid's own CRS; it may be empty
    draining: np.ndarray  # (site, part): the fraction of the part that drains to the site
    catchment_m2: np.ndarray

    @classmethod
    def of(cls, catchments: Watersheds, grid: GeoBox) -> Self:
        whole = watershed_zones(catchments, grid)
        shapes = whole.in_pixels()
        shapes[shapely.is_missing(shapes)] = shapely.Polygon()
        rank = np.argsort(np.argsort(shapely.area(shapes), kind="stable"))
        site, other = shapely.STRtree(shapes).query(shapes, "intersects")
        parts = shapes.copy()
        for at in np.unique(site[rank[other] < rank[site]]):
            smaller = shapes[other[(site == at) & (rank[other] < rank[at])]]
            parts[at] = shapely.difference(shapes[at], shapely.union_all(smaller))
        draining = np.zeros((len(shapes), len(shapes)))
        shared = shapely.area(shapely.intersection(shapes[site], parts[other]))
        draining[site, other] = (shared / np.maximum(shapely.area(parts[other]), 1e-12)).round(6)
        packed = Outlines.of(on_map(parts, grid), crs_of(grid))
        zones = watershed_zones(Watersheds(catchments.names, catchments.subject, packed), grid)
        outlines = catchments.outlines
        return cls(zones, draining, shape_areas_m2(outlines.shapes(), outlines.crs, grid))
