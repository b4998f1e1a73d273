"""A hidden Markov chain that joins each pixel's yearly class probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stormgrid.history.kernels import most_likely_paths

BUILT_FROM = 0.15  # the impervious fraction from which a class counts as built
BLOCK_PIXELS = 4096  # keeps the evidence in the processor's cache


@dataclass(frozen=True)
class ChainParams:
    """How readily the chain believes in a change. docs/change.md has the trials behind these.

    The rates are yearly odds of one change against staying. They weigh the two errors, and are not
    estimates of how fast land changes.
    """

    development_rate: float = 0.01
    other_rate: float = 0.001
    reversion_rate: float = 0.00001
    floor: float = 0.01  # added to each probability, so that no single view is proof
    longest_span_years: float = 5


@dataclass(frozen=True, eq=False)
class Chain:
    """The scores of each change, and of the time between two views."""

    log_rates: np.ndarray  # (old class, new class)
    log_spans: np.ndarray  # (earlier year, later year)
    floor: float

    @classmethod
    def of(
        cls,
        years: Sequence[int],
        impervious_of_class: ArrayLike,
        priors: ArrayLike | None = None,
        params: ChainParams | None = None,
    ) -> "Chain":
        """The chain for rising `years`, and classes with these impervious fractions and shares."""
        params = params or ChainParams()
        dates = np.asarray(years, float)
        impervious = np.asarray(impervious_of_class, float)
        if not len(dates) or not (np.diff(dates) > 0).all():
            raise ValueError(f"The years must rise, but they are {list(years)}.")
        is_built = impervious >= BUILT_FROM
        rates = np.full((len(impervious),) * 2, params.other_rate)
        rates[np.ix_(impervious < BUILT_FROM, is_built)] = params.development_rate
        rates[np.ix_(is_built, impervious < BUILT_FROM)] = params.reversion_rate
        log_rates = np.log(rates)
        np.fill_diagonal(log_rates, -np.inf)
        spans = np.clip(dates[None] - dates[:, None], 1, params.longest_span_years)
        return cls(log_rates, np.log(spans), params.floor)

    @property
    def n_classes(self) -> int:
        """How many classes there are, which is also the index of a pixel never seen."""
        return len(self.log_rates)

    def evidence(self, probabilities: np.ndarray) -> np.ndarray:
        """What each view adds to the score of each class."""
        return np.log(probabilities + np.float32(self.floor))

    def decode(self, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's most likely classes, from (year, class, y, x) with NaN for no view.

        Returns the class indices as uint16, and whether each was inferred from other years. Both
        are (year, y, x). A pixel never seen is `n_classes` in every year, and is not inferred.
        A change that happened out of view is dated to the first year that shows it.
        """
        n_years = len(self.log_spans)
        if probabilities.shape[:2] != (n_years, self.n_classes):
            raise ValueError(
                f"The probabilities are {probabilities.shape}, but the chain has {n_years} years "
                f"and {self.n_classes} classes."
            )
        by_pixel = np.asarray(probabilities, np.float32).reshape(n_years, self.n_classes, -1)
        classes = np.empty((n_years, by_pixel.shape[2]), np.uint16)
        is_inferred = np.empty(classes.shape, bool)
        for start in range(0, by_pixel.shape[2], BLOCK_PIXELS):
            block = np.s_[..., start : start + BLOCK_PIXELS]
            is_seen = by_pixel[block].sum(axis=1) > 0  # false for NaN
            paths = np.empty(is_seen.shape, np.uint16)
            evidence = np.ascontiguousarray(self.evidence(by_pixel[block]))
            most_likely_paths(evidence, is_seen, self.log_rates, self.log_spans, paths)
            classes[block], is_inferred[block] = paths, ~is_seen & is_seen.any(axis=0)
        shape = (n_years, *probabilities.shape[2:])
        return classes.reshape(shape), is_inferred.reshape(shape)
