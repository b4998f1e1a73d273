"""The user's water samples, from a plain table or a download of the Water Quality Portal."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from stormgrid.errors import InputError, listing
from stormgrid.io.tables.read import TableSource, read_table
from stormgrid.monitoring.plain import is_plain_header, read_plain
from stormgrid.monitoring.portal import read_portal
from stormgrid.monitoring.portal_file import read_download
from stormgrid.monitoring.results import storm_concentrations
from stormgrid.monitoring.storms import Gauging, gauged_storms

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
    samples = Samples(
        storm_concentrations(results, pollutants, table.subject),
        gauged_storms(gaugings, table.subject),
    )
    if samples.concentrations.empty and samples.storms.empty:
        raise InputError(
            f"{table.subject} has no result for any of {listing(pollutants, most=20)}, and no "
            "storm with both rain and runoff. Name its pollutants as the coefficient table does."
        )
    return samples
