"""Draw training pixels. Chunking has no say in which are drawn."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError
from stormgrid.io.grid import Window
from stormgrid.landuse.census import Census
from stormgrid.landuse.inputs import Bands, CubeContents
from stormgrid.landuse.labels import Labels
from stormgrid.landuse.legend import Legend

DEFAULT_SAMPLES = 20_000
_OVERDRAW = 3  # chunks return this many times their expected share


class Samples(NamedTuple):
    values: np.ndarray  # (sample, input)
    classes: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    polygons: np.ndarray  # -1 where the labels are not polygons
    tickets: np.ndarray

    def at(self, which: np.ndarray) -> "Samples":
        return Samples(*(field[which] for field in self))


Drawn = tuple[Samples, np.ndarray]  # a chunk's samples, and its usable pixels per class


class TrainingSet(NamedTuple):
    samples: Samples
    is_random: np.ndarray  # part of the simple random sample, and not an extra of a rare class
    class_counts: np.ndarray  # of all labelled pixels that have imagery
    legend: Legend


def tickets(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A number from 0 to 1 that looks random but depends only on the position (SplitMix64)."""
    mixed = (rows.astype(np.uint64) << 32 | columns.astype(np.uint64)) + 1
    mixed *= 0x9E3779B97F4A7C15
    mixed = (mixed ^ mixed >> 30) * 0xBF58476D1CE4E5B9
    mixed = (mixed ^ mixed >> 27) * 0x94D049BB133111EB
    return ((mixed ^ mixed >> 31) >> 11) * 2.0**-53


@dataclass(frozen=True)
class Sampler:
    """The chunk function: the labelled pixels whose tickets are under their class's limit."""

    labels: Labels
    grid: GeoBox
    legend: Legend
    cube: CubeContents
    limits: np.ndarray

    def __call__(self, window: Window, bands: Bands) -> Drawn:
        classes = self.labels.classes(self.grid, window, self.legend)
        rows, columns = np.nonzero((classes < len(self.legend)) & self.cube.any_valid(bands))
        classes = classes[rows, columns]
        counts = np.bincount(classes, minlength=len(self.legend))
        ticket = tickets(rows + window[0].start, columns + window[1].start)
        drawn = ticket < self.limits[classes]
        rows, columns = rows[drawn], columns[drawn]
        polygons = self.labels.polygons(self.grid, window)
        samples = Samples(
            self.cube.values_at(bands, rows, columns),
            classes[drawn],
            rows + window[0].start,
            columns + window[1].start,
            np.full(len(rows), -1) if polygons is None else polygons[rows, columns],
            ticket[drawn],
        )
        return samples, counts


def draw_samples(
    census: Census, cube: CubeContents, wanted: int, run: Callable[[Sampler], Iterable[Drawn]]
) -> TrainingSet:
    """A random sample, topped up for rare classes. `run` applies a sampler to labelled chunks."""
    legend = census.legend
    at_least = max(1, wanted // (4 * len(legend)))
    expected = np.array([census.counts[label] for label in legend.labels])
    sampler = Sampler(census.labels, census.grid, legend, cube, _limits(expected, wanted, at_least))
    samples, counts = _merge(run(sampler))
    if not counts.any():
        raise no_imagery_error(census)
    needed = _limits(counts, wanted, at_least)
    if (sampler.limits < needed / 2)[counts > 0].any():  # cloud hid most of the labels
        samples, _ = _merge(run(replace(sampler, limits=needed)))

    samples = samples.at(np.argsort(samples.tickets, kind="stable"))
    rank = np.empty(len(samples.classes), np.int64)
    for index in range(len(legend)):
        members = samples.classes == index
        rank[members] = np.arange(members.sum())
    kept = np.zeros(len(rank), bool)
    kept[np.argsort(rank >= at_least, kind="stable")[: max(wanted, len(legend))]] = True
    # Up to the first ticket that was passed over, the draw is a simple random sample.
    unbroken = np.logical_and.accumulate(kept)
    return TrainingSet(samples.at(kept), unbroken[kept], counts, legend)


def no_imagery_error(census: Census) -> InputError:
    return InputError(
        f"{census.labels.subject} lies only on cloud or nodata in the scenes, so there is nothing "
        "to learn from. Widen `dates`, or label places that the scenes show."
    )


def _limits(counts: np.ndarray, wanted: int, at_least: int) -> np.ndarray:
    shares = np.maximum(wanted / counts.sum(), (at_least + 10) / np.maximum(counts, 1))
    return np.minimum(_OVERDRAW * shares, 1)


def _merge(drawn: Iterable[Drawn]) -> Drawn:
    samples, counts = zip(*drawn, strict=True)
    return Samples(*map(np.concatenate, zip(*samples, strict=True))), np.sum(counts, axis=0)
