"""The tables of the pipeline file. Each is made of the keys of the stages that it serves."""

from typing import Self

from pydantic import Field, model_validator

from stormgrid.landuse.classifiers.gaussian import UNSUPERVISED
from stormgrid.stages.area.domain import AreaConfig, ChunkConfig
from stormgrid.stages.history.config import HistoryConfig
from stormgrid.stages.imagery.imagery import CubeConfig
from stormgrid.stages.imagery.scenes import SearchConfig
from stormgrid.stages.impervious.config import ImperviousConfig
from stormgrid.stages.land_use.coefficients import ClassesConfig, CoefficientsConfig
from stormgrid.stages.land_use.hierarchy import HierarchyConfig
from stormgrid.stages.land_use.imperviousness import ImperviousnessConfig
from stormgrid.stages.land_use.reference import ReferenceConfig
from stormgrid.stages.land_use.rules import RulesConfig
from stormgrid.stages.land_use.saved_model import SavedModelConfig
from stormgrid.stages.land_use.sources import FinishedMapConfig
from stormgrid.stages.land_use.train import TrainConfig
from stormgrid.stages.loads.direct_levels import DirectConfig
from stormgrid.stages.loads.layers import LayersConfig
from stormgrid.stages.loads.loads import LoadsConfig
from stormgrid.stages.loads.monitoring import MonitoringConfig
from stormgrid.stages.loads.other_tables import OtherTablesConfig
from stormgrid.stages.outputs.report import ReportConfig
from stormgrid.stages.runner import FolderConfig
from stormgrid.stages.terrain.basins import OutletsConfig, SubbasinConfig
from stormgrid.stages.terrain.dem import TerrainConfig
from stormgrid.stages.treatment.existing import ExistingConfig
from stormgrid.stages.treatment.priorities import PrioritiesConfig
from stormgrid.stages.treatment.scenario_keys import AppliedScenarioConfig, ScenariosConfig
from stormgrid.stages.water.config import WaterConfig


class ScenesTable(CubeConfig, SearchConfig):
    pass


class LandUseTable(
    ImperviousnessConfig,
    ClassesConfig,
    ReferenceConfig,
    RulesConfig,
    HierarchyConfig,
    FinishedMapConfig,
    SavedModelConfig,
    TrainConfig,
):
    @property
    def is_unlabelled(self) -> bool:
        """Whether it finds clusters for the user to name."""
        return self.method in UNSUPERVISED and not self.given("labels", "model", "map")

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if len(given := self.given("labels", "model", "map")) != 1 and not self.is_unlabelled:
            raise ValueError(
                "Give exactly one of `labels`, `model` and `map`; "
                f"it has {' and '.join(given) or 'none'}."
            )
        return self


class LoadsTable(OtherTablesConfig, DirectConfig, LoadsConfig, CoefficientsConfig):
    pass


class TerrainTable(OutletsConfig, SubbasinConfig, TerrainConfig):
    pass


class PrioritiesTable(ExistingConfig, PrioritiesConfig):
    pass


class OutputTable(AppliedScenarioConfig, LayersConfig, ChunkConfig, FolderConfig):
    pass


class Pipeline(ScenariosConfig):
    """Every table. One file may serve all the commands, and each requires its own."""

    area: AreaConfig = AreaConfig()
    """Where to work, and what to total by. Without it, all the imagery or the map is totalled in
    square planning cells."""
    scenes: ScenesTable | None = None
    """The imagery. It is not needed with a finished `map`."""
    land_use: LandUseTable | None = None
    """Where the land use comes from. Give exactly one of `labels`, `model` and `map`. Clustering
    needs none, and nor does a history of `maps`."""
    loads: LoadsTable | None = None
    """How land use and rain become runoff and pollutant loads."""
    monitoring: MonitoringConfig | None = None
    """Your own storm samples, which scale the coefficient table to your place."""
    terrain: TerrainTable | None = None
    """The ground's heights, over which the loads are followed downstream."""
    priorities: PrioritiesTable | None = None
    """The least-cost plan of what to treat. Give either `budget` or `target`."""
    history: HistoryConfig | None = None
    """The years that `stormgrid history` follows. Give either `years` or `maps`."""
    impervious: ImperviousConfig | None = None
    """The orthophoto that `stormgrid impervious` maps roofs and paving in."""
    water: WaterConfig = Field({}, validate_default=True)
    """How `stormgrid water` finds water and classes it."""
    report: ReportConfig = ReportConfig()
    """The page that a command writes."""
    output: OutputTable = Field({}, validate_default=True)
    """Where the results go."""


class ImperviousPipeline(Pipeline):
    impervious: ImperviousConfig


class WaterPipeline(Pipeline):
    scenes: ScenesTable


class TrainPipeline(Pipeline):
    land_use: LandUseTable

    @model_validator(mode="after")
    def _scenes_unless_mapped(self) -> Self:
        if self.scenes is None and self.land_use.map is None:
            raise ValueError("Add [scenes] with a `catalog`: only a finished `map` needs none.")
        return self


class RunPipeline(TrainPipeline):
    @model_validator(mode="after")
    def _has_loads(self) -> Self:
        if self.loads is None:
            raise ValueError("Add the section [loads], with `coefficients` and `rainfall_mm`.")
        return self
