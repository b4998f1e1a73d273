"""Per-chunk steps, and how they fuse into one pass. A run and the lazy functions share them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.engine.checkpoints import Arrays, ChunkResult
from stormgrid.grid.windows import Window, crop, pad_within
from stormgrid.io.zarr.schema import DatasetSchema, Variable
from stormgrid.zonal.sums import ZonalStats

CLASSES = "classes"  # the array of each pixel's position in the legend
_BAND = "band."


def band_key(name: str) -> str:
    """The name of a band's array, which is kept apart from those of layers."""
    return _BAND + name


@dataclass(frozen=True)
class Block:
    """What a step is given: earlier steps' arrays, over the window that it must fill and a halo.

    The halo is cut short only where the inputs end.
    """

    padded: Window
    window: Window
    arrays: Arrays  # each over `padded`, in its last two axes
    variables: Mapping[str, Variable]  # of those that are stored

    def inner(self, name: str) -> np.ndarray:
        """An array without its halo."""
        return crop(self.arrays[name], self.padded, self.window)

    def bands(self, names: Sequence[str]) -> Arrays:
        return {name: self.arrays[band_key(name)] for name in names}


@dataclass(frozen=True)
class Chunk:
    """A chunk as it stands after a step, with no halo, and the zones over it."""

    window: Window
    arrays: Arrays
    variables: Mapping[str, Variable]
    made_by: Mapping[str, "Step"]  # the step that last gave each array
    stats: ZonalStats


@dataclass(frozen=True)
class Step:
    """It travels to the workers, and a chunk's cache key is derived from its fields."""

    @property
    def halo(self) -> int:
        return 0

    @property
    def variables(self) -> dict[str, Variable]:
        """Those of its arrays that are stored. Each says how it is totalled, if it is."""
        return {}

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return {}

    @property
    def attributes(self) -> dict[str, Any]:
        """For the dataset."""
        return {}

    def reaches(self, window: Window) -> bool:
        """False where its source has no pixel, so that the chunk need not be made."""
        return True

    def __call__(self, block: Block) -> Arrays:
        """New arrays over `block.window`. One with an earlier array's name takes its place."""
        return {}

    def summarise(self, chunk: Chunk) -> ChunkResult:
        """Small arrays for its stage to finish from, such as zonal sums."""
        return {}


@dataclass(frozen=True)
class FusedSteps:
    steps: tuple[Step, ...]

    @cached_property
    def halo(self) -> int:
        return sum(step.halo for step in self.steps)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        found = {name: each for step in self.steps for name, each in step.variables.items()}
        return dict(sorted(found.items(), key=lambda pair: pair[0] != "land_use"))  # it leads

    def reaches(self, window: Window) -> bool:
        return all(step.reaches(window) for step in self.steps)

    def schema(self, grid: GeoBox, attributes: Mapping[str, Any]) -> DatasetSchema:
        axes: dict[str, np.ndarray] = {}
        attributes = dict(attributes)
        for step in self.steps:
            axes |= step.axes
            attributes |= step.attributes
        return DatasetSchema(grid, self.variables, axes, attributes)

    def __call__(
        self,
        window: Window,
        limits: Window,
        given: Arrays | None = None,
        stats: ZonalStats | None = None,
    ) -> tuple[Arrays, ChunkResult]:
        """The stored layers over a window, and with `stats` the steps' summaries.

        Any `given` arrays cover the window and the whole halo, as far as `limits` reach.
        """
        arrays, halo_left = dict(given or {}), self.halo
        result: ChunkResult = {}
        made_by: dict[str, Step] = {}
        for step in self.steps:
            padded = pad_within(window, halo_left, limits)
            halo_left -= step.halo
            own = pad_within(window, halo_left, limits)
            made = step(Block(padded, own, arrays, self.variables))
            arrays = _cropped(arrays, padded, own) | made
            made_by |= dict.fromkeys(made, step)
            if stats:
                inner = _cropped(arrays, own, window)
                result |= step.summarise(Chunk(window, inner, self.variables, made_by, stats))
        return {name: arrays[name] for name in self.variables if name in arrays}, result


def _cropped(arrays: Arrays, held: Window, wanted: Window) -> Arrays:
    if held == wanted:
        return arrays
    return {name: crop(values, held, wanted) for name, values in arrays.items()}
