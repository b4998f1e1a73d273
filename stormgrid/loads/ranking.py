"""Which watersheds to look at first."""

import geopandas as gpd

_LEAST_COVERAGE = 0.5  # a sliver's yield says little about the whole watershed


def highest_yields(totals: gpd.GeoDataFrame, pollutant: str, count: int = 5) -> gpd.GeoDataFrame:
    """The watersheds with the most load per mapped hectare, as the column `kg_per_ha`."""
    ranked = totals.assign(kg_per_ha=totals[f"{pollutant}_kg"] / totals["mapped_ha"])
    ranked = ranked[ranked["kg_per_ha"].notna()]
    mostly_mapped = ranked[ranked["coverage"] >= _LEAST_COVERAGE]
    return (mostly_mapped if len(mostly_mapped) else ranked).nlargest(count, "kg_per_ha")
