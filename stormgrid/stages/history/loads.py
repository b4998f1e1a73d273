"""The load model of each year. They differ only in what [history] gives by year."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import pystac
from odc.geo.geobox import GeoBox

from stormgrid.errors import warn
from stormgrid.grid.windows import Arrays
from stormgrid.io.zarr.schema import Variable
from stormgrid.jit import take
from stormgrid.landuse.imperviousness.estimator import ImperviousnessEstimate
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.inputs import ScalarOrRaster, open_imperviousness, open_rain
from stormgrid.loads.layers import VARIABLES
from stormgrid.loads.model import LoadModel
from stormgrid.loads.runoff import SiteInputs
from stormgrid.loads.site.rain import YEAR, warn_if_unlikely
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost, Stage
from stormgrid.stages.history.config import HistoryConfig
from stormgrid.stages.history.store import stages_of_one_map
from stormgrid.stages.history.years import Years, one_year
from stormgrid.stages.land_use.map_origin import ESTIMATE, MapPaving
from stormgrid.stages.land_use.sources import PavingIsMeasured
from stormgrid.stages.loads.loads import ComputeLoads, LoadsConfig, LoadsStage
from stormgrid.stages.loads.monitoring import MonitoringStage
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.schema import PipelineFile
from stormgrid.stages.steps import Block, Step


@dataclass(frozen=True)
class WriteImperviousness(Step):
    """Stores imperviousness as the loads take it: the estimate where it holds, else the table's."""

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
    """Provides the last year's load model, from which the others differ in their inputs alone."""

    sections, needs, uses = (
        LoadsStage.sections,
        (*LoadsStage.needs, Years),
        (*LoadsStage.uses, HistoryConfig),
    )
    provides = revises = (LoadModel,)

    config: LoadsConfig
    inputs: dict[int, dict[str, ScalarOrRaster]]
    of_last_year: LoadsStage
    estimates: dict[int | None, ImperviousnessEstimate]  # where each year's map brings its own

    @classmethod
    def check_keys(cls, pipeline: PipelineFile) -> None:
        pipeline.require(LoadsConfig)
        is_one = pipeline.section(LoadsConfig).given("rainfall_mm", "storm_mm")
        if not (is_one or pipeline.section(HistoryConfig).rainfall_mm):
            raise ValueError("Give `rainfall_mm`: one under [loads], or by year under [history].")

    @classmethod
    def wishes(cls, plan: Plan) -> Iterable[Any]:
        yield from LoadsStage.wishes(plan)
        if plan.section(HistoryConfig).impervious:
            yield PavingIsMeasured()

    @classmethod
    def halo(cls, plan: Plan, grid: GeoBox) -> int:
        return LoadsStage.halo(plan, grid)

    @classmethod
    def plan(cls, plan: Plan) -> Self:
        config, history = plan.section(LoadsConfig), plan.section(HistoryConfig)
        of_maps = plan.get(MapPaving) or MapPaving({}, {})
        paving = history.impervious or of_maps.measured
        by_key: dict[str, Any] = {"rainfall_mm": history.rainfall_mm, "impervious": paving}
        by_key = {key: given for key, given in by_key.items() if given}
        if config.impervious is not None and not history.impervious:
            warn(
                "One `impervious` layer serves every year, so runoff cannot follow the land's "
                "change. Give `impervious` by year under [history], or remove it from [loads]."
            )
        *earlier, last = plan[Years].asked
        stage = LoadsStage.of(
            plan, config.model_copy(update={k: v[last] for k, v in by_key.items()})
        )
        inputs = {
            year: _inputs_with(stage.model, {key: given[year] for key, given in by_key.items()})
            for year in earlier
        }
        return cls(config, inputs | {last: stage.model.inputs}, stage, of_maps.estimates)

    @property
    def items(self) -> list[pystac.Item]:
        return self.of_last_year.items

    def models(self, plan: Plan) -> dict[int, LoadModel]:
        """Each year's model, with all that the run has learned so far."""
        model = plan[LoadModel]
        return {
            year: replace(model, inputs=own, estimate=self.estimates.get(year, model.estimate))
            for year, own in self.inputs.items()
        }

    def cost(self, plan: Plan) -> Cost:
        return self.of_last_year.cost(plan)

    def steps(self, plan: Plan) -> list[Step]:
        return [WriteImperviousness(plan[LoadModel])] if plan[LoadModel].estimate else []

    def run(self, run: Run) -> None:
        self.of_last_year.run(run)


@dataclass(frozen=True)
class TakeYear(Step):
    """Puts one year's planes in the place of every year's."""

    at: int

    def __call__(self, block: Block) -> Arrays:
        return one_year(block.arrays, self.at)


@dataclass(frozen=True)
class YearlyMonitoringStage(MonitoringStage):
    """Sets the samples against the latest year's land.

    In an earlier year, land that had another use takes the factors of its kind alone.
    """

    needs = (*MonitoringStage.needs, Years, YearlyLoadsStage)

    def _steps_to_loads(self, plan: Plan) -> list[Step]:
        years, models = plan[Years], plan[YearlyLoadsStage].models(plan)
        of_latest = TakeYear(years.asked.index(years.latest)), ComputeLoads(models[years.latest])
        before = plan.steps(of=plan.stage_types[: plan.place_of(Mosaic)])
        later = plan.supposing(models[years.latest]).steps(of=stages_of_one_map(plan))
        return [*before, *of_latest, *later]


def _inputs_with(model: LoadModel, given: dict[str, Any]) -> dict[str, ScalarOrRaster]:
    inputs, grid = dict(model.inputs), model.grid
    if "rainfall_mm" in given:
        rain = inputs["rainfall_mm"] = open_rain(given["rainfall_mm"], grid, False).scanned(grid)
        warn_if_unlikely(YEAR, rain.mean, isinstance(rain.source, float))
    if "impervious" in given:
        inputs["impervious"] = open_imperviousness(given["impervious"], grid).scanned(grid)
    return inputs
