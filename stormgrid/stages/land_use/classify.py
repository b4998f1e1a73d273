"""Apply the model to the cube, wherever the model came from."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.engine.cache_keys import cache_key
from stormgrid.errors import warn
from stormgrid.grid.coordinates import pixel_size_m
from stormgrid.grid.windows import Arrays, Window
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.classify import STRIP_VALUES, Classifier, check_fit, map_attributes
from stormgrid.landuse.context import is_window
from stormgrid.landuse.features.ancillary import Ancillary
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.legend import CLASSES
from stormgrid.landuse.model import Model
from stormgrid.landuse.training.cross_validation import window_candidates
from stormgrid.landuse.training.training_set import wanted_features
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Cost, Stage
from stormgrid.stages.imagery.imagery import Imagery
from stormgrid.stages.land_use.learning import Training
from stormgrid.stages.land_use.saved_model import SavedModelStage
from stormgrid.stages.land_use.sources import (
    MAP_ID,
    PROBABILITY_LAYER,
    ContextConfig,
    FinishedMapConfig,
    KeepProbabilities,
    SourceClasses,
)
from stormgrid.stages.plan import Plan
from stormgrid.stages.steps import Block, Step

_TEXTURE_HALO = 1


@dataclass(frozen=True)
class Classify(Step):
    classifier: Classifier
    stores_probability: bool
    about: dict[str, Any] = field(default_factory=dict, compare=False)  # no chunk holds these

    @property
    def halo(self) -> int:
        return self.classifier.halo

    @property
    def variables(self) -> dict[str, Variable]:
        given = self.classifier.layers.items()
        return {
            name: each
            for name, each in given
            if name != PROBABILITY_LAYER or self.stores_probability
        }

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return self.classifier.axes if self.stores_probability else {}

    @property
    def attributes(self) -> dict[str, Any]:
        return self.about

    def __call__(self, block: Block) -> Arrays:
        bands = block.bands(self.classifier.features.bands)
        classes, layers = self.classifier(block.padded, block.window, bands)
        return {CLASSES: classes, **layers}


def as_applied(model: Model, context: Any) -> Model:
    """Return the model as it is applied, without its context if that is turned off."""
    return model if context else model.per_pixel()


def warn_of_training_sites(model: Model) -> None:
    if (model.accuracy.get("split") or {}).get("drawn_polygons"):
        warn(
            "The labels are drawn polygons, which lie in pure places. "
            "Accuracy and intervals measured on them are likely too kind."
        )


def warn_of_other_context(model: Model, context: Any) -> None:
    """Warn if a trained model does not have the `context` that was asked for."""
    windows = model.context.windows if model.context else ()
    is_honoured = context is False or (bool(windows) if context is True else windows == (context,))
    if not is_honoured:
        has = f"windows of {' and '.join(map(str, windows))} pixels" if windows else "no context"
        warn(
            f"`context` is {str(context).lower()}, which is not used: the saved model has {has}. "
            "Its context can only be turned off, with false. For another, train again."
        )


CLASSIFIER_HALO_USES = (FinishedMapConfig, ContextConfig, Model)  # for stages to declare


def classifier_halo(plan: Plan, grid: GeoBox) -> int:
    """The widest halo of any classifier. Training leaves it alone, so `update` keeps the chunks."""
    if plan.section(FinishedMapConfig).map is not None:
        return 0
    candidates = window_candidates(True, pixel_size_m(grid), None)
    windows = [size for candidate in candidates for size in candidate]
    if is_window(given := plan.section(ContextConfig).context):
        windows.append(given)
    if (model := plan.get(Model)) and model.context:
        windows += model.context.windows
    return max(windows) // 2 + _TEXTURE_HALO


@dataclass(frozen=True)
class ClassifyStage(Stage):
    sections = (ContextConfig,)
    needs = (Domain, SourceClasses)
    uses = (Imagery, Training, Model, SavedModelStage, FinishedMapConfig, KeepProbabilities)
    serves = "land use that is classified from scenes, and not a finished `map`"

    config: ContextConfig
    layers: dict[str, Ancillary]

    @classmethod
    def halo(cls, plan: Plan, grid: GeoBox) -> int:
        return classifier_halo(plan, grid)

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        if not plan.get(Imagery) or plan.section(FinishedMapConfig).map is not None:
            return None
        config, training = plan.section(ContextConfig), plan.get(Training)
        stage = cls(config, training.layers if training else config.open_layers(plan[Domain].grid))
        if model := plan.get(Model):
            check_fit(model, stage.available(plan))
            if plan.get(SavedModelStage) and config.given("context"):
                warn_of_other_context(model, config.context)
        return stage

    def available(self, plan: Plan) -> Features:
        """The bands and layers that are at hand for a model to read."""
        return Features((), plan[Imagery].contents, plan[Domain].grid, self.layers)

    def model(self, plan: Plan) -> Model:
        return as_applied(plan[Model], self.config.context)

    def bands(self, plan: Plan) -> tuple[str, ...]:
        return check_fit(plan[Model], self.available(plan)).bands

    def cost(self, plan: Plan) -> Cost:
        pixels, n_classes = plan[Domain].pixels_per_task, len(plan[SourceClasses].legend)
        if training := plan.get(Training):
            n_inputs = len(wanted_features(self.available(plan), training.options).inputs)
        else:
            n_inputs = len(plan[Model].inputs)
        of_all_classes = 4 * n_classes * pixels
        # Without context, a classical classifier scores the whole chunk at once.
        scoring = 2 * of_all_classes if not self.config.context else 0
        return Cost(
            held_bytes=8 * pixels + (2 * of_all_classes if plan.wishes(KeepProbabilities) else 0),
            scratch_bytes=12 * n_inputs * pixels + 8 * min(STRIP_VALUES, of_all_classes) + scoring,
        )

    def steps(self, plan: Plan) -> list[Step]:
        model = self.model(plan)
        warn_of_training_sites(model)
        wishes = plan.wishes(KeepProbabilities)
        classifier = Classifier.compile(model, self.available(plan), bool(wishes))
        map_id = cache_key(model, self.layers, plan[Imagery])
        is_stored = any(wish.is_stored for wish in wishes)
        return [Classify(classifier, is_stored, {MAP_ID: map_id} | map_attributes(model))]

    def reaches(self, plan: Plan, window: Window) -> bool:
        return plan[Imagery].composite.reaches(window)
