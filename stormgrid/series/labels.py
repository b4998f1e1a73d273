"""Which labelled pixels still had their label in another year."""

import numpy as np
from scipy.stats import chi2

FEWEST_SAMPLES = 30  # below this, a change cannot be told from the scatter
FEWEST_OF_CLASS = 10
CONFIDENCE = 0.99
N_ROUNDS = 5


def unchanged(
    bands_of_label_year: np.ndarray, bands_of_year: np.ndarray, classes: np.ndarray
) -> np.ndarray:
    """Mark the samples that did not change. The bands are (sample, band), with NaN for a gap.

    The year's bands are predicted from the label year's bands and the class, by a regression that
    is refitted without its outliers. A sample changed if its residual is unlike those of its class.
    The regression takes up any gain, offset or mix of bands, and the class terms take up the
    season, so the two years need not share units or bands.

    A sample that the year did not see is false. One that only the label year did not see is judged
    by its class alone. At least half of the seen samples of each class are kept.
    """
    after = _standardised(bands_of_year)
    is_seen = np.isfinite(after).any(axis=1)
    if is_seen.sum() < FEWEST_SAMPLES:
        return np.isfinite(bands_of_year).any(axis=1)
    before, after = _standardised(bands_of_label_year)[is_seen], after[is_seen]
    index = np.unique(np.asarray(classes)[is_seen], return_inverse=True)[1]
    members = [np.flatnonzero(index == each) for each in range(index.max() + 1)]
    has_before = np.isfinite(before).any(axis=1)
    before, after = _filled(before, members), _filled(after, members)

    is_kept = np.ones(len(after), bool)
    for _ in range(N_ROUNDS):
        residuals = _residuals(before, after, members, is_kept)
        # Those with no earlier view scatter more, so they are compared with each other.
        groups = [rows[has_before[rows] == has] for rows in members for has in (True, False)]
        is_kept = _inliers(residuals, [rows for rows in groups if len(rows)], is_kept)
    mask = np.zeros(len(is_seen), bool)
    mask[is_seen] = is_kept
    return mask


def _standardised(bands: np.ndarray) -> np.ndarray:
    """The bands that vary, each with a mean of 0 and a deviation of 1."""
    values = np.ma.masked_invalid(np.asarray(bands, float))
    if not len(values):
        return values.filled(np.nan)
    values = values[:, np.ma.filled(values.std(axis=0), 0) > 0]
    return ((values - values.mean(axis=0)) / values.std(axis=0)).filled(np.nan)


def _filled(bands: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    """With its class's mean in each gap, which is no evidence of change."""
    filled = bands.copy()
    for rows in members:
        values = np.ma.masked_invalid(bands[rows])
        filled[rows] = np.where(np.isnan(bands[rows]), values.mean(axis=0).filled(0), bands[rows])
    return filled


def _residuals(
    before: np.ndarray, after: np.ndarray, members: list[np.ndarray], is_kept: np.ndarray
) -> np.ndarray:
    """What one slope for all classes, and a level for each, leave unexplained."""
    before, after = before.copy(), after.copy()
    for rows in members:
        kept = rows[is_kept[rows]]
        before[rows] -= before[kept].mean(axis=0)
        after[rows] -= after[kept].mean(axis=0)
    slopes = np.linalg.lstsq(before[is_kept], after[is_kept], rcond=1e-6)[0]
    residuals = after - before @ slopes
    for rows in members:
        residuals[rows] -= np.median(residuals[rows], axis=0)
    return residuals


def _inliers(residuals: np.ndarray, groups: list[np.ndarray], is_kept: np.ndarray) -> np.ndarray:
    """Whether each Mahalanobis distance is within the limit, scaled by its group's median."""
    n_bands = residuals.shape[1]
    kept = residuals[is_kept]
    # The ridge keeps rounding errors from counting as change where the two years are the same.
    covariance = kept.T @ kept / len(kept) + 1e-4 * np.eye(n_bands)
    distances = np.einsum("sb,sb->s", residuals @ np.linalg.inv(covariance), residuals)
    limit = chi2.ppf(CONFIDENCE, n_bands)
    is_inlier = np.ones(len(residuals), bool)
    for rows in groups:
        if len(rows) >= FEWEST_OF_CLASS:
            scale = max(np.median(distances[rows]) / chi2.median(n_bands), 1)
            is_inlier[rows] = distances[rows] <= limit * scale
    return is_inlier
