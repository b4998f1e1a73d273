"""The load model of each year. They differ only in what [history] gives by year."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pystac
from odc.geo.geobox import GeoBox

from stormgrid.engine.checkpoints import Arrays
from stormgrid.errors import warn
from stormgrid.io.zarr.schema import Variable
from stormgrid.jit import take
from stormgrid.landuse.imperviousness.estimator import ImperviousnessEstimate
from stormgrid.loads.inputs import open_imperviousness, open_rain
from stormgrid.loads.layers import VARIABLES
from stormgrid.loads.model import LoadModel, site_key
from stormgrid.loads.runoff import SiteInputs
from stormgrid.loads.site.rain import YEAR, warn_if_unlikely
from stormgrid.stages.base import Cost, Plan, Stage
from stormgrid.stages.history.config import HistoryConfig
from stormgrid.stages.history.years import Years
from stormgrid.stages.land_use.imperviousness import ESTIMATE
from stormgrid.stages.loads.loads import LoadsConfig, LoadsStage
from stormgrid.stages.steps import CLASSES, Block, Step

ADJUSTMENT = site_key("runoff_adjustment")


@dataclass(frozen=True)
class AdjustForRetention(Step):
    """The one part of the loads that needs a pixel's neighbours."""

    models: tuple[LoadModel, ...]

    @property
    def halo(self) -> int:
        return self.models[0].halo

    def __call__(self, block: Block) -> Arrays:
        planes = []
        for at, model in enumerate(self.models):
            given = {"impervious": block.arrays[ESTIMATE][at]} if model.estimate else {}
            site = model.read_site(block.padded, block.window, block.arrays[CLASSES][at], given)
            planes.append(np.asarray(site.runoff_adjustment))
        return {ADJUSTMENT: np.stack(planes)}


@dataclass(frozen=True)
class WriteImperviousness(Step):
    """As the loads take it: the estimate in the classes that take one, and else the table's."""

    model: LoadModel

    @property
    def variables(self) -> dict[str, Variable]:
        return {"impervious": replace(VARIABLES["impervious"], across="year", total=None)}

    def __call__(self, block: Block) -> Arrays:
        rows = take(self.model.crosswalk.row_indices, block.arrays[CLASSES])
        site = SiteInputs(0, impervious=block.arrays[ESTIMATE])
        return {"impervious": self.model.runoff.impervious(rows, site)}


@dataclass(frozen=True)
class YearlyLoadsStage(Stage):
    config: LoadsConfig
    opened: dict[int, LoadModel]
    of_first_year: LoadsStage = field(compare=False)

    @classmethod
    def reach(cls, plan: Plan, grid: GeoBox) -> int:
        return LoadsStage.reach(plan, grid)

    @classmethod
    def plan(cls, plan: Plan) -> Self:
        config, history = plan.section(LoadsConfig), plan.section(HistoryConfig)
        by_key = {"rainfall_mm": history.rainfall_mm, "impervious": history.impervious}
        by_key = {key: given for key, given in by_key.items() if given}
        if config.impervious is not None and not history.impervious:
            warn(
                "One `impervious` layer serves every year, so runoff cannot follow the land's "
                "change. Give `impervious` by year under [history], or remove it from [loads]."
            )
        years = plan[Years].asked
        of_first = {key: given[years[0]] for key, given in by_key.items()}
        first = LoadsStage.of(plan, config.model_copy(update=of_first))
        opened = {years[0]: first.model}
        for year in years[1:]:
            opened[year] = _with_inputs(first.model, {k: v[year] for k, v in by_key.items()})
        return cls(config, opened, first)

    @property
    def items(self) -> list[pystac.Item]:
        return self.of_first_year.items

    def models(self, plan: Plan) -> dict[int, LoadModel]:
        """With the error of any estimate, which is known once it is fitted."""
        estimate = plan.get(ImperviousnessEstimate)
        return {year: replace(model, estimate=estimate) for year, model in self.opened.items()}

    def cost(self, plan: Plan) -> Cost:
        return self.of_first_year.cost(plan)

    def steps(self, plan: Plan) -> list[Step]:
        models = tuple(self.models(plan).values())
        steps: list[Step] = [AdjustForRetention(models)] if models[0].retention else []
        return [*steps, WriteImperviousness(models[0])] if models[0].estimate else steps


def _with_inputs(model: LoadModel, given: dict[str, Any]) -> LoadModel:
    inputs, grid = dict(model.inputs), model.grid
    if "rainfall_mm" in given:
        rain = inputs["rainfall_mm"] = open_rain(given["rainfall_mm"], grid, False).scanned(grid)
        warn_if_unlikely(YEAR, rain.mean, isinstance(rain.source, float))
    if "impervious" in given:
        inputs["impervious"] = open_imperviousness(given["impervious"], grid).scanned(grid)
    return replace(model, inputs=inputs)
