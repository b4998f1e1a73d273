"""Per-chunk steps, and how they fuse into one pass. A run and the lazy functions share them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.errors import StageError
from stormgrid.grid.windows import Arrays, Window, crop, pad_within
from stormgrid.io.code_signatures import is_outside, sign_code
from stormgrid.io.zarr.schema import DatasetSchema, Variable
from stormgrid.stages.step_checks import check_layers, checked_arrays, read_only
from stormgrid.zonal.sums import ZonalStats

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
    variables: Mapping[str, Variable]  # of the arrays that are stored
    stats: ZonalStats | None = None  # the zones over the chunk, if steps are to summarise it
    made_by: dict[str, "Step"] = field(default_factory=dict)  # the step that last gave each array

    def inner(self, name: str) -> np.ndarray:
        """Return one of the arrays without its halo."""
        return self.cropped(self.arrays[name])

    def cropped(self, values: np.ndarray) -> np.ndarray:
        """Cut the halo off an array that covers `padded`."""
        return crop(values, self.padded, self.window)

    def bands(self, names: Sequence[str]) -> Arrays:
        return {name: self.arrays[band_key(name)] for name in names}

    def chunk_after(self, made: Arrays) -> "Chunk":
        """Return the chunk as it stands once a step has made these arrays."""
        assert self.stats is not None
        window = self.stats.window
        arrays = _cropped(self.arrays, self.padded, window) | _cropped(made, self.window, window)
        return Chunk(window, arrays, self.variables, self.made_by, self.stats)


@dataclass(frozen=True)
class Chunk:
    """A chunk as it stands after a step, with no halo, and the zones over it."""

    window: Window
    arrays: Arrays
    variables: Mapping[str, Variable]
    made_by: Mapping[str, "Step"]  # the step that last gave each array
    stats: ZonalStats

    def pieces(self) -> Iterable["Chunk"]:
        """Return pieces to sum, whose sums add up to the chunk's exactly, even inside a pixel.

        A pixel holds the mean of its treated and untreated parts, so a sum of pixels would share
        a facility's removal with the watershed next door.
        """
        return self.made_by["load"].pieces(self) if "load" in self.made_by else [self]


@dataclass(frozen=True)
class Step:
    """A stage's work on the pixels of one chunk.

    A step is a frozen dataclass. It travels to the workers, and a chunk's cache key is derived
    from its fields.
    """

    def __init_subclass__(cls) -> None:
        sign_code(cls)
        for name in ("halo", "variables", "axes", "attributes"):
            if callable(vars(cls).get(name)):
                raise StageError(f"{cls.__name__}.{name} is a method. Put @property above it.")

    @property
    def halo(self) -> int:
        """How many pixels beyond its window it reads."""
        return 0

    @property
    def variables(self) -> dict[str, Variable]:
        """The arrays that it stores as layers. Each says how it is totalled, if it is."""
        return {}

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return {}

    @property
    def attributes(self) -> dict[str, Any]:
        """Attributes for the dataset that holds its layers."""
        return {}

    @property
    def only_summarises(self) -> bool:
        return type(self).__call__ is Step.__call__ and type(self).work is Step.work

    def __call__(self, block: Block) -> Arrays:
        """Return new arrays over `block.window`. One with an earlier name takes its place."""
        return {}

    def summarise(self, chunk: Chunk) -> ChunkResult:
        """Return small arrays for its stage to finish from, such as zonal sums."""
        return {}

    def pieces(self, chunk: Chunk) -> Iterable[Chunk]:
        """Split a chunk whose loads it made, if it acts on parts of pixels. See `Chunk.pieces`."""
        return [chunk]

    def work(self, block: Block) -> tuple[Arrays, ChunkResult]:
        """Make its arrays, and then its summary. Only a step that holds others needs its own."""
        if is_outside(type(self)):
            block = replace(block, arrays=read_only(block.arrays))
            made = checked_arrays(type(self).__name__, self(block), self.variables, block.window)
        else:
            made = self(block)
        block.made_by.update(dict.fromkeys(made, self))
        return made, self.summarise(block.chunk_after(made)) if block.stats else {}


@dataclass(frozen=True)
class FusedSteps(Step):
    """Steps that run one after another on a chunk, each with what is left of the halo."""

    steps: tuple[Step, ...]

    @cached_property
    def halo(self) -> int:
        return sum(step.halo for step in self.steps)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        found = {name: each for step in self.steps for name, each in step.variables.items()}
        return dict(sorted(found.items(), key=lambda pair: pair[0] != "land_use"))  # it leads

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return {name: each for step in self.steps for name, each in step.axes.items()}

    def schema(self, grid: GeoBox, attributes: Mapping[str, Any]) -> DatasetSchema:
        check_layers(self.steps, self.axes.get("pollutant", ()))
        own = {name: each for step in self.steps for name, each in step.attributes.items()}
        return DatasetSchema(grid, self.variables, self.axes, {**attributes, **own})

    def work(self, block: Block) -> tuple[Arrays, ChunkResult]:
        """Return every array as it stands after the last step, and all the steps' summaries."""
        arrays, held, halo_left = block.arrays, block.padded, self.halo
        result: ChunkResult = {}
        for step in self.steps:
            halo_left -= step.halo
            own = pad_within(block.window, halo_left, block.padded)
            made, summary = step.work(replace(block, padded=held, window=own, arrays=arrays))
            arrays, held = _cropped(arrays, held, own) | made, own
            result |= summary
        return arrays, result

    def layers(
        self,
        window: Window,
        limits: Window,
        given: Arrays | None = None,
        stats: ZonalStats | None = None,
    ) -> tuple[Arrays, ChunkResult]:
        """Return the stored layers over a window, and with `stats` the steps' summaries.

        Any `given` arrays cover the window and the whole halo, as far as `limits` reach.
        """
        padded = pad_within(window, self.halo, limits)
        arrays, result = self.work(Block(padded, window, dict(given or {}), self.variables, stats))
        return {name: arrays[name] for name in self.variables if name in arrays}, result


def _cropped(arrays: Arrays, held: Window, wanted: Window) -> Arrays:
    if held == wanted:
        return arrays
    return {name: crop(values, held, wanted) for name, values in arrays.items()}
