"""[land_use] imperviousness: estimate each pixel's impervious share from the imagery."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Annotated, Any, Self

import numpy as np
from odc.geo.geobox import GeoBox
from pydantic import BeforeValidator, Discriminator, Tag, WrapValidator

from stormgrid.config.section import Section
from stormgrid.config.types import Integer, LayerFile, Number, TableRowRefs
from stormgrid.cube.composite import Composite
from stormgrid.engine.cache_keys import cache_key
from stormgrid.engine.checkpoints import Arrays
from stormgrid.engine.result_cache import cached
from stormgrid.engine.session import Workers
from stormgrid.errors import InputError, warn
from stormgrid.grid.windows import Window
from stormgrid.io.layers.layer import Layer
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.features.spec import CubeContents
from stormgrid.landuse.imperviousness.estimator import (
    IMPERVIOUSNESS,
    LABELS,
    VEGETATION,
    CompiledEstimator,
    ImperviousnessEstimate,
    ImperviousnessEstimator,
)
from stormgrid.landuse.imperviousness.learn import learn_imperviousness, learned_bands
from stormgrid.landuse.imperviousness.sample import Sample, Square, sample_scene
from stormgrid.landuse.imperviousness.vegetation import (
    ASSUMED_ERROR,
    fit_vegetation,
    vegetation_bands,
)
from stormgrid.landuse.model import Model
from stormgrid.loads.layers import quantity
from stormgrid.loads.model import LoadModel, site_key
from stormgrid.loads.site.impervious_labels import sample_impervious_labels
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Cost, Plan, Run, Stage
from stormgrid.stages.imagery.imagery import Imagery, StoredCube
from stormgrid.stages.land_use.saved_model import SavedModelStage
from stormgrid.stages.land_use.sources import FinishedMapConfig, ImperviousnessSwitch
from stormgrid.stages.loads.loads import LoadsConfig
from stormgrid.stages.steps import Block, Step

ESTIMATE = site_key("impervious")  # the array that the loads read
_CACHE = "imperviousness.json"
_SQUARES_PER_TASK = 24
_OF_ANY_CLASS = quantity("impervious share, if the class is one that takes an estimate", "1")


def _unless_array(given: Any, validate: Callable[[Any], Any]) -> Any:
    """A DataArray may stand for the file. Its type is not named, since a run needs no xarray."""
    return given if hasattr(given, "dims") else validate(given)


_LayerOrArray = Annotated[LayerFile, WrapValidator(_unless_array)]


class ImperviousLabelsConfig(Section):
    labels: _LayerOrArray
    """A raster or polygons of fractions or percent, or the output folder of `stormgrid impervious`.
    A finer raster is averaged."""
    classes: TableRowRefs = ()
    """If the layer holds kinds of cover, those that are impervious. A pixel counts if 90 % of it is
    labelled."""
    column: str | None = None
    """The column of polygons that holds the values."""
    layer: str | None = None
    """The layer to read, where the file has several."""
    band: Integer | None = None
    """The band to read, counted from 1."""
    nodata: Number | None = None
    """A stored number that marks gaps."""
    units: str | None = None
    """Either "%" or "fraction", if the values do not tell."""

    @property
    def source(self) -> Layer:
        beside = {key: value for key, value in self if key not in ("labels", "classes")}
        return replace(Layer.of(self.labels), **{k: v for k, v in beside.items() if v is not None})


def _switch(given: Any) -> Any:
    if given is not False and not (isinstance(given, str) and given == VEGETATION):
        raise ValueError(
            f'It is {given!r}. Write "vegetation", a table such as '
            '{ labels = "impervious.tif" }, or false.'
        )
    return given


def _form(given: Any) -> str:
    return "~table" if isinstance(given, Mapping | ImperviousLabelsConfig) else "~word"


class ImperviousnessConfig(ImperviousnessSwitch):
    imperviousness: (
        Annotated[
            Annotated[Any, BeforeValidator(_switch), Tag("~word")]
            | Annotated[ImperviousLabelsConfig, Tag("~table")],
            Discriminator(_form),
        ]
        | None
    ) = None
    """How to estimate each pixel's paved share. Write "vegetation", which needs no further data, or
    a table with `labels` to learn it."""

    @property
    def wanted_method(self) -> str | None:
        if isinstance(self.imperviousness, ImperviousLabelsConfig):
            return LABELS
        return VEGETATION if self.imperviousness else None


@dataclass(frozen=True)
class Fitting:
    """All that an estimator is fitted from, apart from the pixels of the bands."""

    sample: Sample
    bands: tuple[str, ...]
    cube: CubeContents

    @classmethod
    def of(
        cls,
        config: ImperviousnessConfig,
        cube: CubeContents,
        grid: GeoBox,
        is_wanted: Callable[[Window], bool] = lambda _: True,
    ) -> Self:
        if isinstance(given := config.imperviousness, ImperviousLabelsConfig):
            sample = sample_impervious_labels(given.source, given.classes, grid)
            return cls(sample, learned_bands(cube), cube)
        return cls(sample_scene(grid, is_wanted), vegetation_bands(cube), cube)

    @classmethod
    def on_domain(cls, config: ImperviousnessConfig, imagery: Imagery, domain: Domain) -> Self:
        def is_mapped(window: Window) -> bool:
            return bool(domain.tiles.under(window).any()) and imagery.composite.reaches(window)

        return cls.of(config, imagery.contents, domain.grid, is_mapped)

    def pick(self, imagery: Imagery, workers: Workers, cube: StoredCube | None) -> Arrays:
        """The (time, pixel) bands of the whole sample."""
        squares = self.sample.squares
        starts = range(0, len(squares), _SQUARES_PER_TASK)
        batches = [squares[start : start + _SQUARES_PER_TASK] for start in starts]

        def attempt(scenes: Composite) -> list[Any]:
            task = PickSquares(self.bands, scenes, cube)
            return workers.each("Sampling imperviousness", task, batches)

        picked = imagery.skips.trying(attempt, imagery.ready_to_read(workers))
        return self.joined([own for batch in picked for own in batch])

    def joined(self, picked: Sequence[Arrays]) -> Arrays:
        """From the bands of each square of the sample."""
        return {name: np.hstack([each[name] for each in picked]) for name in self.bands}

    def fit(self, bands: Arrays) -> ImperviousnessEstimator:
        if self.sample.shares is None:
            return fit_vegetation(bands, self.cube)
        return learn_imperviousness(bands, self.sample, self.cube)


@dataclass(frozen=True)
class PickSquares:
    """From the cube where that holds them, and elsewhere from the scenes."""

    bands: tuple[str, ...]
    scenes: Composite
    cube: StoredCube | None

    def __call__(self, squares: Sequence[Square]) -> list[Arrays]:
        return [square.pick(self._read(square.window), self.bands) for square in squares]

    def _read(self, window: Window) -> Arrays:
        if self.cube and (held := self.cube.holding(self.scenes.grid, window)):
            return self.cube.cache.read(self.bands, held)
        return self.scenes(window)


@dataclass(frozen=True)
class EstimateImperviousness(Step):
    estimator: CompiledEstimator
    estimate: ImperviousnessEstimate = field(compare=False)  # no chunk holds it
    stored_as: str | None = None  # a run stores only what the loads make of it

    @property
    def variables(self) -> dict[str, Variable]:
        return {self.stored_as: _OF_ANY_CLASS} if self.stored_as else {}

    @property
    def attributes(self) -> dict[str, Any]:
        return {IMPERVIOUSNESS: json.dumps(asdict(self.estimate))}

    def __call__(self, block: Block) -> Arrays:
        bands = block.bands(tuple(self.estimator.encodings))
        return {self.stored_as or ESTIMATE: self.estimator(bands)}


@dataclass(frozen=True)
class ImperviousnessStage(Stage):
    timing = "train"

    config: ImperviousnessConfig
    fitting: Fitting | None  # None if the saved model's estimator is applied
    joins_model: bool  # a saved model is never altered, and a finished map has none

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        config, saved = plan.section(ImperviousnessConfig), plan.get(SavedModelStage)
        method, stored = config.wanted_method, saved.model.imperviousness if saved else None
        if saved and stored and saved.config.model and config.imperviousness is None:
            method = stored.method
        if method is None:
            return None
        if plan.has_section(LoadsConfig) and plan.section(LoadsConfig).impervious is not None:
            warn_of_measured_layer()
            return None
        if (imagery := plan.get(Imagery)) is None:
            raise InputError(
                "`imperviousness` is read from imagery, and this pipeline has a finished `map` "
                "and no [scenes]. Add [scenes], or give a measured layer as `impervious` under "
                "[loads], or remove `imperviousness`."
            )
        if saved and stored and stored.method == method:
            if saved.config.model and method == LABELS and config.imperviousness:
                warn(
                    "The saved model has learned its imperviousness, so the `labels` of "
                    "`imperviousness` are not used. To learn from them, train again."
                )
            plan.provide(stored).compile(imagery.contents)  # checks the bands
            plan.provide(stored.estimate)
            return cls(config, None, joins_model=True)
        fitting = Fitting.on_domain(config, imagery, plan[Domain])
        plan.provide(ImperviousnessEstimate(method, ASSUMED_ERROR))  # `run` gives it its own error
        return cls(config, fitting, not saved and plan.section(FinishedMapConfig).map is None)

    def state(self, plan: Plan) -> Any:
        """Once the model holds it, `update` keeps it, whatever it was fitted to."""
        estimator = plan.get(ImperviousnessEstimator)
        return estimator if estimator and self.joins_model else self.fitting

    def cost(self, plan: Plan) -> Cost:
        pixels = plan[Domain].pixels_per_task
        n_squares = len(self.fitting.sample.squares) if self.fitting else 0
        n_tasks = -(-n_squares // _SQUARES_PER_TASK)
        return Cost(tasks=n_tasks, held_bytes=4 * pixels, scratch_bytes=20 * pixels)

    def learn(
        self, imagery: Imagery, workers: Workers, cube: StoredCube | None
    ) -> ImperviousnessEstimator:
        assert self.fitting
        return self.fitting.fit(self.fitting.pick(imagery, workers, cube))

    def run(self, run: Run) -> None:
        plan, imagery = run.plan, run.plan[Imagery]
        if self.fitting:

            def learn() -> dict[str, Any]:
                return self.learn(imagery, run.session.workers, plan[StoredCube]).to_dict()

            fitted = cached(run.folder, _CACHE, cache_key(self.fitting, imagery), learn)
            plan.provide(ImperviousnessEstimator.from_dict(fitted))
        estimator = plan[ImperviousnessEstimator]
        if self.fitting and self.joins_model:
            plan.provide(replace(plan[Model], imperviousness=estimator))
        loads = plan.provide(replace(plan[LoadModel], estimate=estimator.estimate))
        run.record[IMPERVIOUSNESS] = describe(estimator, loads)

    def bands(self, plan: Plan) -> tuple[str, ...]:
        return tuple(plan[ImperviousnessEstimator].compile(plan[Imagery].contents).encodings)

    def steps(self, plan: Plan) -> list[Step]:
        estimator = plan[ImperviousnessEstimator]
        compiled = estimator.compile(plan[Imagery].contents)
        return [EstimateImperviousness(compiled, estimator.estimate)]


def warn_of_measured_layer() -> None:
    warn(
        "The pipeline gives a measured `impervious` layer, which takes the place of the "
        "estimate from the scenes. Remove it, or set `imperviousness = false`."
    )


def describe(estimator: ImperviousnessEstimator, loads: LoadModel) -> dict[str, Any]:
    """For run.json. Errors are shares, from 0 to 1."""
    error, table, takes = estimator.error, loads.crosswalk.table, loads.runoff.estimated_rows
    record = {
        "method": estimator.method,
        "rows": [table.row_name(r) for r in dict.fromkeys(loads.crosswalk.used_rows) if takes[r]],
        "runoff_method": loads.runoff.method_of_estimates,
        "error_is_held_out": error.n_pixels > 0,
        "mean_absolute_error": error.mean_absolute,
        "bias": error.bias if error.n_pixels else None,
        "held_out_pixels": error.n_pixels,
        "block_m": round(error.block_m2**0.5),
    }
    if estimator.method == VEGETATION:
        record |= dict(zip(("paved_ndvi", "green_ndvi"), estimator.curves[0].knots, strict=False))
    return record
