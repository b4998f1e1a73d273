"""Which watershed drains into which, and sums over all that lies upstream."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import shapely

from stormgrid.errors import InputError, listing, warn
from stormgrid.grid.packed_outlines import BATCH_BYTES, Outlines, runs_of

OUTLET = -1
_MOST_OVERLAP = 0.01  # of the larger of two watersheds
_SLIVER, _ALL_SLIVERS = 0.1, 0.001  # of the smaller of two, and of all that drain to one outlet


@dataclass(frozen=True)
class Drainage:
    """Watersheds, by position. Each drains into at most one other, and there is no loop."""

    drains_to: np.ndarray
    links: list[tuple[int, int]] = field(compare=False)  # (from, to), headwaters first

    @classmethod
    def of(cls, names: Sequence[str], downstream: Sequence[str | None]) -> Self:
        counts = Counter(names)
        if unclear := sorted({name for name in downstream if name and counts[name] > 1}):
            raise InputError(
                f"Several watersheds are named {listing(unclear)}, so it is unclear which of them "
                "receives the flow. Dissolve them into one, or give a `name_column` of unique IDs."
            )
        position: dict[str | None, int] = {name: at for at, name in enumerate(names)}
        drains_to = [position.get(name, OUTLET) for name in downstream]
        order = _headwaters_first(drains_to)
        if len(order) < len(names):
            raise _loop_error(names, drains_to, set(range(len(names))) - set(order))
        links = [(at, drains_to[at]) for at in order if drains_to[at] != OUTLET]
        return cls(np.array(drains_to), links)

    def accumulate(self, values: np.ndarray) -> np.ndarray:
        """Each watershed's row of values, plus those of all upstream. A NaN is carried down."""
        totals = np.array(values, float)
        for source, target in self.links:
            totals[target] += totals[source]
        return totals

    def outlets(self) -> np.ndarray:
        """The last watershed that each one's water passes through."""
        last = list(range(len(self.drains_to)))
        for source, target in reversed(self.links):
            last[source] = last[target]
        return np.array(last)

    def catchments(self, outlines: Outlines, wanted: Sequence[int]) -> dict[int, shapely.Geometry]:
        """The outline of each wanted watershed together with all that drains into it."""
        first_below = np.full(len(self.drains_to), OUTLET)
        first_below[list(wanted)] = wanted
        for source, target in reversed(self.links):
            if first_below[source] == OUTLET:
                first_below[source] = first_below[target]
        pieces = {at: [outlines.shapes(np.flatnonzero(first_below == at))] for at in wanted}
        found = {}
        for at in _headwaters_first(self.drains_to.tolist()):
            if at in pieces:
                found[at] = shapely.union_all(np.hstack(pieces.pop(at)))
                below = self.drains_to[at]
                if below != OUTLET and first_below[below] != OUTLET:
                    pieces[first_below[below]].append(np.array([found[at]], object))
        return found


def _headwaters_first(drains_to: list[int]) -> list[int]:
    """The watersheds in Kahn's (1962) order, which leaves out just those that lie on a loop."""
    n_inflows = Counter(drains_to)
    order = [at for at in range(len(drains_to)) if not n_inflows[at]]
    for at in order:  # it grows as it is read
        target = drains_to[at]
        n_inflows[target] -= 1
        if target != OUTLET and not n_inflows[target]:
            order.append(target)
    return order


def _loop_error(names: Sequence[str], drains_to: list[int], on_loops: set[int]) -> InputError:
    loop = [min(on_loops)]
    while drains_to[loop[-1]] != loop[0]:
        loop.append(drains_to[loop[-1]])
    problem = f"{listing(names[at] for at in loop)} drain into each other, in that order"
    if len(loop) == 1:
        problem = f"{names[loop[0]]!r} drains into itself"
    others = listing(names[at] for at in sorted(on_loops - set(loop)))
    return InputError(
        f"The downstream links form a loop: {problem}. "
        + (f"Other loops hold {others}. " if others else "")
        + "Water must reach an outlet: correct a link, or leave the outlet's link blank."
    )


def _overlaps(outlines: Outlines, outlet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (2, pair) outlines with one outlet whose insides meet, and the area that each shares."""
    boxes = shapely.box(*outlines.bounds.T)
    first, second = shapely.STRtree(boxes).query(boxes)
    near = np.stack([first, second])[:, (first < second) & (outlet[first] == outlet[second])]
    pairs, shared = [], []
    for run in runs_of(outlines.sizes[near].sum(axis=0), 4 * BATCH_BYTES):
        needed, at = np.unique(near[:, run], return_inverse=True)
        shapes = outlines.shapes(needed)[at.reshape(2, -1)]
        meet = shapely.relate_pattern(*shapes, "2********")
        pairs.append(near[:, run][:, meet])
        shared.append(shapely.area(shapely.intersection(*shapes[:, meet])))
    return np.hstack(pairs), np.concatenate(shared)


def check_overlaps(drainage: Drainage, names: Sequence[str], outlines: Outlines) -> None:
    """Refuse or warn of ground in two watersheds with one outlet, where it would count twice."""
    outlet, areas = drainage.outlets(), outlines.areas
    pairs, shared = _overlaps(outlines, outlet)

    def named(which: np.ndarray) -> str:
        worst_first = pairs[:, which][:, np.argsort(-shared[which], kind="stable")]
        return listing((f"{names[a]} and {names[b]}" for a, b in worst_first.T), most=5)

    if (is_large := shared > _MOST_OVERLAP * areas[pairs].max(axis=0)).any():
        raise InputError(
            f"Linked watersheds overlap: {named(is_large)}. The ground that they share would "
            "count twice downstream. Cut each down to its own ground, or drop "
            "`downstream_column`: the total of a whole basin already holds all that is upstream."
        )
    of_pair = outlet[pairs[0]]
    twice = np.bincount(of_pair, shared, len(names))
    share_twice = twice[of_pair] / np.bincount(outlet, areas)[of_pair]
    matters = (share_twice > _ALL_SLIVERS) | (shared > _SLIVER * areas[pairs].min(axis=0))
    if matters.any():
        warn(
            f"Linked watersheds overlap a little: {named(matters)}. Up to "
            f"{100 * share_twice[matters].max():.2g} % of an outlet's upstream area counts twice."
        )
