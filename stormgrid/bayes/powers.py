"""Powers and logarithms of two that vectorise, and give the same bits on every CPU."""

import numpy as np

from stormgrid.bayes.lanes import bits_as_float32, float32_as_bits
from stormgrid.jit import kernel

_BITS_OF_ROOT_HALF = 0x3F3504F3


@kernel
def exp2(power: np.float32) -> np.float32:
    """2 ** power, at or below 0, to 4 parts in a million."""
    power = max(power, np.float32(-100))
    whole = np.int32(power - np.float32(0.5))
    x = (power - np.float32(whole)) * np.float32(0.6931471805599453)
    series = x * np.float32(1 / 120) + np.float32(1 / 24)
    series = (series * x + np.float32(1 / 6)) * x + np.float32(1 / 2)
    series = (series * x + np.float32(1)) * x + np.float32(1)
    return series * bits_as_float32((whole + 127) << 23)


@kernel
def log2(value: np.float32) -> np.float32:
    """The base-2 logarithm of a positive number, to within 1e-5."""
    bits = float32_as_bits(value)
    whole = np.int32(np.int32(bits - _BITS_OF_ROOT_HALF) >> 23)
    rest = bits_as_float32(np.int32(bits - (whole << 23)))  # from 0.707 to 1.414
    x = (rest - np.float32(1)) / (rest + np.float32(1))
    series = (x * x * np.float32(1 / 5) + np.float32(1 / 3)) * x * x + np.float32(1)
    return np.float32(whole) + series * x * np.float32(2.8853900817779268)
