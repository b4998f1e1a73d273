"""The best mix of practices, as the linear relaxation of a multiple-choice knapsack.

Only practices on the upper convex hull of removal against cost are worth building. Moving a source
from one of them to the next is an upgrade, and taking upgrades in order of removal per unit of cost
is optimal (Sinha and Zoltners 1979). Sources differ only in scale, so one hull serves them all.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

_ROUNDING = 1e-12


def efficient_practices(cost_per_ha: np.ndarray, removal: np.ndarray) -> np.ndarray:
    """The practices on the hull, cheapest first. An unknown cost or rate rules one out."""
    hull: list[int] = []
    cost, rate = 0.0, 0.0
    while len(better := np.flatnonzero((removal > rate) & np.isfinite(cost_per_ha))):
        price = (cost_per_ha[better] - cost) / (removal[better] - rate)
        cheapest = better[price <= price.min() + abs(price.min()) * _ROUNDING]
        hull.append(int(cheapest[removal[cheapest].argmax()]))
        cost, rate = cost_per_ha[hull[-1]], removal[hull[-1]]
    return np.array(hull, int)


@dataclass(frozen=True)
class Upgrades:
    """Every upgrade of every source, best value first."""

    hull: np.ndarray
    source: np.ndarray
    level: np.ndarray  # the place on the hull that it moves the source to
    cost: np.ndarray
    removed: np.ndarray
    value: np.ndarray  # removed per unit of cost; infinite if it is free

    @classmethod
    def of(
        cls, load: np.ndarray, paved_ha: np.ndarray, cost_per_ha: np.ndarray, removal: np.ndarray
    ) -> Self:
        """Rank the upgrades. `load` and `paved_ha` are of each source's treatable part."""
        hull = efficient_practices(cost_per_ha, removal)
        usable = np.flatnonzero((load > 0) & (paved_ha > 0))
        more_cost, more_removal = (np.diff(v[hull], prepend=0) for v in (cost_per_ha, removal))
        with np.errstate(divide="ignore"):
            value = np.outer(more_removal / more_cost, load[usable] / paved_ha[usable]).ravel()
        order = np.argsort(-value, kind="stable")  # so that a tie keeps a source's levels in order
        level, at = np.divmod(order, max(len(usable), 1))
        source = usable[at]
        cost, removed = more_cost[level] * paved_ha[source], more_removal[level] * load[source]
        return cls(hull, source, level, cost, removed, value[order])

    def mix(self, taken: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Source, practice and share of its treatable part, once these upgrades are taken."""
        source, level = self.source[: len(taken)], self.level[: len(taken)]
        reached = np.zeros((source.max(initial=0) + 1, len(self.hull) + 1))
        reached[source, level] = taken
        shares = reached[:, :-1] - reached[:, 1:]
        source, level = np.nonzero(shares > 0)
        return source, self.hull[level], shares[source, level]


def take(amounts: np.ndarray, limit: float) -> np.ndarray:
    """How much of each to take, from the first on, to sum to the limit. The rest are left off."""
    running = np.cumsum(amounts)
    n_whole = int(np.searchsorted(running, limit, side="right"))
    left = limit - (running[n_whole - 1] if n_whole else 0)
    if n_whole == len(amounts) or left <= limit * _ROUNDING:
        return np.ones(n_whole)
    return np.append(np.ones(n_whole), min(left / amounts[n_whole], 1))
