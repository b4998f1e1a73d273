"""How a map errs, and how its errors cluster in space, by spatial cross-validation.

The aim is the variance of a watershed's mean load. Neighbouring pixels err alike, so it falls far
more slowly than 1 / pixels. For square blocks of 2, 4, 8, ... pixels a side, the covariance of two
different pixels' residuals is estimated from all pairs of samples that share a block. A block's
mean residual then has the covariance `pairs + (single - pairs) / pixels`. A watershed takes the
value for its area, interpolated in logarithms. Added to that is a part that no area averages out:
the squared bias of the whole map, and that bias's variance, from the cross-validation groups.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from stormgrid.landuse.legend import Label

MAP_ERROR = "map_error"  # the attribute of a map that holds it, as JSON
_FEWEST_PAIRS, _FEWEST_BLOCKS = 500, 12
_MOST_CLASSES = 64  # past this the tables would outweigh the model


@dataclass(frozen=True)
class MapError:
    """A map's errors. A pixel's residual is its true less its mapped class, each one-hot."""

    labels: tuple[Label, ...]
    truth: np.ndarray  # (mapped, true): the probability of each true class
    mapped_shares: np.ndarray  # the fraction mapped as each class; the name is a stored key
    areas_m2: np.ndarray  # of square blocks, from one pixel up
    covariances: np.ndarray  # (area, class, class) of a block's mean residual
    shared: np.ndarray  # (class, class): the bias that all blocks have, and the doubt about it

    def to_dict(self) -> dict[str, Any]:
        return {name: np.array(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "MapError":
        labels, size = tuple(data["labels"]), len(data["labels"])
        n_areas = len(data["areas_m2"])
        shapes = {"truth": [size, size], "mapped_shares": [size], "areas_m2": [n_areas]}
        shapes |= {"covariances": [n_areas, size, size], "shared": [size, size]}
        arrays = {key: np.array(data[key], float).reshape(shape) for key, shape in shapes.items()}
        if not n_areas or not (arrays["areas_m2"] > 0).all():
            raise ValueError("its map error has no block sizes")
        are_finite = all((np.abs(array) < 1e30).all() for array in arrays.values())
        if not are_finite or not all(isinstance(label, int | str) for label in labels):
            raise ValueError("its map error is not understood")
        return cls(labels, **arrays)

    def squared_errors(self, unit_loads: np.ndarray) -> np.ndarray:
        """The mean squared error in the unit load of one pixel of each mapped class."""
        return (self.truth * (unit_loads - unit_loads[:, None]) ** 2).sum(axis=1)

    def variance_of_mean(
        self, unit_loads: np.ndarray, areas_m2: np.ndarray, local_variance: np.ndarray
    ) -> np.ndarray:
        """The variance of the mean unit load over each area, given that of its single pixels."""
        typical = self.mapped_shares @ self.squared_errors(unit_loads)
        if not typical > 0:
            return local_variance * 0
        measured = np.maximum.accumulate((self.covariances @ unit_loads @ unit_loads)[::-1])[::-1]
        sizes = np.log(self.areas_m2[measured > 0])
        logs = np.log(measured[measured > 0])
        if not len(sizes):
            return local_variance
        # Past the largest block, the variance goes on falling as it did so far.
        slope = np.clip(np.polyfit(sizes, logs, 1)[0], -0.5, 0) if len(sizes) > 2 else -0.25
        wanted = np.log(np.maximum(areas_m2, 1e-9))
        block = np.exp(np.interp(wanted, sizes, logs) + slope * np.maximum(wanted - sizes[-1], 0))
        return (block + self.shared @ unit_loads @ unit_loads) * local_variance / typical


def measure_map_error(
    labels: Sequence[Label],
    mapped: np.ndarray,
    true: np.ndarray,
    places: tuple[np.ndarray, np.ndarray],
    groups: np.ndarray,
    weights: np.ndarray,
    pixel_size_m: float,
) -> MapError | None:
    """Measure a map's error at (rows, columns). `weights` give true classes their real shares."""
    size = len(labels)
    if size > _MOST_CLASSES:
        return None
    weights = weights / weights.mean()
    counts = np.eye(size) * 1e-9  # a class that was never mapped is taken at its word
    np.add.at(counts, (mapped, true), weights)
    truth = counts / counts.sum(axis=1, keepdims=True)
    residuals = np.eye(size)[true] - np.eye(size)[mapped]
    bias = np.average(residuals, axis=0, weights=weights)
    residuals = (residuals - bias) * weights[:, None]
    own = residuals.T @ residuals
    single = residuals.T @ (residuals / weights[:, None]) / len(weights)
    sides, covariances = [1], [single]
    for side in 2 ** np.arange(1, 17):
        block_rows, block_columns = places[0] // side, places[1] // side
        _, block = np.unique((block_rows << 32) + block_columns, return_inverse=True)
        members = np.bincount(block)
        if len(members) >= _FEWEST_BLOCKS and (members * (members - 1)).sum() >= 2 * _FEWEST_PAIRS:
            sums = _sums_by(block, residuals)
            pair_weight = (np.bincount(block, weights) ** 2).sum() - weights @ weights
            of_pairs = (sums.T @ sums - own) / pair_weight
            sides.append(int(side))
            covariances.append(of_pairs + (single - of_pairs) / side**2)
    by_group = _sums_by(groups, residuals) / len(weights)
    return MapError(
        labels=tuple(labels),
        truth=np.round(truth, 9),
        mapped_shares=np.round(counts.sum(axis=1) / counts.sum(), 9),
        areas_m2=(np.array(sides) * pixel_size_m) ** 2,
        covariances=np.round(covariances, 9),
        shared=np.round(by_group.T @ by_group + np.outer(bias, bias), 12),
    )


def _sums_by(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups))))) @ values
