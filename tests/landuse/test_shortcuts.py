"""Quick ways to count and to decode, against the plain ones."""

import numpy as np
import pytest

from stormgrid.grid.encoding import FLOAT32, Encoding
from stormgrid.landuse.kernels import count_codes


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_counts_match_bincount(dtype):
    rng, n_codes = np.random.default_rng(0), np.iinfo(dtype).max + 1
    codes, valid = rng.integers(n_codes, size=9_999).astype(dtype), rng.random(9_999) < 0.7
    expected = np.bincount(codes[valid], minlength=n_codes)
    np.testing.assert_array_equal(count_codes(codes, valid, n_codes), expected)


@pytest.mark.parametrize(
    "encoding", [FLOAT32, Encoding("float32", 1), Encoding("float32", None, 2)]
)
@pytest.mark.parametrize("odd", [0.5, np.nan, np.inf, -3e38, 1e30])
def test_values_are_decoded_if_decoding_changes_nothing(encoding, odd):
    values = np.float32([np.nan, 1, odd])
    is_same = np.array_equal(encoding.decode(values), values, equal_nan=True)
    assert encoding.is_decoded(values) == is_same


def test_a_table_of_every_number_decodes_as_arithmetic_does():
    counts = np.random.default_rng(0).integers(-300, 300, 50_000).astype(np.int16)
    for encoding in (Encoding("int16", 0, 2.75e-5, -0.2), Encoding("int16", -1)):
        expected = encoding.decode(counts, encoding.valid(counts))
        np.testing.assert_array_equal(encoding.decode(counts), expected)
