"""Gaps that no tag marks. Export and clipping tools write one number into every band."""

from collections.abc import Sequence
from typing import Any

import numpy as np

FEWEST_BANDS = 2  # in one band alone, 0 may be dark ground


def is_fill(bands: Sequence[Any]) -> Any:
    """Where all the bands, NumPy's or Dask's, hold the same one of the usual fill values."""
    first, *others = bands
    found = first == 0
    for value in _other_fills(first.dtype):
        found = found | (first == value)
    for band in others:
        found = found & (band == first)
    return found


def _other_fills(dtype: np.dtype) -> list[int]:
    if dtype.kind == "f":
        return [-9999, -32768, 65535]
    limits = np.iinfo(dtype)
    usual = {-9999, -32768, 65535, int(limits.min), int(limits.max)} - {0}
    return [value for value in sorted(usual) if limits.min <= value <= limits.max]
