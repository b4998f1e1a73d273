"""A hidden Markov chain that joins each pixel's yearly class probabilities.

It treats both directions of time alike. One that believed in building sooner than in clearing would
turn the maps' noise into growth.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from stormgrid.series.kernels import NO_VIEW, most_likely_paths

BUILT_FROM = 0.15  # the impervious share from which a class counts as built
STEPS_PER_NAT = 32  # evidence is held as bytes, since a chunk needs that of all its years at once
_UNKNOWN = NO_VIEW - 1  # the cost of a class that a year's model did not learn
_TINY = np.float32(1e-6)

REACH = 2  # how many pixels away a neighbour may be
# What is known of a pixel's neighbours, which picks its table of costs.
UNHEARD, STEADY, BUILDING, CLEARING = range(4)


@dataclass(frozen=True)
class ChainParams:
    """How readily the chain believes in a change. The manual has the trials behind these.

    The odds are those of one change between two views, against staying. They weigh the two
    errors, and are not estimates of how fast land changes.
    """

    development_odds: float = 0.02  # to a built class from another, or back, on a first look
    joint_odds: float = 0.5  # the same, where the first look saw the neighbours go that way
    fewest_neighbours: int = 6  # of 25 with the pixel itself, less any that went the other way
    other_odds: float = 0.002  # of any other change, and of one that the neighbours do not share
    # Much of a model's doubt about a pixel is the same every year, and says nothing of change.
    sharpness: float = 3  # the power to which its odds are raised
    surest_odds: float = 1_000  # no single view is proof
    few_views: float = 4  # a longer series has more chances to err, so each change must be surer
    longest_span: float = 5  # in the series' usual steps; a change is likelier over a gap


@dataclass(frozen=True)
class Chain:
    """The cost of each change, less a credit for the time between the two views."""

    change_costs: np.ndarray  # (what the neighbours did, old class, new class)
    span_credits: np.ndarray  # (earlier year, later year)
    is_built: np.ndarray
    params: ChainParams

    @classmethod
    def of(
        cls, years: Sequence[int], impervious: np.ndarray, params: ChainParams | None = None
    ) -> "Chain":
        """The chain for the rising `years` that have views, and classes' impervious shares."""
        params = params or ChainParams()
        is_built = impervious >= BUILT_FROM
        is_building = ~is_built[:, None] & is_built
        odds = np.full((4, *is_building.shape), params.other_odds)
        odds[UNHEARD, is_building | is_building.T] = params.development_odds
        odds[BUILDING, is_building] = odds[CLEARING, is_building.T] = params.joint_odds
        odds *= min(1, params.few_views / len(years))
        dates = np.array(years, float)
        usual_span = np.median(np.diff(dates)) if len(dates) > 1 else 1
        spans = np.clip((dates[None] - dates[:, None]) / usual_span, 1, params.longest_span)
        return cls(_in_steps(-np.log(odds)), _in_steps(np.log(spans)), is_built, params)

    @property
    def n_classes(self) -> int:
        """The number of classes, which is also the index of a pixel that was never seen."""
        return len(self.is_built)

    def costs(self, probabilities: np.ndarray, classes: Sequence[int]) -> np.ndarray:
        """What a year's view holds against each class, as (class, y, x) bytes.

        The `probabilities` are of the `classes` that its model knows, and NaN for no view.
        """
        logs = np.log(probabilities + _TINY)
        nats = (logs.max(axis=0) - logs) * np.float32(self.params.sharpness)
        costs = np.full((self.n_classes, *logs.shape[1:]), _UNKNOWN, np.uint8)
        costs[list(classes)] = _in_steps(np.fmin(nats, np.float32(np.log(self.params.surest_odds))))
        costs[:, np.isnan(logs[0])] = NO_VIEW
        return costs

    def decode(self, costs: np.ndarray) -> np.ndarray:
        """Each pixel's most likely classes as (year, y, x), from `costs` of (year, class, y, x).

        Land is built on in patches, and noise is scattered. So a first look at each pixel alone
        sets the odds for a second, and a pixel's classes depend on the costs within `REACH` of it.
        A change that happened out of view is dated to the first year that shows it.
        """
        for of_class in costs.swapaxes(0, 1):
            _fill_unknown(of_class)
        ends = self.paths(costs, np.full(costs.shape[2:], UNHEARD))[[0, -1]]
        was_built, is_built = np.append(self.is_built, False).astype(np.int8)[ends]
        net = is_built - was_built
        for axis in (0, 1):
            net = ndimage.correlate1d(net, np.ones(2 * REACH + 1), axis, mode="constant")
        fewest = self.params.fewest_neighbours
        settings = np.select([net >= fewest, net <= -fewest], [BUILDING, CLEARING], STEADY)
        return self.paths(costs, settings)

    def paths(self, costs: np.ndarray, settings: np.ndarray) -> np.ndarray:
        """The cheapest (year, y, x) classes, where `settings` picks each pixel's `change_costs`."""
        by_pixel = costs.reshape(len(self.span_credits), self.n_classes, -1)
        classes = np.empty((len(by_pixel), by_pixel.shape[2]), np.uint16)
        of_pixels = settings.astype(np.uint8).ravel()
        most_likely_paths(by_pixel, self.change_costs, of_pixels, self.span_credits, classes)
        return classes.reshape(len(costs), *costs.shape[2:])


def _fill_unknown(costs: np.ndarray) -> None:
    """Give a class whose labels cloud hid its mean cost in the pixel's other years."""
    if (is_unknown := costs == _UNKNOWN).any():
        is_known = costs < _UNKNOWN
        total, count = costs.sum(axis=0, dtype=np.int32, where=is_known), is_known.sum(axis=0)
        mean = np.where(count > 0, total // np.maximum(count, 1), _UNKNOWN).astype(np.uint8)
        np.copyto(costs, mean, where=is_unknown)


def _in_steps(nats: np.ndarray) -> np.ndarray:
    return np.rint(nats * STEPS_PER_NAT).astype(np.int32)
