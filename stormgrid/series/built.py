"""How built each class is, by its row of the coefficient table."""

import numpy as np

from stormgrid.landuse.imperviousness.estimator import LABELS, VEGETATION
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.loads.estimated_rows import estimated_rows

_OF_A_BUILT_ROW = 0.5
_BUILT_RUNOFF = 0.35  # farms and bare ground shed less of their rain, in every built-in table


def impervious_of_classes(crosswalk: Crosswalk) -> np.ndarray:
    """Each class's impervious share. Where none is stated, the row's name or runoff decides."""
    table = crosswalk.table
    sheds_much = estimated_rows(table, LABELS) & (table.runoff_coefficient >= _BUILT_RUNOFF)
    guessed = _OF_A_BUILT_ROW * (estimated_rows(table, VEGETATION) | sheds_much)
    shares = np.where(np.isnan(table.impervious), guessed, table.impervious)
    return np.nan_to_num(crosswalk.per_class(shares)[:-1])
