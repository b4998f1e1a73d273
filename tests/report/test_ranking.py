"""Which watersheds come first."""

import numpy as np
import pandas as pd
import pytest

from stormgrid.loads.ranking import priority_ranks


@pytest.mark.parametrize(
    ("areas_ha", "yields", "ranks"),
    [
        pytest.param([0.09, 100, 100], [900, 300, 100], [3, 1, 2], id="a paved pixel"),
        pytest.param([0.09, 1000], [900, 100], [2, 1], id="beside one watershed"),
        pytest.param([5000, 200, 400], [50, 600, 500], [3, 2, 1], id="a large clean one"),
        pytest.param([30, 70, 50], [0.1, 0.1, 0.1], [3, 1, 2], id="equal yields"),
        pytest.param([10, 10, 10], [np.nan, 1, 2], [np.nan, 2, 1], id="a gap"),
        pytest.param([0, 0], [np.nan, np.nan], [np.nan, np.nan], id="nothing known"),
    ],
)
def test_size_and_yield_both_count(areas_ha, yields, ranks):
    totals = pd.DataFrame({"mapped_ha": areas_ha, "TP_kg": np.multiply(areas_ha, yields)})
    np.testing.assert_array_equal(priority_ranks(totals, "TP"), ranks)
