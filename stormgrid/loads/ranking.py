"""Which watersheds and sources to look at first."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from stormgrid.loads.units import load_column

_LEADING = ("TSS", "TP", "TN")  # most permits set limits on these
_SLIVER = 0.1  # of the mean watershed's load


def leading_pollutant(pollutants: Sequence[str]) -> str:
    return next((name for name in pollutants if name.upper() == "TSS"), pollutants[0])


def in_reading_order(pollutants: Sequence[str]) -> list[str]:
    """The pollutants with TSS, TP and TN first, and the others as they were."""
    leading = [name for key in _LEADING for name in pollutants if name.upper() == key]
    return leading + [name for name in pollutants if name not in leading]


def sum_by(figures: pd.DataFrame, keys: list[Any]) -> pd.DataFrame:
    """Add up the rows that have the same keys. A sum with an unknown part is unknown."""
    sums = figures.groupby(keys, sort=False).sum()
    return sums.mask(figures.isna().groupby(keys, sort=False).any())


def excess_loads(totals: pd.DataFrame, pollutant: str) -> pd.Series:
    """Each watershed's load, less what its mapped area would shed at the average yield."""
    load, area_ha = totals[load_column(pollutant)], totals["mapped_ha"]
    known_ha = area_ha[load.notna()].sum()
    return load - area_ha * (load.sum() / known_ha if known_ha else np.nan)


def priority_ranks(totals: pd.DataFrame, pollutant: str) -> pd.Series:
    """Ranks from 1 by excess load, which grows with size and yield. NaN for an unknown load.

    Slivers come last: beside one large watershed, even a few paved pixels have the most excess.
    """
    load = totals[load_column(pollutant)].dropna()
    excess = excess_loads(totals, pollutant)[load.index]
    is_sliver = load < _SLIVER * load.mean()
    # Equal yields tie, whatever rounding has left, and then the larger load leads.
    order = np.lexsort((-load, -(excess / (load.max() or 1)).round(6), is_sliver))
    return pd.Series(np.arange(1.0, len(load) + 1), load.index[order]).reindex(totals.index)


def first_to_look_at(totals: pd.DataFrame, pollutant: str) -> pd.DataFrame:
    """The five watersheds of the highest priority."""
    return totals.loc[priority_ranks(totals, pollutant).dropna().nsmallest(5).index]
