"""Land use from a model that was saved earlier. The run applies it, and never alters it."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
from pydantic import WrapSerializer

from stormgrid.config.layers import CollectionConfig
from stormgrid.config.section import Section
from stormgrid.config.types import PathOrUrl, or_instance
from stormgrid.cube.composite import Composite
from stormgrid.engine.cache_keys import cache_key
from stormgrid.engine.result_cache import is_cached, recall, remember
from stormgrid.errors import StormgridError, recording_warnings, warn
from stormgrid.landuse.clues import Clues, clues_of
from stormgrid.landuse.features.spec import LAYER
from stormgrid.landuse.labels import open_labels
from stormgrid.landuse.model import Model, load_model
from stormgrid.loads.coefficients import Coefficients
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Stage
from stormgrid.stages.imagery.cube import CubeStage
from stormgrid.stages.imagery.imagery import Imagery
from stormgrid.stages.land_use.coefficients import ClassesConfig, nodata_codes_of_table
from stormgrid.stages.land_use.sources import FinishedMapConfig, SourceClasses
from stormgrid.stages.land_use.train import TRAINED_WITH, TrainConfig, check_one_header, settings_of
from stormgrid.stages.plan import Plan, Run

MODEL = "model.json"
_CHECKED = "checked_imagery.json"
_PROBED_CHUNKS = 4


def _describe(given: Any, as_text: Any) -> Any:
    return (
        f"(a Model of {len(given.legend)} classes)" if isinstance(given, Model) else as_text(given)
    )


class SavedModelConfig(Section):
    in_table = "land_use"
    not_in_key = ("model",)  # it counts by what it holds

    model: Annotated[PathOrUrl, or_instance(Model), WrapSerializer(_describe)] | None = None
    """The `model.json` of an earlier run, to apply as it is."""


@dataclass(frozen=True)
class SavedModelStage(Stage):
    """Opens the pipeline's `model`, or the one that `update` keeps. Its halo widens the area."""

    sections = (SavedModelConfig,)
    uses = (FinishedMapConfig, TrainConfig, Coefficients, ClassesConfig)
    awaits = (Domain, Imagery, CubeStage)
    provides = (Model, SourceClasses)

    config: SavedModelConfig
    model: Model
    is_the_folders: bool
    kept_from: TrainConfig | None  # for `update`: the settings that it takes the place of

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        config = plan.section(SavedModelConfig)
        given: Any = config.model
        if given is None:
            has_map = plan.section(FinishedMapConfig).map is not None
            if has_map or not plan.is_update or not (plan.folder / MODEL).exists():
                return None
            given = str(plan.folder / MODEL)
        model = plan.provide(given if isinstance(given, Model) else load_model(given))
        layers_read = tuple(each.name for each in model.inputs if each.kind == LAYER)
        if config.model is not None:
            plan.provide(SourceClasses(model.legend, None, model.rows, layers_read))
            is_the_folders = isinstance(given, str) and plan.folder.holds(given, MODEL)
            return cls(config, model, is_the_folders, None)
        # The pipeline that trained it still says what its labels' rows are.
        training, clues = plan.section(TrainConfig), Clues()
        if not isinstance(training.labels, CollectionConfig | None):
            nodata = training.nodata_values + nodata_codes_of_table(plan)
            with suppress(StormgridError), recording_warnings(quietly=True):  # they may be gone
                labels = open_labels(training.labels, training.column, training.layer, nodata)
                clues = clues_of(labels)
        plan.provide(SourceClasses(model.legend, layers_read=layers_read, clues=clues))
        _warn_of_new_settings(training, plan)
        return cls(config, model, is_the_folders=True, kept_from=training)

    @property
    def kept(self) -> tuple[str, ...]:
        return (MODEL,) if self.is_the_folders else ()

    @property
    def note(self) -> str | None:
        return self.model.note

    def state(self, plan: Plan) -> Any:
        return plan[Model].to_dict()

    def check_pixels(self, plan: Plan) -> None:
        """Check that the scenes are in the units that the model learned."""
        imagery = plan[Imagery]
        if not is_cached(plan.folder, _CHECKED, self._checked(plan)):
            imagery.skips.trying(partial(self._look_at, plan), imagery.composite)

    def _checked(self, plan: Plan) -> str:
        return cache_key(self.model, plan[CubeStage].imagery)

    def _look_at(self, plan: Plan, composite: Composite) -> None:
        if composite.is_remote:
            return check_one_header(composite)
        windows = plan[Domain].windows
        spread = np.unique(np.linspace(0, len(windows) - 1, _PROBED_CHUNKS + 2).astype(int)[1:-1])
        chunks = [composite(windows[at]) for at in spread]
        is_whole_area = len(windows) == len(chunks) or len(chunks) > 2
        self.model.trained_on.check_values(plan[Imagery].contents, chunks, is_whole_area)

    def run(self, run: Run) -> None:
        remember(run.folder, _CHECKED, {"key": self._checked(run.plan)})


def _warn_of_new_settings(config: TrainConfig, plan: Plan) -> None:
    now, earlier = settings_of(config), recall(plan.folder, TRAINED_WITH).get("settings", {})
    # Whether the context is applied is up to each run, and has a warning of its own.
    if changed := [key for key in earlier if key != "context" and earlier[key] != now.get(key)]:
        named = ", ".join(f"`{key}`" for key in changed)
        warn(
            f"`update` keeps the folder's model, so the change to {named} under [land_use] is not "
            "used. To train again, use `stormgrid run`."
        )
