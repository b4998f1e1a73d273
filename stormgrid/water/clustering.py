"""Classes as peaks of nearest-neighbour density, and each spectrum's place in them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # it loads each of its parts on first use

NEAREST, PROJECTION = ASSIGNMENTS = "nearest", "projection"
MOST_CLASSES = 32
REACH = 2.0  # of a class's segment, in standard deviations each way


@dataclass(frozen=True)
class Clustering:
    fraction: float = 0.9  # of the sample, at least, goes to a class
    separation: float = 0.5  # peaks stay apart if the density between falls under this fraction
    k: int = 10

    def __call__(self, points: np.ndarray) -> "WaterClasses":
        """The classes of (sample, band) points, numbered from the darkest."""
        k = min(self.k, len(points) - 1)
        distances, neighbours = scipy.spatial.KDTree(points).query(points, list(range(1, k + 2)))
        # Equation 2, as a logarithm. One estimate is noisy enough to make false peaks, so each
        # is averaged with its neighbours'.
        density = (-points.shape[1] * np.log(distances[:, -1] + 1e-30))[neighbours].mean(axis=1)
        lowest = float(np.quantile(density, 1 - self.fraction))
        peak_of = _peaks(density, neighbours, np.log(self.separation), lowest)
        peaks, sizes = np.unique(peak_of, return_counts=True)
        n_classes = np.clip((sizes > k).sum(), 1, MOST_CLASSES)
        largest = np.argsort(-sizes, kind="stable")[:n_classes]
        members = []
        for peak in peaks[largest]:
            own = peak_of == peak
            # A thin class that stands apart keeps its densest part too.
            floor = min(lowest, np.quantile(density[own], 1 - self.fraction))
            members.append(points[own & (density >= floor)])
        return WaterClasses(tuple(sorted(members, key=lambda own: own.mean())))


def _peaks(
    density: np.ndarray, neighbours: np.ndarray, log_separation: float, lowest: float
) -> np.ndarray:
    """Each point's peak, from taking the points in turn from the densest (equation 3)."""
    order = np.argsort(-density, kind="stable")
    rank, around = np.argsort(order), [set(row) for row in neighbours.tolist()]
    joined, peaks = scipy.cluster.hierarchy.DisjointSet(order.tolist()), {}
    for point in order.tolist():
        denser = sorted((p for p in around[point] if rank[p] < rank[point]), key=rank.__getitem__)
        peaks[point] = point
        for other in denser:
            pair = sorted((peaks[joined[point]], peaks[joined[other]]), key=rank.__getitem__)
            is_shallow = density[point] - density[pair[1]] >= log_separation
            is_bridge = density[point] < lowest <= density[pair[1]]  # too thin to join two classes
            if is_shallow and not is_bridge:
                joined.merge(point, other)
                peaks[joined[point]] = pair[0]
    return np.array([peaks[joined[point]] for point in range(len(density))])


@dataclass(frozen=True)
class WaterClasses:
    members: tuple[np.ndarray, ...]  # each class's sample points

    def __len__(self) -> int:
        return len(self.members)

    def to_lists(self) -> list[Any]:
        return [own.tolist() for own in self.members]

    @cached_property
    def _segments(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each class's centre, and one standard deviation along its first component."""
        segments = []
        for own in self.members:
            variances, axes = np.linalg.eigh(np.cov(own.T, bias=True))
            brighter = axes[:, -1] * (1 if axes[:, -1].sum() >= 0 else -1)
            segments.append((own.mean(axis=0), brighter * np.sqrt(max(variances[-1], 1e-24))))
        return segments

    def assign(self, spectra: np.ndarray, how: str = NEAREST) -> tuple[np.ndarray, np.ndarray]:
        """Each spectrum's class, and its standard deviations along it. NaN bands are ignored."""
        classes = np.zeros(len(spectra), np.uint8)
        positions = np.zeros(len(spectra), np.float32)
        known = np.isfinite(spectra)
        patterns = known @ (1 << np.arange(known.shape[1]))
        for pattern in np.unique(patterns):
            rows = patterns == pattern
            used = known[rows.argmax()]
            own = spectra[rows][:, used].astype(float)
            classes[rows], positions[rows] = self._assign(own, used, how)
        return classes, positions

    def distances(
        self, spectra: np.ndarray, classes: np.ndarray, positions: np.ndarray
    ) -> np.ndarray:
        """How far each spectrum is from its place on its class's segment, over the bands it has."""
        centres, axes = map(np.array, zip(*self._segments, strict=True))
        on_segment = centres[classes] + positions.clip(-REACH, REACH)[:, None] * axes[classes]
        return np.asarray(np.sqrt(np.nansum((spectra - on_segment) ** 2, axis=1)))

    def _assign(
        self, spectra: np.ndarray, used: np.ndarray, how: str
    ) -> tuple[np.ndarray, np.ndarray]:
        classes = np.zeros(len(spectra), np.uint8)
        positions = np.zeros(len(spectra))
        if how == NEAREST and len(self) > 1:
            owners = np.repeat(np.arange(len(self), dtype=np.uint8), list(map(len, self.members)))
            tree = scipy.spatial.KDTree(np.vstack(self.members)[:, used])
            classes = owners[tree.query(spectra)[1]]
        least = np.full(len(spectra), np.inf)
        for number, (centre, axis) in enumerate(self._segments):
            rows = np.flatnonzero(classes == number) if how == NEAREST else np.arange(len(spectra))
            offsets, axis = spectra[rows] - centre[used], axis[used]
            along = (offsets * axis).sum(axis=1) / (axis @ axis or 1)
            apart = ((offsets - along.clip(-REACH, REACH)[:, None] * axis) ** 2).sum(axis=1)
            nearer = apart < least[rows]
            rows = rows[nearer]
            classes[rows], positions[rows], least[rows] = number, along[nearer], apart[nearer]
        return classes, positions


def blend_of(positions: np.ndarray) -> np.ndarray:
    """Positions as blends: from 0 at the dark end of a class's segment to 1 at its bright end."""
    return (positions / (2 * REACH) + 0.5).clip(0, 1)
