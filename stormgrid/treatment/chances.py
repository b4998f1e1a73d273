"""How often each watershed stays in the plan, when it is made again for other likely loads."""

import numpy as np

from stormgrid.loads.intervals import NOTHING_KNOWN, Uncertainty
from stormgrid.treatment.goal import Goal
from stormgrid.treatment.knapsack import Upgrades, take

_MOST_DRAWS, _FEWEST_DRAWS, _DRAW_BUDGET = 1_000, 100, 5_000_000
_DROPPED_BITS = 18  # of a float32, which leaves 32 bins for each doubling


def chances_in_plan(
    upgrades: Upgrades, zone_of_source: np.ndarray, goal: Goal, doubt: Uncertainty
) -> np.ndarray:
    """Each zone's chance of being in the plan, or NaN. A draw scales a zone's sources alike."""
    chances = doubt.estimate[:-1] * np.nan
    planned = np.unique(zone_of_source)
    zones = planned[np.isfinite((doubt.estimate + doubt.map_variance)[planned])]
    zone = zone_of_source[upgrades.source]
    # A zone whose load is unknown has no draws, but still competes with its known sources.
    if doubt.covers == NOTHING_KNOWN or not len(zones) or not len(zone):
        return chances
    n_draws = int(np.clip(_DRAW_BUDGET / len(zone), _FEWEST_DRAWS, _MOST_DRAWS))
    estimate = doubt.estimate[zones]
    # Watersheds that overlap add up to more than the whole.
    counted_once = np.fmin(1, doubt.estimate[-1] / (estimate.sum() or 1))
    value = upgrades.value.astype(np.float32)
    best = np.zeros(len(chances), np.float32)
    np.maximum.at(best, zone, value)
    factor, counts = np.ones(len(chances), np.float32), np.zeros(len(chances))
    for loads in (row for block in doubt.draws(zones, n_draws) for row in np.maximum(block, 0)):
        factor[zones] = np.maximum(loads / np.where(estimate > 0, estimate, 1), 1e-12)
        scale = factor[zone]
        if goal.budget is not None:
            amounts, limit = upgrades.cost, goal.budget
        else:
            amounts = upgrades.removed * scale
            limit = goal.load or (goal.share or 0) * loads.sum() * counted_once
        last_bin, of_last_bin = _margin(value * scale, amounts, limit)
        is_in = _bins(best * factor) > last_bin
        is_in[zone[of_last_bin]] = True
        counts += is_in
    chances[zones] = counts[zones] / n_draws
    return chances


def _bins(values: np.ndarray) -> np.ndarray:
    """Bin positive floats by their leading bits, which are in the same order as their values."""
    return values.view(np.int32) >> _DROPPED_BITS


def _margin(values: np.ndarray, amounts: np.ndarray, limit: float) -> tuple[int, np.ndarray]:
    """The bin of values where the limit is reached, and the upgrades in it that are taken.

    It chooses what sorting every upgrade would, but sorts only that bin.
    """
    bins = _bins(values)
    running = np.cumsum(np.bincount(bins, amounts)[::-1])
    n_whole = int(np.searchsorted(running, limit, side="right"))
    if n_whole == len(running):
        return 0, np.array([], int)
    last_bin = len(running) - 1 - n_whole
    inside = np.flatnonzero(bins == last_bin)
    inside = inside[np.argsort(-values[inside], kind="stable")]
    left = limit - (running[n_whole - 1] if n_whole else 0)
    return last_bin, inside[: len(take(amounts[inside], left))]
