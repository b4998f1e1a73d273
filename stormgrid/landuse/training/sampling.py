"""Draw training pixels. Chunking has no say in which are drawn."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from stormgrid.errors import InputError
from stormgrid.grid.hash_sampling import draw
from stormgrid.grid.windows import Window, pad_window, relative_to
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import Bands
from stormgrid.landuse.label_counts import LabelCounts
from stormgrid.landuse.labels import Labels
from stormgrid.landuse.legend import Legend

DEFAULT_SAMPLES = 20_000
_OVERDRAW = 3  # chunks return this many times the samples expected of them


class TrainingSamples(NamedTuple):
    values: np.ndarray  # (sample, input)
    classes: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    polygons: np.ndarray  # -1 where the labels are not polygons
    random_keys: np.ndarray

    def at(self, which: np.ndarray) -> "TrainingSamples":
        return TrainingSamples(*(field[which] for field in self))


Drawn = tuple[TrainingSamples, np.ndarray]  # a chunk's samples, and its usable pixels per class


class TrainingSet(NamedTuple):
    samples: TrainingSamples
    is_random: np.ndarray  # part of the simple random sample, and not an extra of a rare class
    class_counts: np.ndarray  # of all labelled pixels that have imagery
    legend: Legend


class ChunkFunction(Protocol):
    """Work on one window, which is given the bands over that window and a halo."""

    @property
    def features(self) -> Features: ...
    @property
    def halo(self) -> int: ...
    def __call__(self, window: Window, bands: Bands) -> Any: ...


# Runs a chunk function over windows. The text says what it is doing, for the progress display.
MapChunks = Callable[[str, ChunkFunction, list[Window]], Iterable[Any]]


@dataclass(frozen=True)
class Sampler:
    """The chunk function: the labelled pixels whose random keys are under their class's limit."""

    labels: Labels
    legend: Legend
    features: Features
    limits: np.ndarray

    @property
    def halo(self) -> int:
        return self.features.halo

    def __call__(self, window: Window, bands: Bands) -> Drawn:
        grid, nodata = self.features.grid, len(self.legend)
        wide = pad_window(window, self.halo, grid)
        planes, inner = self.features(wide, bands), relative_to(window, wide)
        classes = self.labels.classes(grid, window, self.legend)
        classes = np.where(planes.seen[inner], classes, nodata)
        counts = np.zeros(nodata + 1, np.int64)
        top, left = window[0].start, window[1].start
        rows, columns, drawn = draw(classes, top, left, np.append(self.limits, 0), counts)
        polygons = self.labels.polygons(grid, window)
        samples = TrainingSamples(
            values=planes.values_at(rows + inner[0].start, columns + inner[1].start),
            classes=classes[rows, columns].astype(np.int64),
            rows=rows + top,
            columns=columns + left,
            polygons=np.full(len(rows), -1) if polygons is None else polygons[rows, columns],
            random_keys=drawn,
        )
        return samples, counts[:nodata]


def draw_samples(
    labelled: LabelCounts, features: Features, wanted: int, run: MapChunks
) -> TrainingSet:
    """A random sample, topped up for rare classes."""
    legend = labelled.legend
    expected = np.array([labelled.counts[label] for label in legend.labels])
    sampler = Sampler(labelled.labels, legend, features, _limits(expected, wanted))
    samples, counts = _merge(run("Sampling labels", sampler, labelled.windows))
    if not counts.any():
        raise no_imagery_error(labelled)
    needed = _limits(counts, wanted)
    if (sampler.limits < needed / 2)[counts > 0].any():  # cloud hid most of the labels
        sampler = replace(sampler, limits=needed)
        samples, _ = _merge(run("Sampling labels", sampler, labelled.windows))
    samples = samples.at(np.argsort(samples.random_keys, kind="stable"))
    return subsample(TrainingSet(samples, np.ones(len(samples.rows), bool), counts, legend), wanted)


def subsample(training: TrainingSet, wanted: int) -> TrainingSet:
    """Keep the samples with the lowest random keys, after each class has had its reserve."""
    samples, n_classes = training.samples, len(training.legend)
    rank = np.empty(len(samples.classes), np.int64)
    for index in range(n_classes):
        members = samples.classes == index
        rank[members] = np.arange(members.sum())
    kept = np.zeros(len(rank), bool)
    reserves_first = np.argsort(rank >= _reserve(wanted, n_classes), kind="stable")
    kept[reserves_first[: max(wanted, n_classes)]] = True
    # Up to the first key that was passed over, the draw is a simple random sample.
    unbroken = np.logical_and.accumulate(kept & training.is_random)
    return training._replace(samples=samples.at(kept), is_random=unbroken[kept])


def _reserve(wanted: int, n_classes: int) -> int:
    return max(1, wanted // (4 * n_classes))


def no_imagery_error(labelled: LabelCounts) -> InputError:
    return InputError(
        f"{labelled.labels.subject} lies only on cloud or nodata in the scenes, so there is "
        "nothing to learn from. Widen `dates`, or label places that the scenes show."
    )


def _limits(counts: np.ndarray, wanted: int) -> np.ndarray:
    at_least = _reserve(wanted, len(counts))
    fractions = np.maximum(wanted / counts.sum(), (at_least + 10) / np.maximum(counts, 1))
    return np.minimum(_OVERDRAW * fractions, 1)


def _merge(drawn: Iterable[Drawn]) -> Drawn:
    samples, counts = zip(*drawn, strict=True)
    return TrainingSamples(*map(np.concatenate, zip(*samples, strict=True))), np.sum(counts, axis=0)
