"""The sources that a plan may treat, with each piece of ground counted once."""

import numpy as np
import pandas as pd
import shapely

from stormgrid.errors import InputError, listing
from stormgrid.loads.sums import M2_PER_HA
from stormgrid.loads.totals import Totals

_NESTED = 0.99  # of a watershed's area, inside another
_SLIVERS = 0.001  # of all the mapped ground


def treatable_sources(
    totals: Totals, treatable: np.ndarray | float, column: str
) -> tuple[pd.DataFrame, list[str]]:
    """`Totals.sources` with `impervious_ha` and `treatable`, and sentences on what is doubtful."""
    sums = totals.sums
    paved_ha = sums.layers["impervious"][sums.zone < sums.n_zones] / M2_PER_HA
    if len(paved_ha) and np.isnan(paved_ha).all():
        raise InputError(
            "A plan prices treatment by impervious area, and none is known. Add an `impervious` "
            "column to the coefficients, or give a measured raster as `impervious` under [loads]."
        )
    sources = totals.sources.assign(impervious_ha=paved_ha, treatable=treatable)
    sources, cautions = _without_nested(sources, totals)
    if (is_unknown := sources[[column, "impervious_ha"]].isna().any(axis=1)).any():
        cautions.append(
            f"The load or the impervious area of {listing(sources['name'][is_unknown].unique())} "
            f"is unknown on {sources.area_ha[is_unknown].sum():,.1f} ha, so the plan leaves that "
            "land out."
        )
    return sources, cautions


def _without_nested(sources: pd.DataFrame, totals: Totals) -> tuple[pd.DataFrame, list[str]]:
    ground_ha, cautions = totals.sums.mapped_m2[-1] / M2_PER_HA, []
    if sources.area_ha.sum() <= ground_ha * (1 + 1e-6):
        return sources, []
    if len(inner := _nested(totals.zones.outlines.shapes(totals.zone_numbers))):
        sources = sources[~sources.index.isin(totals.zone_numbers[inner])]
        cautions.append(
            f"The watersheds {listing(totals.table.watershed.iloc[inner], most=5)} lie inside "
            "others, so the plan treats their land only as part of those. To plan for them by "
            "name, cut each watershed down to its own ground."
        )
    if (twice := sources.area_ha.sum() / ground_ha - 1) > _SLIVERS:
        cautions.append(
            f"The watersheds overlap on {100 * twice:.1f} % of their ground, which the plan may "
            "pay for, and count as removed, twice. Cut each watershed down to its own ground."
        )
    return sources, cautions


def _nested(shapes: np.ndarray) -> np.ndarray:
    """The positions of the shapes that lie inside another. Of two copies, the first is kept."""
    areas = shapely.area(shapes)
    outer, inner = shapely.STRtree(shapely.point_on_surface(shapes)).query(shapes, "intersects")
    is_larger = (areas[outer] > areas[inner]) | ((areas[outer] == areas[inner]) & (outer < inner))
    outer, inner = outer[is_larger], inner[is_larger]
    shared = shapely.area(shapely.intersection(shapes[outer], shapes[inner]))
    return np.unique(inner[shared >= _NESTED * areas[inner]])
