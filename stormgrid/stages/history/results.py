"""What the pass over the years hands on to the trends and the page."""

from dataclasses import dataclass

import pandas as pd

from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.loads.totals import Totals
from stormgrid.zonal.zones import Zones

HISTORY, HISTORY_TABLE = "history.zarr", "history.csv"


@dataclass(frozen=True)
class YearlyTotals:
    """The index of `conversions` and `common` is the zone's position, since names may repeat.

    The position `len(zones.names)`, whose `watershed` is None, is all the zones together. Loads
    are named as in watersheds.csv, such as `TP_kg`.
    """

    years: tuple[int, ...]  # all that were asked for
    totals: dict[int, Totals]  # only of the years with data
    zones: Zones
    crosswalk: Crosswalk
    # watershed, from, to, area_ha, runoff_m3 and the loads: what each change of class added
    # between the baseline and the last year with data, under the baseline's rainfall.
    conversions: pd.DataFrame
    # watershed, year, area_ha, runoff_m3 and the loads, for each year with data, over only the
    # ground that is mapped in all of them. A zone with no such ground has NaN.
    common: pd.DataFrame
    baseline: int  # a year with data
    common_totals: dict[int, Totals]  # the same ground, with its sums by class and uncertainties
