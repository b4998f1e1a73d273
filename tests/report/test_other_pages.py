"""What the pages of `compare`, `impervious` and `water` say."""

from types import SimpleNamespace

import numpy as np

from stormgrid.loads.change import _could_be_map_error


def test_no_change_is_not_put_down_to_map_error():
    before, after = (
        SimpleNamespace(estimate=np.array(loads), map_variance=np.ones(4), of_map=True)
        for loads in ([5, 5, 5, np.nan], [5, 6, 50, np.nan])
    )
    assert _could_be_map_error(before, after, False).tolist() == [False, True, False, None]
