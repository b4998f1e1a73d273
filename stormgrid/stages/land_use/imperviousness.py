"""[land_use] imperviousness: estimate each pixel's impervious share from the imagery."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from odc.geo.geobox import GeoBox
from pydantic import BeforeValidator, Discriminator, Tag

from stormgrid.config.section import Section
from stormgrid.config.types import Integer, LayerFile, Number, TableRowRefs
from stormgrid.errors import InputError, warn
from stormgrid.grid.windows import Arrays, Window
from stormgrid.io.layers.layer import Layer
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
from stormgrid.landuse.imperviousness.sample import Sample, sample_scene
from stormgrid.landuse.imperviousness.vegetation import (
    ASSUMED_ERROR,
    fit_vegetation,
    vegetation_bands,
)
from stormgrid.landuse.model import Model
from stormgrid.loads.model import LoadModel
from stormgrid.loads.site.impervious_labels import sample_impervious_labels
from stormgrid.report.page import Page, Slot
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Cost, Lines, Stage
from stormgrid.stages.imagery.imagery import Imagery, StoredCube
from stormgrid.stages.imagery.scenes import SearchConfig, UseScenes
from stormgrid.stages.land_use.learning import ScenePixels, TrainingPixels, square_batches
from stormgrid.stages.land_use.map_origin import ESTIMATE, KeepEstimate
from stormgrid.stages.land_use.saved_model import SavedModelStage
from stormgrid.stages.land_use.sources import FinishedMapConfig, PavingIsMeasured
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Block, Step

_CACHE = "imperviousness.json"


class ImperviousLabelsConfig(Section):
    labels: LayerFile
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


class ImperviousnessConfig(Section):
    in_table = "land_use"

    imperviousness: (
        Annotated[
            Annotated[Any, BeforeValidator(_switch), Tag("~word")]
            | Annotated[ImperviousLabelsConfig, Tag("~table")],
            Discriminator(_form),
        ]
        | None
    ) = None
    """How to estimate each pixel's paved share. Write "vegetation", which needs no further data, or
    a table with `labels` to learn it. `false` leaves out that of a saved model, or of a run that
    is the `map`."""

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

    def pick(self, pixels: TrainingPixels) -> Arrays:
        """Read the (time, pixel) bands of the whole sample."""
        picked = pixels.pick(self.sample.squares, self.bands)
        return {name: np.hstack([each[name] for each in picked]) for name in self.bands}

    def fit(self, bands: Arrays) -> ImperviousnessEstimator:
        if self.sample.shares is None:
            return fit_vegetation(bands, self.cube)
        return learn_imperviousness(bands, self.sample, self.cube)

    def learn(self, pixels: TrainingPixels) -> ImperviousnessEstimator:
        fitted = pixels.kept(_CACHE, self, lambda: self.fit(self.pick(pixels)).to_dict())
        return ImperviousnessEstimator.from_dict(fitted)

    def add_to(self, model: Model, pixels: TrainingPixels) -> Model:
        return replace(model, imperviousness=self.learn(pixels))


@dataclass(frozen=True)
class EstimateImperviousness(Step):
    estimator: CompiledEstimator

    def __call__(self, block: Block) -> Arrays:
        return {ESTIMATE: self.estimator(block.bands(tuple(self.estimator.encodings)))}


@dataclass(frozen=True)
class ImperviousnessStage(Stage):
    sections = (ImperviousnessConfig,)
    needs = (Domain,)
    uses = (
        Imagery,
        StoredCube,
        Model,
        SavedModelStage,
        SearchConfig,
        FinishedMapConfig,
        PavingIsMeasured,
    )
    awaits = (LoadModel,)
    provides = (ImperviousnessEstimator, ImperviousnessEstimate)
    revises = (ImperviousnessEstimate,)
    timing = "train"

    config: ImperviousnessConfig
    fitting: Fitting | None  # None if the saved model's estimator is applied
    joins_model: bool  # a saved model is never altered, and a finished map has none

    @classmethod
    def wishes(cls, plan: Plan) -> Iterable[Any]:
        is_on = plan.section(ImperviousnessConfig).imperviousness
        return [UseScenes(True)] if is_on and plan.has_section(SearchConfig) else []

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        config, saved = plan.section(ImperviousnessConfig), plan.get(SavedModelStage)
        method, stored = config.wanted_method, saved.model.imperviousness if saved else None
        if saved and stored and saved.config.model and config.imperviousness is None:
            method = stored.method
        if method is None:
            return None
        if plan.wishes(PavingIsMeasured):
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
        n_tasks = len(square_batches(self.fitting.sample.squares)) if self.fitting else 0
        return Cost(tasks=n_tasks, held_bytes=8 * pixels, scratch_bytes=20 * pixels)

    def add_to(self, model: Model, pixels: TrainingPixels) -> Model:
        return self.fitting.add_to(model, pixels) if self.fitting and self.joins_model else model

    def run(self, run: Run) -> None:
        if self.fitting:
            held = run.plan[Model].imperviousness if self.joins_model else None
            estimator = run.plan.provide(held or self.fitting.learn(ScenePixels.of(run)))
            run.plan.revise(estimator.estimate)

    def finish(self, run: Run) -> None:
        plan = run.plan
        run.record[IMPERVIOUSNESS] = _describe(plan[ImperviousnessEstimator], plan[LoadModel])

    def report(self, run: Run, page: Page) -> None:
        page.add_sentence(Slot.METHOD, _sentence(run.record[IMPERVIOUSNESS]))

    def summary(self, run: Run) -> Lines:
        yield _sentence(run.record[IMPERVIOUSNESS])

    def bands(self, plan: Plan) -> tuple[str, ...]:
        return tuple(plan[ImperviousnessEstimator].compile(plan[Imagery].contents).encodings)

    def steps(self, plan: Plan) -> list[Step]:
        estimator = plan[ImperviousnessEstimator]
        compiled = estimator.compile(plan[Imagery].contents)
        return [EstimateImperviousness(compiled), KeepEstimate(estimator.estimate)]


def warn_of_measured_layer() -> None:
    warn(
        "The pipeline gives a measured `impervious` layer, which takes the place of the "
        "estimate from the scenes. Remove it, or set `imperviousness = false`."
    )


def _describe(estimator: ImperviousnessEstimator, loads: LoadModel) -> dict[str, Any]:
    """Describe an estimator for run.json. Errors are shares, from 0 to 1."""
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


def _sentence(about: Mapping[str, Any]) -> str:
    """Say how imperviousness was estimated, from what `_describe` recorded."""
    points = 100 * about["mean_absolute_error"]
    if about["error_is_held_out"]:
        note = (
            f"Imperviousness is learned per pixel. It is {points:.1f} points off on average, over "
            f"{about['held_out_pixels']:,} labelled pixels in held-out blocks of "
            f"{about['block_m']:,} m."
        )
    else:
        note = (
            "Imperviousness of developed land is read per pixel from its vegetation. With no "
            f"labels to hold out, it is assumed to be {points:.0f} points off on average."
        )
    is_used = about["runoff_method"] != "table" and about["rows"]
    use = "The intervals count that as map error." if is_used else "The runoff does not use it."
    return f"{note} {use}"
