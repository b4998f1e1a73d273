"""Which watersheds to look at first."""

from collections.abc import Sequence

import geopandas as gpd

_LEAST_COVERAGE = 0.5  # a sliver's yield says little about the whole watershed


def leading_pollutant(pollutants: Sequence[str]) -> str:
    return next((name for name in pollutants if name.upper() == "TSS"), pollutants[0])


def highest_yields(totals: gpd.GeoDataFrame, pollutant: str, count: int = 5) -> gpd.GeoDataFrame:
    """The watersheds with the most load per mapped hectare."""
    ranked = totals[totals[f"{pollutant}_kg_ha"].notna()]
    mostly_mapped = ranked[ranked["coverage"] >= _LEAST_COVERAGE]
    return (mostly_mapped if len(mostly_mapped) else ranked).nlargest(count, f"{pollutant}_kg_ha")
