"""From values to states, given the breaks."""

from collections.abc import Sequence

import numpy as np

from stormgrid.bayes.network import MISSING
from stormgrid.jit import kernel, look_up


def as_float32(values: np.ndarray) -> np.ndarray:
    """Values as float32, in which a digital number and its decoded value get the same state."""
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(values, np.float32)


def count_table(breaks: np.ndarray, decoded: np.ndarray) -> np.ndarray:
    """The state of each of the 256 or 65,536 digital numbers that a band can hold."""
    table = np.empty(len(decoded), np.uint8)
    _compare(as_float32(decoded), breaks, table)
    return table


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
