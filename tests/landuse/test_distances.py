import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from stormgrid.landuse.rules.distances import squared_distances


@given(seed=st.integers(0, 10**6), reach=st.integers(1, 9))
def test_the_kernel_matches_every_pair_of_pixels(seed, reach):
    rng = np.random.default_rng(seed)
    is_target = rng.random((8, 11)) < 0.1
    heights_m, widths_m = rng.uniform(10, 40, (2, 8))
    rows, columns = np.indices(is_target.shape)
    down, across = rows[..., None] - rows[is_target], columns[..., None] - columns[is_target]
    squares = (down * heights_m[:, None, None]) ** 2 + (across * widths_m[:, None, None]) ** 2
    is_seen = (np.abs(down) <= reach) & (np.abs(across) <= reach)
    expected = squares.min(axis=2, where=is_seen, initial=np.inf)
    np.testing.assert_allclose(squared_distances(is_target, heights_m, widths_m, reach), expected)
