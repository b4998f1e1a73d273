"""Learn imperviousness from labels, as an additive model (Hastie and Tibshirani 1986)."""

import numpy as np

from stormgrid.errors import InputError, warn
from stormgrid.grid.hash_sampling import random_keys
from stormgrid.landuse.features.spec import Bands, CubeContents
from stormgrid.landuse.imperviousness.estimator import (
    LABELS,
    NDVI,
    CompiledEstimator,
    Curve,
    ImperviousnessEstimator,
    Input,
    ShareError,
)
from stormgrid.landuse.imperviousness.sample import Sample

FEWEST_LABELS = 30
_DIFFERENCES = (NDVI, ("swir16", "blue"))  # the second tells soil from roofs and roads
_KNOT_QUANTILES = (0, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 1)
# In pixels' worth of evidence, so that few labels give straight lines and many give curves.
_BENDING_PENALTY, _SLOPE_PENALTY = 10.0, 1.0
_REFITS, _N_FOLDS = 4, 5
_BLOCK_SIDES, _FEWEST_BLOCKS = (32, 16, 8, 4, 2, 1), 20
_COMMON = 0.99  # an input that fewer of the labelled pixels have is left out of the fallback


def learn_imperviousness(
    bands: Bands, sample: Sample, cube: CubeContents
) -> ImperviousnessEstimator:
    """Learn from the sample's (time, pixel) bands. The error is that of held-out blocks."""
    assert sample.shares is not None
    values = {each: each.values(bands, cube.encodings) for each in _inputs(cube)}
    is_seen = np.isfinite(list(values.values())).any(axis=0)
    values = {each: column[is_seen] for each, column in values.items()}
    bands = {name: band[:, is_seen] for name, band in bands.items()}
    shares, (rows, columns) = sample.shares[is_seen], (at[is_seen] for at in sample.positions)
    choices = _fit_choices(values, shares) if len(shares) >= FEWEST_LABELS else ()
    if not choices or np.ptp(shares) == 0:
        raise InputError(
            f"The scenes show only {len(shares)} of the pixels with imperviousness labels, and "
            f"learning needs {FEWEST_LABELS} that differ in their bands and labels. Give labels "
            "on clear ground, or other `dates`."
        )
    side, block = _blocks(rows, columns)
    held_out = np.full(len(shares), np.nan)
    for fold in range(_N_FOLDS):
        out = block % _N_FOLDS == fold
        if fitted := _fit_choices({k: v[~out] for k, v in values.items()}, shares[~out]):
            apply = CompiledEstimator(fitted, {name: cube.encodings[name] for name in bands})
            held_out[out] = apply({name: band[:, out] for name, band in bands.items()})
    # A pixel that no fold could estimate counts as if it got the labels' mean.
    errors = np.where(np.isnan(held_out), shares.mean(), held_out) - shares
    if np.mean(errors**2) >= shares.var():
        warn(
            "The learned imperviousness is no closer to its held-out labels than one value for "
            "all would be. Check that the labels line up with the scenes, and are of their time."
        )
    error = _error(errors, block, (side * (cube.pixel_size_m or 30)) ** 2)
    return ImperviousnessEstimator(LABELS, choices[0], error, *choices[1:])


def learned_bands(cube: CubeContents) -> tuple[str, ...]:
    """The bands to learn from: all but the thermal one, which follows the day's weather."""
    return tuple(name for name in cube.encodings if name != "lwir") or tuple(cube.encodings)


def _inputs(cube: CubeContents) -> list[Input]:
    pairs = [pair for pair in _DIFFERENCES if cube.encodings.keys() >= set(pair)]
    sources = [*((name,) for name in learned_bands(cube)), *pairs]
    return [Input(names, period) for period in range(cube.n_periods) for names in sources]


def _fit_choices(
    values: dict[Input, np.ndarray], shares: np.ndarray
) -> tuple[tuple[Curve, ...], ...]:
    """Curves of every input, and then of fewer, for pixels that lack some."""
    common = {k: v for k, v in values.items() if np.isfinite(v).mean() >= _COMMON}
    if len(common) in (0, len(values)):
        common = {k: v for k, v in values.items() if set(k.bands) <= set(NDVI) and k.step == 0}
    return tuple(filter(None, (fit_curves(values, shares), fit_curves(common, shares))))


def fit_curves(values: dict[Input, np.ndarray], shares: np.ndarray) -> tuple[Curve, ...]:
    """Fit curves by penalised least squares; none if too few pixels are whole or nothing varies."""
    is_whole = np.isfinite(list(values.values())).all(axis=0)
    if not values or is_whole.sum() < FEWEST_LABELS // 2:
        return ()
    values = {k: v[is_whole].astype(float) for k, v in values.items() if np.ptp(v[is_whole]) > 0}
    knots = {k: np.unique(np.quantile(v, _KNOT_QUANTILES)) for k, v in values.items()}
    if not knots:
        return ()
    columns, penalties = [np.ones((is_whole.sum(), 1))], [1e-9]
    for each, column in values.items():
        columns.append(_basis(column, knots[each], column.std()))
        penalties += [_SLOPE_PENALTY] + [_BENDING_PENALTY] * (len(knots[each]) - 2)
    weights = _clipped_least_squares(np.hstack(columns), shares[is_whole], np.diag(penalties))
    curves, start, intercept = [], 1, weights[0]
    for each, own in knots.items():
        adds = _basis(own, own, values[each].std()) @ weights[start : start + len(own) - 1]
        curves.append(Curve(each, tuple(own.tolist()), tuple((adds + intercept).tolist())))
        start, intercept = start + len(own) - 1, 0
    return tuple(curves)


def _basis(values: np.ndarray, knots: np.ndarray, deviation: float) -> np.ndarray:
    """A line, and a bend at each inner knot."""
    return np.maximum(values[:, None] - knots[:-1], 0) / deviation


def _clipped_least_squares(
    design: np.ndarray, shares: np.ndarray, penalty: np.ndarray
) -> np.ndarray:
    """Fit a sum that is clipped to 0 and 1, so a label at either end is met by any beyond it."""
    gram, moments = design.T @ design + penalty, design.T @ shares
    weights = np.linalg.solve(gram, moments)
    for _ in range(_REFITS):
        sums = design @ weights
        is_met = ((shares <= 0) & (sums < 0)) | ((shares >= 1) & (sums > 1))
        if is_met.all():
            break
        met = design[is_met]
        weights = np.linalg.solve(gram - met.T @ met, moments - met.T @ shares[is_met])
    return weights


def _blocks(rows: np.ndarray, columns: np.ndarray) -> tuple[int, np.ndarray]:
    """The largest squares of which there are enough, and each pixel's, numbered at random."""
    for side in _BLOCK_SIDES:
        keys, block = np.unique(random_keys(rows // side, columns // side), return_inverse=True)
        if len(keys) >= _FEWEST_BLOCKS:
            break
    return side, block


def _error(errors: np.ndarray, block: np.ndarray, block_m2: float) -> ShareError:
    sizes = np.bincount(block)
    bias, weights = float(errors.mean()), sizes / sizes.sum()
    between = float(weights @ (np.bincount(block, errors) / sizes - bias) ** 2)
    return ShareError(
        mean_absolute=float(np.abs(errors).mean()),
        bias=bias,
        shared=float(np.sqrt(bias**2 + between * (weights @ weights))),  # and the doubt in it
        of_block=between**0.5,
        block_m2=block_m2,
        n_pixels=len(errors),
    )
