"""The loops that add up an estimator's tables. All arrays are flat."""

import numpy as np

from stormgrid.jit import kernel


@kernel
def add_by_count(counts: np.ndarray, table: np.ndarray, total: np.ndarray) -> None:
    """`total += table[counts]`."""
    for at in range(len(counts)):
        total[at] += table[counts[at]]


@kernel
def to_steps(values: np.ndarray, low: float, per_unit: float, n_steps: int) -> np.ndarray:
    """The nearest of `n_steps` even steps from `low`, and `n_steps` itself for NaN."""
    steps = np.empty(len(values), np.uint16)
    start, rate, last = np.float32(low), np.float32(per_unit), np.float32(n_steps - 1)
    for at in range(len(values)):
        place = (values[at] - start) * rate + np.float32(0.5)
        within = min(max(place, np.float32(0)), last)
        steps[at] = np.int32(within if place == place else np.float32(n_steps))
    return steps


@kernel
def normalised_difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The index, from -1 to 1. Reflectance can fall below zero in shadow, and counts as zero."""
    out, zero = np.empty(len(first), np.float32), np.float32(0)
    for at in range(len(first)):
        one = zero if first[at] < zero else first[at]
        other = zero if second[at] < zero else second[at]
        out[at] = (one - other) / (one + other)
    return out
