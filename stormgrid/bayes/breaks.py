"""Where to cut a continuous input into states (Park 2004, section 3.2)."""

import heapq

import numpy as np
from scipy.special import xlogy

from stormgrid.bayes.states import as_float32

DISCRETISATIONS = ("equal_frequency", "equal_width", "standard_deviation", "entropy")
_CANDIDATE_STATES = 512  # entropy tries this many equal-frequency cuts, not every value
_DEVIATIONS = 3.5  # with seven states each is then one deviation wide, as in Park's study


def find_breaks(values: np.ndarray, classes: np.ndarray, method: str, n_states: int) -> np.ndarray:
    """Ascending float32 breaks for at most `n_states` states. NaN is left out."""
    values = as_float32(values)
    present = np.isfinite(values)
    if method == "equal_frequency" or not present.any():
        return equal_frequency_breaks(values, n_states)
    if method == "entropy":
        return _entropy_breaks(values[present], classes[present], n_states)
    known = values[present].astype(np.float64)
    low, high = known.min(), known.max()
    if method == "standard_deviation":
        low, high = known.mean() + np.array([-1, 1]) * _DEVIATIONS * known.std()
    breaks = np.unique(as_float32(np.linspace(low, high, n_states + 1)[1:-1]))
    return breaks[(breaks > known.min()) & (breaks <= known.max())]


def equal_frequency_breaks(values: np.ndarray, n_states: int) -> np.ndarray:
    """Breaks that put about as many values in each state. Ties can leave fewer states."""
    values = as_float32(values)
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) <= n_states:
        return _between(distinct[:-1], distinct[1:])
    below = np.cumsum(counts)
    cuts: list[int] = []
    # Each state takes an equal fraction of what is left, so a common value costs only one state.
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


def _entropy_breaks(values: np.ndarray, classes: np.ndarray, n_states: int) -> np.ndarray:
    """Breaks after Fayyad and Irani (1993). The best comes first, so the count can be capped."""
    candidates = equal_frequency_breaks(values, _CANDIDATE_STATES)
    counts = np.zeros((len(candidates) + 1, classes.max() + 1))
    np.add.at(counts, (np.searchsorted(candidates, values, "right"), classes), 1)
    pending = _worthy_cut(counts, 0, len(counts))
    cuts: list[int] = []
    while pending and len(cuts) < n_states - 1:
        _, start, cut, stop = heapq.heappop(pending)
        cuts.append(cut)
        for found in _worthy_cut(counts, start, cut) + _worthy_cut(counts, cut, stop):
            heapq.heappush(pending, found)
    return candidates[np.sort(np.array(cuts, int)) - 1]


def _worthy_cut(counts: np.ndarray, start: int, stop: int) -> list[tuple[float, int, int, int]]:
    """The best cut of these rows, if it shortens the description of their classes."""
    if stop - start < 2:
        return []
    whole = counts[start:stop].sum(axis=0)
    below = counts[start : stop - 1].cumsum(axis=0)
    saved = _total_bits(whole) - _total_bits(below) - _total_bits(whole - below)
    best = int(saved.argmax())
    if saved[best] > max(_cost_of_cut(whole, below[best]), 0):
        return [(-float(saved[best]), start, start + best + 1, stop)]
    return []


def _cost_of_cut(whole: np.ndarray, below: np.ndarray) -> float:
    """The bits that describing a cut takes, from the class counts of the range and below it."""
    own, left, right = (
        np.count_nonzero(part) * _total_bits(part) / max(part.sum(), 1)
        for part in (whole, below, whole - below)
    )
    n_choices = max(whole.sum() - 1, 1) * (3.0 ** np.count_nonzero(whole) - 2)
    return float(np.log2(n_choices) - own + left + right)


def _total_bits(counts: np.ndarray) -> np.ndarray:
    """The number of samples times the entropy of their classes."""
    total = counts.sum(axis=-1)
    return (xlogy(total, total) - xlogy(counts, counts).sum(axis=-1)) / np.log(2)
