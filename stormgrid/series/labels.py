"""Which labelled pixels still had their label in another year.

A year's bands are a mixture (after Lawrence and Schölkopf 2001). A pixel that kept its class looks
as its class and its own bands in the labels' year predict. One that changed looks like any pixel of
another class, or like nothing that is labelled. The prediction is a regression, which takes up any
gain, offset or mix of bands, so the two years need not share units or bands.
"""

import numpy as np
from scipy.special import expit, logsumexp

FEWEST_SAMPLES = 30  # below this, a change cannot be told from the scatter
_ROUNDS = 12
_DEGREES_OF_FREEDOM = 6  # of Student's t, so that a class's odd pixels are not taken for change
_POOLED_SAMPLES = 10  # a small class's scatter leans on that of all classes
_LEAST_VARIANCE = 1e-4  # so that rounding is no change where the two years are the same
_CHANGED_SHARES = 0.02, 0.5  # the bounds of each class's
_UNLABELLED_SHARE = 0.1  # of the changes
_SURE = 0.9  # a changed pixel that is kept does more harm than a sound one that is lost


def unchanged(
    bands_of_label_year: np.ndarray, bands_of_year: np.ndarray, classes: np.ndarray
) -> np.ndarray:
    """Mark the samples that did not change. The bands are (sample, band), with NaN for a gap.

    One that the year did not see is false. At least half of each class's others are true.
    """
    is_seen = np.isfinite(bands_of_year).any(axis=1)
    before, after = (_standardised(each[is_seen]) for each in (bands_of_label_year, bands_of_year))
    if len(after) < FEWEST_SAMPLES or not after.size:
        return is_seen
    index = np.unique(classes[is_seen], return_inverse=True)[1]
    members = [np.flatnonzero(index == each) for each in range(index.max() + 1)]
    before, after = _filled(before, members), _filled(after, members)

    chances = _nearer_half(after, members)
    changed_shares = np.full(len(members), _CHANGED_SHARES[1])
    for _ in range(_ROUNDS):
        if_kept = _densities(after - _predicted(before, after, members, chances), members, chances)
        odds = if_kept[index, np.arange(len(index))] - _density_if_changed(after, members, chances)
        odds += np.log(1 / changed_shares - 1)[index]
        chances = expit(odds)
        for rows in members:
            chances[rows[odds[rows] >= np.median(odds[rows])]] = 1
        changed_shares = np.clip([1 - chances[rows].mean() for rows in members], *_CHANGED_SHARES)
    mask = is_seen.copy()
    mask[is_seen] = chances > _SURE
    return mask


def _standardised(bands: np.ndarray) -> np.ndarray:
    """The bands that vary, each with a mean of 0 and a deviation of 1."""
    values = np.ma.masked_invalid(np.asarray(bands, float))
    if not len(values):
        return values.filled(np.nan)
    values = values[:, np.ma.filled(values.std(axis=0), 0) > 0]
    return ((values - values.mean(axis=0)) / values.std(axis=0)).filled(np.nan)


def _filled(bands: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    """The bands with their class's mean in each gap, which is no evidence of change."""
    filled = bands.copy()
    for rows in members:
        values = np.ma.masked_invalid(bands[rows])
        filled[rows] = np.where(np.isnan(bands[rows]), values.mean(axis=0).filled(0), bands[rows])
    return filled


def _nearer_half(bands: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    """A weight of 1 for the samples nearest their class's median. The fit starts from them."""
    chances = np.zeros(len(bands))
    for rows in members:
        distances = np.square(bands[rows] - np.median(bands[rows], axis=0)).sum(axis=1)
        chances[rows] = distances <= np.median(distances)
    return chances


def _centred(values: np.ndarray, members: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    centred = values.copy()
    for rows in members:
        centred[rows] -= np.average(values[rows], axis=0, weights=weights[rows])
    return centred


def _predicted(
    before: np.ndarray, after: np.ndarray, members: list[np.ndarray], weights: np.ndarray
) -> np.ndarray:
    """How far each sample should lie from its class's mean, by one slope for all classes."""
    before, after = (_centred(each, members, weights) for each in (before, after))
    root = np.sqrt(weights)[:, None]
    return np.asarray(before @ np.linalg.lstsq(before * root, after * root, rcond=1e-6)[0])


def _densities(values: np.ndarray, members: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """The (class, sample) logarithm of each class's density, less a constant."""
    centred, n_bands = _centred(values, members, weights), values.shape[1]
    scatters = [(centred[rows].T * weights[rows]) @ centred[rows] for rows in members]
    pooled = _POOLED_SAMPLES * np.sum(scatters, axis=0) / weights.sum()
    logs = np.empty((len(members), len(values)))
    for own, rows, scatter in zip(logs, members, scatters, strict=True):
        covariance = (scatter + pooled) / (weights[rows].sum() + _POOLED_SAMPLES)
        root = np.linalg.cholesky(covariance + _LEAST_VARIANCE * np.eye(n_bands))
        mean = values[rows[0]] - centred[rows[0]]
        distances = np.square((values - mean) @ np.linalg.inv(root).T).sum(axis=1)
        tails = (_DEGREES_OF_FREEDOM + n_bands) / 2 * np.log1p(distances / _DEGREES_OF_FREEDOM)
        own[:] = -np.log(np.diag(root)).sum() - tails
    return logs


def _density_if_changed(
    bands: np.ndarray, members: list[np.ndarray], weights: np.ndarray
) -> np.ndarray:
    everyone = np.arange(len(bands))
    of_anything = _densities(bands, [everyone], np.ones(len(bands)))[0] + np.log(_UNLABELLED_SHARE)
    of_others = _densities(bands, members, weights) - np.log(max(len(members) - 1, 1))
    for own, rows in zip(of_others, members, strict=True):
        own[rows] = -np.inf
    return np.asarray(logsumexp([of_anything, *of_others], axis=0))
