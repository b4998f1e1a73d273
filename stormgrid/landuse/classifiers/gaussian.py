"""The classical classifiers. Each describes a class, or a cluster, by its mean and covariance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stormgrid.errors import warn

SUPERVISED = "maximum_likelihood", "minimum_distance", "parallelepiped"
MAXIMUM_LIKELIHOOD, MINIMUM_DISTANCE, PARALLELEPIPED = SUPERVISED
ISODATA, KMEANS = UNSUPERVISED = "isodata", "kmeans"
MOST_CLUSTERS = 64
_BOX_DEVIATIONS = 2
_FLATTEST = 1e-6  # of a covariance's eigenvalues, in units of the inputs' overall variance
_RIDGE = 1e-3


@dataclass(frozen=True)
class Signatures:
    method: str
    weights: np.ndarray  # per signature
    means: np.ndarray  # (signature, input)
    covariances: np.ndarray
    half_widths: np.ndarray | None = None  # of a parallelepiped's boxes
    classes: np.ndarray | None = None  # (class, signature) probabilities, for labelled clusters

    @property
    def n_classes(self) -> int:
        return len(self.means if self.classes is None else self.classes)

    def to_dict(self) -> dict[str, Any]:
        return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(self).items()}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Signatures":
        """Rebuild signatures, or raise ValueError if the kernel could not use them safely."""
        count, size = np.shape(data["means"])
        shapes = {"weights": [count], "means": [count, size], "covariances": [count, size, size]}
        optional = {"half_widths": [count, size], "classes": [-1, count]}
        shapes |= {key: shape for key, shape in optional.items() if data[key] is not None}
        arrays = {key: np.array(data[key], float).reshape(shape) for key, shape in shapes.items()}
        are_finite = all((np.abs(array) < 1e30).all() for array in arrays.values())
        is_sound = are_finite and (arrays["weights"] > 0).all()
        if data["method"] not in SUPERVISED + UNSUPERVISED or not is_sound or 0 in (count, size):
            raise ValueError("its signatures are not understood")
        np.linalg.cholesky(arrays["covariances"])  # its error is a ValueError
        return cls(data["method"], **arrays)


def spreads(values: np.ndarray) -> np.ndarray:
    """Each input's standard deviation, or 1 for a constant one."""
    deviation = np.nanstd(values, axis=0, dtype=np.float64)
    return np.where(deviation > 0, deviation, 1)


def without_nodata(values: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """The complete rows if they are plenty; else all, with each NaN set to its input's mean."""
    known = np.isfinite(values)
    if known.all(axis=1).sum() >= min(len(values), 30 * values.shape[1]):
        return values[known.all(axis=1)].astype(np.float64)
    counts, sums = known.sum(axis=0), np.nansum(values, axis=0, dtype=np.float64)
    return np.where(known, values, np.where(counts > 0, sums / np.maximum(counts, 1), fallback))


def learn_signatures(
    method: str, values: np.ndarray, classes: np.ndarray, prior: np.ndarray, scales: np.ndarray
) -> Signatures:
    """Learn each class's signature. `scales` are the units of plain distances."""
    overall = np.nan_to_num(np.nanmean(values, axis=0))
    spread = spreads(values)
    size = values.shape[1]
    members = [without_nodata(values[classes == index], overall) for index in range(len(prior))]
    counts = np.array(list(map(len, members)))
    # A class with no samples, as in some folds, is put out of reach.
    means = np.array([own.mean(axis=0) if len(own) else overall + 1e3 * spread for own in members])
    pairs = zip(members, means, strict=True)
    scatter = np.array([(own - mean).T @ (own - mean) for own, mean in pairs])
    pooled = scatter.sum(axis=0) / counts.sum()
    covariances = scatter / np.maximum(counts - 1, 1)[:, None, None]
    if method != MAXIMUM_LIKELIHOOD:
        widths = _BOX_DEVIATIONS * np.sqrt(covariances.diagonal(axis1=1, axis2=2))
        half_widths = widths if method == PARALLELEPIPED else None
        return nearest_mean(method, means, scales, pooled.diagonal(), half_widths)
    is_flat = np.linalg.eigvalsh(covariances / np.outer(spread, spread))[:, 0] < _FLATTEST
    if (is_flat & (counts > 0)).any():
        warn(
            "Some classes' covariances are singular: they have too few pixels, "
            "or an input is constant "
            "or follows from the others. They were regularised toward the pooled covariance."
        )
    borrowed = ((size + 1) / (counts + size + 1))[:, None, None]
    steadied = (1 - borrowed) * covariances + borrowed * pooled + np.diag(_RIDGE * spread**2)
    return Signatures(method, prior, means, np.where(is_flat[:, None, None], steadied, covariances))


def nearest_mean(
    method: str,
    means: np.ndarray,
    scales: np.ndarray,
    variances: np.ndarray,
    half_widths: np.ndarray | None = None,
) -> Signatures:
    """Signatures that share one round covariance, which makes the likeliest the nearest."""
    covariance = np.diag(scales**2) * (float(np.mean(variances / scales**2)) or 1)
    weights = np.full(len(means), 1 / len(means))
    return Signatures(method, weights, means, np.tile(covariance, (len(means), 1, 1)), half_widths)
