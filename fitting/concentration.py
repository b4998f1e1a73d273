"""A hierarchical lognormal model of one pollutant, fitted by Gibbs sampling.

log C = mean + early years + land use + place + site + storm

The last four are normal, each with a deviation of its own. A mixed site takes each land use's
effect by its share of the runoff. A non-detect is drawn afresh below its limit in every sweep
(Tanner and Wong 1987).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import cho_solve, solve_triangular
from scipy.special import log_ndtr, ndtri_exp

from stormgrid.loads.spread import Spread

BURN_IN = 100
N_FIXED = 2  # the mean, and the early years
FIXED_DEVIATIONS = (100.0, 1.0)
PRIOR_DEVIATION, PRIOR_COUNT = 0.3, 1  # each level starts as if one effect of 0.3 had been seen


class ConcentrationFit(NamedTuple):
    mean: pd.Series  # by land use, weighted by flow
    cv: pd.Series
    spread: Spread
    early_factor: float
    n_sites: int
    n_samples: int


def fit_concentration(samples, places, runoff_shares, sweeps):
    """`places` and `runoff_shares`, which has a column per land use, are indexed by site."""
    site_of, numbers = pd.factorize(samples.site)
    shares = runoff_shares.loc[numbers].to_numpy()
    is_early = samples.is_early.groupby(site_of).mean()
    design = np.column_stack(
        [np.ones(len(numbers)), is_early, shares, pd.get_dummies(places.loc[numbers])]
    )
    draws = list(_sweeps(samples, site_of, design, shares.shape[1], BURN_IN + sweeps))[BURN_IN:]
    effects, variances, storm_factors = map(np.array, zip(*draws, strict=True))

    by_use = effects[:, :1] + effects[:, N_FIXED : N_FIXED + shares.shape[1]]
    overall = by_use @ (shares.sum(axis=0) / shares.sum())
    own_variance = (by_use - overall[:, None]).var(axis=0)
    _, place, site, storm = variances.mean(axis=0)
    place += overall.var()  # all rows share the error of the overall mean, as they do a place's
    mean = np.exp(by_use.mean(axis=0) + (own_variance + place + site) / 2) * storm_factors.mean()
    return ConcentrationFit(
        mean=pd.Series(mean, runoff_shares.columns),
        cv=pd.Series(np.sqrt(np.expm1(own_variance)), runoff_shares.columns),
        spread=Spread(*np.sqrt([place, site, storm])),
        early_factor=float(np.exp(effects[:, 1].mean())),
        n_sites=len(numbers),
        n_samples=len(samples),
    )


def _sweeps(samples, site_of, design, n_uses, count):
    """Each sweep's effects, its four variances, and its factor from a site's median to its mean."""
    rng = np.random.default_rng(0)
    limits, censored = np.log(samples.value.to_numpy()), samples.is_censored.to_numpy(bool)
    logs, n = limits.copy(), np.bincount(site_of)
    n_places = design.shape[1] - N_FIXED - n_uses
    weights = _flow_weights(samples)
    use, place, site, storm = 0.1, 0.2, 0.2, 0.6
    for _ in range(count):
        # The sites' own effects are integrated out of this step, so that the chain mixes quickly.
        site_logs = np.bincount(site_of, logs) / n
        prior = np.r_[np.square(FIXED_DEVIATIONS), [use] * n_uses, [place] * n_places]
        effects = _draw_effects(rng, design, site_logs, site + storm / n, prior)
        expected = design @ effects
        variance = 1 / (1 / site + n / storm)
        own = rng.normal(variance * n / storm * (site_logs - expected), np.sqrt(variance))
        centres = (expected + own)[site_of]
        logs[censored] = _draw_below(rng, centres[censored], np.sqrt(storm), limits[censored])
        levels = (*np.split(effects[N_FIXED:], [n_uses]), own, logs - centres)
        use, place, site, storm = (_draw_variance(rng, level) for level in levels)
        # A ratio of sums by flow (Snowdon 1991), since large storms are more dilute and the tails
        # are not lognormal. The lognormal's own factor would treble the mean of bacteria.
        storm_factor = (weights @ np.exp(logs)) / (weights @ np.exp(centres))
        yield effects, (use, place, site, storm), storm_factor


def _flow_weights(samples):
    """Each storm's runoff, or else its rain, over its site's mean. They sum to 1."""
    runoff, rain = (
        samples[depth] / samples[depth].groupby(samples.site).transform("mean")
        for depth in ("runoff_mm", "rain_mm")
    )
    weights = runoff.fillna(rain).fillna(0).to_numpy()
    return weights / weights.sum()


def _draw_effects(rng, design, values, variances, prior_variances):
    weighted = design.T / variances
    root = np.linalg.cholesky(weighted @ design + np.diag(1 / prior_variances))
    noise = solve_triangular(root.T, rng.normal(size=len(root)))
    return cho_solve((root, True), weighted @ values) + noise


def _draw_below(rng, centres, deviation, limits):
    log_shares = log_ndtr((limits - centres) / deviation) - rng.exponential(size=len(limits))
    return centres + deviation * ndtri_exp(log_shares)


def _draw_variance(rng, effects):
    squares = PRIOR_COUNT * PRIOR_DEVIATION**2 + effects @ effects
    return squares / rng.chisquare(PRIOR_COUNT + len(effects))
