"""Which watersheds to look at first."""

from collections.abc import Sequence

import geopandas as gpd

from stormgrid.loads.units import load_column

_LEADING = ("TSS", "TP", "TN")  # most permits set limits on these
_LEAST_COVERAGE = 0.5  # a sliver's yield says little about the whole watershed


def leading_pollutant(pollutants: Sequence[str]) -> str:
    return next((name for name in pollutants if name.upper() == "TSS"), pollutants[0])


def in_reading_order(pollutants: Sequence[str]) -> list[str]:
    """TSS, TP and TN, and then the others as they were."""
    leading = [name for key in _LEADING for name in pollutants if name.upper() == key]
    return leading + [name for name in pollutants if name not in leading]


def highest_yields(totals: gpd.GeoDataFrame, pollutant: str, count: int = 5) -> gpd.GeoDataFrame:
    """The watersheds with the most load per mapped hectare."""
    yields = f"{load_column(pollutant)}_ha"
    ranked = totals[totals[yields].notna()]
    mostly_mapped = ranked[ranked["coverage"] >= _LEAST_COVERAGE]
    return (mostly_mapped if len(mostly_mapped) else ranked).nlargest(count, yields)
