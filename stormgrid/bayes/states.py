"""Cut continuous inputs into states."""

from collections.abc import Sequence

import numpy as np

from stormgrid.bayes.network import MISSING
from stormgrid.jit import kernel, look_up


def as_float32(values: np.ndarray) -> np.ndarray:
    """States are decided in float32, so a count and its decoded value always share one."""
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(values, np.float32)


def equal_frequency_breaks(values: np.ndarray, n_states: int) -> np.ndarray:
    """Breaks that put about as many values in each state. Ties can leave fewer states."""
    values = as_float32(values)
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) <= n_states:
        return _between(distinct[:-1], distinct[1:])
    below = np.cumsum(counts)
    cuts: list[int] = []
    # Each state takes an equal share of what is left, so a common value costs only one state.
    for remaining in range(n_states, 1, -1):
        first = cuts[-1] + 1 if cuts else 0
        if first >= len(distinct) - 1:
            break
        taken = below[first] - counts[first]
        target = taken + (below[-1] - taken) / remaining
        cuts.append(first + int(np.abs(below[first:-1] - target).argmin()))
    return _between(distinct[cuts], distinct[np.add(cuts, 1)])


def _between(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    middle = lower / 2 + upper / 2
    return np.where(middle > lower, middle, upper)  # neighbouring floats have no middle


def count_table(breaks: np.ndarray, value_of_count: np.ndarray) -> np.ndarray:
    """The state of each of the 256 or 65,536 counts that a band can hold."""
    table = np.empty(len(value_of_count), np.uint8)
    _compare(as_float32(value_of_count), breaks, table)
    return table


def every_count(dtype: np.dtype) -> np.ndarray | None:
    """Each value of a small integer type, ordered by bit pattern; None for other types."""
    if dtype.kind not in "iu" or dtype.itemsize > 2 or not dtype.isnative:
        return None
    return np.arange(256**dtype.itemsize, dtype=f"u{dtype.itemsize}").view(dtype)


def to_states(columns: Sequence[np.ndarray], rules: Sequence[np.ndarray]) -> np.ndarray:
    """States as (input, pixel). An input's rule is its `count_table`, or else its breaks."""
    states = np.empty((len(columns), len(columns[0])), np.uint8)
    for column, rule, out in zip(columns, rules, states, strict=True):
        if rule.dtype == np.uint8:
            look_up(column.view(f"u{column.itemsize}"), rule, out)
        else:
            _compare(as_float32(column), rule, out)
    return states


@kernel
def _compare(values: np.ndarray, breaks: np.ndarray, out: np.ndarray) -> None:
    # Counting the breaks passed, a fixed number at a time, vectorises; a binary search does not.
    for pixel in range(len(values)):
        out[pixel] = 1 if np.isfinite(values[pixel]) else MISSING
    group = np.empty(16, np.float32)
    for first in range(0, len(breaks), 16):
        group[:] = np.inf
        group[: min(16, len(breaks) - first)] = breaks[first : first + 16]
        for pixel in range(len(values)):
            passed = np.int32(0)
            for index in range(16):
                passed = np.int32(passed + (values[pixel] >= group[index]))
            out[pixel] += passed if out[pixel] != MISSING else 0
