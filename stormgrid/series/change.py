"""The change over a history, on the ground that every observed year maps."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class ChangeOverYears:
    trends: pd.DataFrame  # as in trends.csv, indexed by the zone's position
    conversions: pd.DataFrame  # as in conversions.csv, of all the zones together
    loads: dict[str, dict[int, float]]  # of all the zones together, by pollutant and year
