"""Classes without labels: k-means, and ISODATA (Ball and Hall 1965)."""

from dataclasses import replace

import numpy as np
import scipy  # it loads each of its parts on first use

from stormgrid.landuse.classifiers.gaussian import (
    KMEANS,
    MOST_CLUSTERS,
    Signatures,
    nearest_mean,
    without_nodata,
)

_ROUNDS, _STEPS = 8, 10
_SMALLEST_FRACTION = 0.05  # of an even split of the samples
_SPLIT_ABOVE, _MERGE_BELOW = 1.25, 0.8  # times the clusters' mean radius


def learn_clusters(
    method: str, values: np.ndarray, n_clusters: int, scales: np.ndarray
) -> Signatures:
    """Cluster the samples. ISODATA may end with from half to twice as many as it is asked for."""
    from sklearn.cluster import KMeans

    points = without_nodata(values, np.zeros(values.shape[1])) / scales
    count = min(n_clusters, len(np.unique(points, axis=0)))
    kmeans = KMeans(count, n_init=3 if method == KMEANS else 1, random_state=0)
    centres = kmeans.fit(points).cluster_centers_
    if method != KMEANS:
        centres = _isodata(points, centres, n_clusters)
    centres = centres[np.argsort(centres.sum(axis=1))]
    residuals = (points - centres[scipy.cluster.vq.vq(points, centres)[0]]) * scales
    return nearest_mean(method, centres * scales, scales, (residuals**2).mean(axis=0))


def named_by_labels(
    clusters: Signatures, of_sample: np.ndarray, classes: np.ndarray, prior: np.ndarray
) -> Signatures:
    """Make each cluster stand for the classes of its labelled pixels."""
    joint = np.outer(prior, np.full(len(clusters.means), 1e-6))
    np.add.at(joint, (classes, of_sample), prior[classes] / np.bincount(classes)[classes])
    return replace(clusters, classes=joint / joint.sum(axis=0))


def _isodata(points: np.ndarray, centres: np.ndarray, wanted: int) -> np.ndarray:
    fewest = _SMALLEST_FRACTION * len(points) / wanted
    for number in range(_ROUNDS):
        members = _settled(points, centres, fewest)
        radius = np.sqrt(sum(len(own) * own.var(axis=0).sum() for own in members) / len(points))
        if number % 2 == 0:
            most = min(2 * wanted, MOST_CLUSTERS)
            centres = _split(members, widest=_SPLIT_ABOVE * radius, fewest=4 * fewest, most=most)
        else:
            centres = _merge(members, closest=_MERGE_BELOW * radius, fewest=-(-wanted // 2))
    return np.array([own.mean(axis=0) for own in _settled(points, centres, fewest)])


def _settled(points: np.ndarray, centres: np.ndarray, fewest: float) -> list[np.ndarray]:
    """Each cluster's points after some steps of k-means, which drop those that are too small."""
    for _ in range(_STEPS):
        nearest = scipy.cluster.vq.vq(points, centres, check_finite=False)[0]
        members = [own for at in range(len(centres)) if len(own := points[nearest == at]) > fewest]
        centres = np.array([own.mean(axis=0) for own in members])
    return members


def _split(members: list[np.ndarray], widest: float, fewest: float, most: int) -> np.ndarray:
    """The centres after cutting each wide cluster in two, along its widest input."""
    centres: list[np.ndarray] = []
    room = most - len(members)
    for own in sorted(members, key=lambda own: -own.var(axis=0).sum()):
        mean, deviation = own.mean(axis=0), own.std(axis=0)
        if room > 0 and len(own) > fewest and np.linalg.norm(deviation) > widest:
            shift = np.eye(len(mean))[deviation.argmax()] * deviation.max()
            centres, room = [*centres, mean - shift, mean + shift], room - 1
        else:
            centres.append(mean)
    return np.array(centres)


def _merge(members: list[np.ndarray], closest: float, fewest: int) -> np.ndarray:
    """The centres after merging the nearest pair for as long as it is too close."""
    members = list(members)
    while True:
        centres = np.array([own.mean(axis=0) for own in members])
        apart = np.linalg.norm(centres[:, None] - centres, axis=2)
        np.fill_diagonal(apart, np.inf)
        if len(members) <= fewest or apart.min() >= closest:
            return centres
        first, second = divmod(int(apart.argmin()), len(centres))
        members[first] = np.vstack([members[first], members.pop(second)])
