"""Principal components, which are learned from the samples."""

from dataclasses import replace

import numpy as np

from stormgrid.cube.indices import weighted_sum
from stormgrid.errors import InputError
from stormgrid.landuse.features.spec import Feature, band_feature


def to_sample(inputs: tuple[Feature, ...]) -> tuple[Feature, ...]:
    """The inputs, with each component's bands in its place."""
    parts = ([band_feature(b, i.step) for b in i.bands] if i.is_unfitted else [i] for i in inputs)
    return tuple(dict.fromkeys(given for part in parts for given in part))


def with_components(
    inputs: tuple[Feature, ...], sampled: np.ndarray
) -> tuple[tuple[Feature, ...], np.ndarray]:
    """The fitted inputs and their (sample, input) values, from the values of `to_sample`."""
    column = dict(zip(to_sample(inputs), sampled.T, strict=True))
    fitted = {}
    for given in inputs:
        if given.is_unfitted:
            bands = np.array([column[band_feature(band, given.step)] for band in given.bands])
            axis = _axes(bands, given.name)[int(given.name[2]) - 1]
            fitted[replace(given, weights=tuple(axis.tolist()))] = weighted_sum(
                zip(bands, axis, strict=True)
            )
        else:
            fitted[given] = column[given]
    return tuple(fitted), np.column_stack(list(fitted.values()))


def _axes(bands: np.ndarray, name: str) -> np.ndarray:
    complete = bands[:, np.isfinite(bands).all(axis=0)]
    if complete.shape[1] < 2:
        raise InputError(
            f"No labelled pixel has every band, which {name!r} needs. Remove it from `inputs`."
        )
    axes = np.linalg.eigh(np.atleast_2d(np.cov(complete)))[1].T[::-1]
    return axes * np.where(axes.sum(axis=1, keepdims=True) < 0, -1, 1)
