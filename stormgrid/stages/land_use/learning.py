"""Put a model together from its parts, as `run`, `train` and the Python function all do."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, runtime_checkable

import pystac

from stormgrid.cube.composite import Composite
from stormgrid.engine.cache_keys import cache_key
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.result_cache import cached
from stormgrid.engine.session import Workers
from stormgrid.grid.windows import Arrays, Window, pad_window
from stormgrid.landuse.features.ancillary import Ancillary
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import CubeContents
from stormgrid.landuse.imperviousness.sample import Square
from stormgrid.landuse.label_counts import LabelCounts
from stormgrid.landuse.labels import RasterLabels
from stormgrid.landuse.model import Model, model_from_dict
from stormgrid.landuse.training.fit import train_model
from stormgrid.landuse.training.options import TrainingOptions
from stormgrid.landuse.training.sampling import ChunkFunction, MapChunks
from stormgrid.stages.imagery.imagery import Imagery, StoredCube
from stormgrid.stages.plan import Run

TRAINED = "training.json"  # where a folder keeps the first classifier
_SQUARES_PER_TASK = 24


class TrainingPixels(Protocol):
    """The imagery that a model learns from, wherever it is kept."""

    @property
    def contents(self) -> CubeContents: ...

    def chunk_mapper(self, labelled: LabelCounts) -> MapChunks:
        """Return what runs training's chunk functions over the labels."""

    def pick(self, squares: Sequence[Square], bands: tuple[str, ...]) -> list[Arrays]:
        """Read the (time, pixel) bands of each square of a sample."""

    def kept(self, name: str, inputs: Any, learn: Callable[[], Any]) -> Any:
        """Return the plain data that `learn` gives, or gave before from the same inputs."""


@dataclass(frozen=True)
class Training:
    """All that a classifier is learned from, apart from the imagery."""

    options: TrainingOptions
    labelled: LabelCounts
    layers: dict[str, Ancillary]
    tiles: list[pystac.Item] = field(default_factory=list, compare=False)  # the labels hold them

    def available(self, contents: CubeContents) -> Features:
        """The bands and layers that are at hand for the model to read."""
        return Features((), contents, self.labelled.grid, self.layers)

    def learn(self, pixels: TrainingPixels, name: str = TRAINED) -> Model:
        def fit() -> dict[str, Any]:
            available, chunks = self.available(pixels.contents), pixels.chunk_mapper(self.labelled)
            return train_model(self.labelled, available, self.options, chunks).to_dict()

        return model_from_dict(pixels.kept(name, self, fit))


@runtime_checkable
class ModelPart(Protocol):
    """Something that a model holds besides its first classifier. A stage may be one."""

    def add_to(self, model: Model, pixels: TrainingPixels) -> Model: ...


def assemble_model(first: Model | Training, parts: Iterable[Any], pixels: TrainingPixels) -> Model:
    """Learn the first classifier unless it is given, and add each `ModelPart` among `parts`."""
    model = first if isinstance(first, Model) else first.learn(pixels)
    for part in parts:
        model = part.add_to(model, pixels) if isinstance(part, ModelPart) else model
    return model


@dataclass(frozen=True)
class ScenePixels:
    """A pipeline's imagery. It is read from the cube where that holds it, else from the scenes."""

    imagery: Imagery
    workers: Workers
    cube: StoredCube | None = None
    folder: OutputFolder | None = None  # where to keep what is learned, for the next run

    @classmethod
    def of(cls, run: Run) -> Self:
        return cls(run.plan[Imagery], run.session.workers, run.plan[StoredCube], run.folder)

    @property
    def contents(self) -> CubeContents:
        return self.imagery.contents

    def chunk_mapper(self, labelled: LabelCounts) -> MapChunks:
        composite, grid, cube = self.imagery.ready_to_read(self.workers), labelled.grid, self.cube
        only = labelled.labels.only if isinstance(labelled.labels, RasterLabels) else None

        def map_chunks(doing: str, function: ChunkFunction, windows: list[Window]) -> list[Any]:
            def attempt(scenes: Composite) -> list[Any]:
                if cube and only and cube.covers(grid, only.padded(function.halo)):
                    task = OverBands(function, scenes.without_scenes(), cube, cube_has_labels=True)
                else:
                    task = OverBands(function, scenes.on(grid), cube)
                return self.workers.each(doing, task, windows)

            return self.imagery.skips.trying(attempt, composite)

        return map_chunks

    def pick(self, squares: Sequence[Square], bands: tuple[str, ...]) -> list[Arrays]:
        def attempt(scenes: Composite) -> list[Any]:
            task = PickSquares(bands, scenes, self.cube)
            return self.workers.each("Sampling imperviousness", task, square_batches(squares))

        picked = self.imagery.skips.trying(attempt, self.imagery.ready_to_read(self.workers))
        return [own for batch in picked for own in batch]

    def kept(self, name: str, inputs: Any, learn: Callable[[], Any]) -> Any:
        if self.folder is None:
            return learn()
        return cached(self.folder, name, cache_key(inputs, self.imagery), learn)


def square_batches(squares: Sequence[Square]) -> list[Sequence[Square]]:
    """Group a sample's squares as the tasks read them."""
    starts = range(0, len(squares), _SQUARES_PER_TASK)
    return [squares[start : start + _SQUARES_PER_TASK] for start in starts]


@dataclass(frozen=True)
class OverBands:
    """A chunk function of training, with what reads its bands: the cube, or else the scenes."""

    function: ChunkFunction
    scenes: Composite
    cube: StoredCube | None
    cube_has_labels: bool = False  # and their halos, so that its gaps elsewhere do not matter

    def __call__(self, window: Window) -> Any:
        features = self.function.features
        padded = pad_window(window, self.function.halo, features.grid)
        if self.cube and (
            in_cube := padded if self.cube_has_labels else self.cube.holding(features.grid, padded)
        ):
            return self.function(window, self.cube.cache.read(features.bands, in_cube))
        return self.function(window, self.scenes(padded))


@dataclass(frozen=True)
class PickSquares:
    """Reads squares from the cube where that holds them, and elsewhere from the scenes."""

    bands: tuple[str, ...]
    scenes: Composite
    cube: StoredCube | None

    def __call__(self, squares: Sequence[Square]) -> list[Arrays]:
        return [square.pick(self._read(square.window), self.bands) for square in squares]

    def _read(self, window: Window) -> Arrays:
        if self.cube and (held := self.cube.holding(self.scenes.grid, window)):
            return self.cube.cache.read(self.bands, held)
        return self.scenes(window)
