"""The mean runoff coefficient as a line in imperviousness, and the spread around it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from stormgrid.loads.spread import Spread

# Few monitored sites are nearly unpaved, so the data alone cannot keep the intercept above 0.
LEAST_INTERCEPT = 0.02
FEWEST_STORMS = 2
MOST_DEVIATIONS = 2.5  # a site further off than this counts as if it lay there


class RunoffFit(NamedTuple):
    intercept: float
    slope: float
    spread: Spread
    n_sites: int

    def coefficient(self, impervious):
        return self.intercept + self.slope * impervious


def fit_runoff(sites, gauged):
    """Estimating equations (Liang and Zeger 1986), with errors in proportion to the mean.

    They fit the mean itself. A fit in logs would need a lognormal's correction, which is too large
    for a ratio that cannot exceed 1.
    """
    ratios = _site_ratios(gauged).join(sites[["place", "impervious"]]).dropna()
    ratios = ratios[ratios.n >= FEWEST_STORMS]
    storm = np.sqrt(ratios.squares.sum() / (ratios.n_effective - 1).sum())
    design = np.column_stack([np.ones(len(ratios)), ratios.impervious])
    same_place = ratios.place.to_numpy()[:, None] == ratios.place.to_numpy()
    sampling = storm**2 / ratios.n_effective.to_numpy()
    measured = ratios.ratio.to_numpy()

    line = np.linalg.lstsq(design, measured)[0]
    for _ in range(8):
        line[0] = max(line[0], LEAST_INTERCEPT)
        mean = design @ line
        errors = np.log(measured / mean)
        limit = MOST_DEVIATIONS * errors.std()
        errors = errors.clip(np.median(errors) - limit, np.median(errors) + limit)
        place, site = _components(errors, same_place, sampling)
        precision = np.linalg.inv(_covariance(place, site, same_place, sampling))
        line = _line(design / mean[:, None], np.exp(errors), precision)
    shared = np.sqrt(place**2 + 1 / precision.sum())
    return RunoffFit(*line, Spread(shared, site, storm), len(ratios))


def _site_ratios(gauged):
    """Each site's runoff over its rain, with what is needed for the error of that ratio."""

    def of_site(storms):
        ratio = storms.runoff_mm.sum() / storms.rain_mm.sum()
        n_effective = storms.rain_mm.sum() ** 2 / (storms.rain_mm**2).sum()  # Kish 1965
        misses = (storms.runoff_mm - ratio * storms.rain_mm) / storms.runoff_mm.sum()
        squares = (misses**2).sum() * n_effective**2
        return pd.Series(
            {"ratio": ratio, "n": len(storms), "n_effective": n_effective, "squares": squares}
        )

    return gauged.groupby("site")[["rain_mm", "runoff_mm"]].apply(of_site)


def _covariance(place, site, same_place, sampling):
    return place**2 * same_place + np.diag(site**2 + sampling)


def _components(errors, same_place, sampling):
    """The deviations of places and of sites, by restricted maximum likelihood."""

    def deviance(logs):
        covariance = _covariance(*np.exp(logs), same_place, sampling)
        precision = np.linalg.inv(covariance)
        centred = errors - precision.sum(axis=0) @ errors / precision.sum()
        determinants = np.linalg.slogdet(covariance)[1] + np.log(precision.sum())
        return determinants + centred @ precision @ centred

    return np.exp(minimize(deviance, np.log([0.3, 0.3]), bounds=[(-3, 1)] * 2).x)


def _line(design, measured, precision):
    """Generalised least squares, with the intercept kept at or above its floor."""
    line = np.linalg.solve(design.T @ precision @ design, design.T @ precision @ measured)
    if line[0] >= LEAST_INTERCEPT:
        return line
    rest, paved = measured - LEAST_INTERCEPT * design[:, 0], design[:, 1]
    return np.array([LEAST_INTERCEPT, paved @ precision @ rest / (paved @ precision @ paved)])
