"""How sure each total is, given map error and the uncertainty of the concentrations."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import gammaincinv

from stormgrid.loads.class_properties import ClassProperties
from stormgrid.zonal.sums import Sums

_TAIL = 0.05
_MOST_DRAWS, _FEWEST_DRAWS, _DRAW_BUDGET = 2_000, 100, 500_000
NOTHING_KNOWN = "none: no uncertainty is known"


@dataclass(frozen=True)
class Uncertainty:
    """Of one pollutant's load, in kg per zone."""

    estimate: np.ndarray
    map_variance: np.ndarray
    spreads: sparse.csr_array  # (zone, class): the standard deviation due to each concentration
    covers: str

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The 90 % interval of a gamma distribution round the estimate."""
        if self.covers == NOTHING_KNOWN:
            return self.estimate * np.nan, self.estimate * np.nan
        variance = self.map_variance + (self.spreads**2).sum(axis=1)
        mean = np.maximum(self.estimate, np.sqrt(variance) / 2)  # a mapped zero may hide some load
        shape = np.clip(mean**2 / np.maximum(variance, 1e-80), 0.25, 1e12)
        low, high = (
            np.where(variance == 0, self.estimate, mean * gammaincinv(shape, q) / shape)
            for q in (_TAIL, 1 - _TAIL)
        )
        return np.minimum(low, self.estimate), np.maximum(high, self.estimate)

    def chance_of_top_tenth(self, mapped_m2: np.ndarray) -> np.ndarray:
        """By yield. A concentration's error hits all zones at once; map errors are their own."""
        chances = self.estimate * np.nan
        known = np.flatnonzero(np.isfinite(self.estimate + self.map_variance)[:-1])
        if self.covers == NOTHING_KNOWN or not len(known):
            return chances
        rng = np.random.default_rng(0)
        n_draws = int(np.clip(_DRAW_BUDGET / len(known), _FEWEST_DRAWS, _MOST_DRAWS))
        draws = rng.standard_normal((n_draws, len(known)), np.float32) * np.sqrt(
            self.map_variance[known]
        )
        if self.spreads.count_nonzero():
            draws += (self.spreads[known] @ rng.standard_normal((self.spreads.shape[1], n_draws))).T
        yields = ((draws + self.estimate[known]) / mapped_m2[known]).astype(np.float32)
        n_top = -(-len(known) // 10)
        bar = np.partition(yields, -n_top, axis=1)[:, [-n_top]]
        above, tied = yields > bar, yields == bar
        left = (n_top - above.sum(axis=1, keepdims=True)) / tied.sum(axis=1, keepdims=True)
        chances[known] = (above + tied * left).mean(axis=0)
        return chances


def uncertainty(sums: Sums, profile: ClassProperties, pollutant: int) -> Uncertainty:
    loads, cv = sums.load_kg[pollutant], profile.concentration_cv[pollutant]
    estimate, stated = sums.per_zone(loads), np.isfinite(cv[sums.of_class])
    spread = np.nan_to_num(loads * cv[sums.of_class])
    spreads = sparse.csr_array((spread, (sums.zone, sums.of_class)), (sums.n_zones + 1, len(cv)))
    of_map = _map_error(sums, profile, pollutant)
    concentration = "concentration uncertainty" + (
        "" if stated[loads > 0].all() else " (of some classes)"
    )
    sources = ["map error"] * (of_map is not None) + [concentration] * bool(stated.any())
    covers = " and ".join(sources) + " only" * (len(sources) == 1) or NOTHING_KNOWN
    return Uncertainty(estimate, estimate * 0 if of_map is None else of_map, spreads, covers)


def _map_error(sums: Sums, profile: ClassProperties, pollutant: int) -> np.ndarray | None:
    """The variance per zone. A class that the model does not know has none."""
    error, size = profile.map_error, len(profile.labels)
    if error is None or not set(error.labels) <= set(profile.labels):
        return None
    runoff, ratio = sums.depths["runoff"], np.ones(size)
    water = runoff if profile.runoff_is_measured else runoff + sums.depths["retained"]
    if not profile.runoff_is_measured:
        # What ran off in this run reflects its soils and rainfall better than the table does.
        shed, fallen = (np.bincount(sums.of_class, values, size) for values in (runoff, water))
        is_seen = (fallen > 0) & (not profile.is_weighted)
        ratio = np.where(is_seen, shed / np.where(is_seen, fallen, 1), profile.runoff_ratio)
    known = list(map(profile.labels.index, error.labels))
    unit_loads = (ratio * profile.concentration_mg_l[pollutant] * 1e-6)[known]  # kg per mm and m2
    if not np.isfinite(unit_loads).all():
        return None
    variance = np.zeros(size)
    variance[known] = error.squared_errors(unit_loads)
    total = sums.per_zone(water)
    local = sums.per_zone(water * variance[sums.of_class]) / np.where(total > 0, total, 1)
    of_mean = error.variance_of_mean(unit_loads, np.nan_to_num(sums.per_zone(sums.area_m2)), local)
    return of_mean * total**2
