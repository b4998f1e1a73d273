"""The routed figures at chosen cells, as the columns that reaches and outlets share."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from stormgrid.loads.units import held_per_unit, is_counted, load_column

CUT_OFF, GAP = "cut off", "gap"
_WHOLE = 0.995  # resampling between the two grids leaves slivers along a map's edge
_M3_PER_MEGALITRE = 1_000


def concentration_column(pollutant: str) -> str:
    return f"{pollutant}_cfu_100ml" if is_counted(pollutant) else f"{pollutant}_mg_l"


def share_column(pollutant: str) -> str:
    return f"{pollutant}_mapped_share"


def figure_table(at: Mapping[str, np.ndarray], pollutants: Sequence[str]) -> pd.DataFrame:
    """A catchment with nothing mapped has unknown figures, and one with no runoff no mg/L.

    The flags are of the ground and its runoff. A pollutant that is unknown on some of that ground
    is blank, and has a smaller share of its own.
    """
    share = np.asarray(at["mapped_share"], float)
    is_known = share > 0
    runoff_m3 = np.where(is_known, at["runoff_m3"], np.nan).astype(float)
    megalitres = np.where(runoff_m3 > 0, runoff_m3 / _M3_PER_MEGALITRE, np.nan)
    columns = {"drained_ha": np.asarray(at["drained_ha"], float), "runoff_m3": runoff_m3}
    for name, load in zip(pollutants, at["load"], strict=True):
        columns[load_column(name)] = np.where(is_known, load, np.nan).astype(float)
        columns[concentration_column(name)] = load / megalitres / held_per_unit(name)
    is_cut_off, has_gap = np.asarray(at["is_cut_off"], bool), ~(share >= _WHOLE)
    flag = np.select(
        [is_cut_off & has_gap, is_cut_off, has_gap], [f"{CUT_OFF}, {GAP}", CUT_OFF, GAP], ""
    )
    flags = {"mapped_share": share, "is_cut_off": is_cut_off, "has_gap": has_gap, "flag": flag}
    shares = dict(zip(map(share_column, pollutants), at["load_mapped_share"], strict=True))
    return pd.DataFrame(columns | flags | shares)
