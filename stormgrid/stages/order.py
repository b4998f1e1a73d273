"""The stages of a run, in order. Each may ask for what an earlier one provides."""

from stormgrid.stages.area import AreaStage
from stormgrid.stages.base import Stage
from stormgrid.stages.basins import BasinsStage
from stormgrid.stages.catalog import CatalogStage
from stormgrid.stages.classify import ClassifyStage
from stormgrid.stages.coefficients import CoefficientsStage
from stormgrid.stages.crosswalk import CrosswalkStage
from stormgrid.stages.cube import CubeStage
from stormgrid.stages.direct_levels import DirectLevelsStage
from stormgrid.stages.existing import ExistingStage
from stormgrid.stages.finished_map import FinishedMapStage
from stormgrid.stages.hierarchy import HierarchyStage
from stormgrid.stages.imperviousness import ImperviousnessStage
from stormgrid.stages.layers import LayersStage
from stormgrid.stages.level_shares import LevelSharesStage
from stormgrid.stages.loads import LoadsStage
from stormgrid.stages.model_files import ModelFilesStage
from stormgrid.stages.monitoring import CatchmentsStage, MonitoringStage
from stormgrid.stages.mosaic import MosaicStage
from stormgrid.stages.other_tables import OtherTablesStage
from stormgrid.stages.outline import OutlineStage
from stormgrid.stages.priorities import PrioritiesStage
from stormgrid.stages.reference import ReferenceStage
from stormgrid.stages.report import ReportStage
from stormgrid.stages.routing import RoutingStage
from stormgrid.stages.rules import RulesStage
from stormgrid.stages.saved_model import SavedModelStage
from stormgrid.stages.scenarios import ScenariosStage
from stormgrid.stages.scenes import ScenesStage
from stormgrid.stages.site_gaps import SiteGapsStage
from stormgrid.stages.streams import StreamsStage
from stormgrid.stages.terrain import TerrainOfWatershedsStage, TerrainStage
from stormgrid.stages.totals import TotalsStage
from stormgrid.stages.train import TrainStage
from stormgrid.stages.unsupervised import ClusterNamesStage, ClustersStage

# Up to a model or a map. The first of the last four that applies is the source of land use.
SOURCE_STAGES: tuple[type[Stage], ...] = (
    CoefficientsStage,
    OutlineStage,
    CatchmentsStage,
    TerrainStage,
    BasinsStage,
    AreaStage,
    ScenesStage,
    CubeStage,
    FinishedMapStage,
    SavedModelStage,
    ClustersStage,
    TrainStage,
)
# Up to the last that adds to a model.
MODEL_STAGES: tuple[type[Stage], ...] = (
    *SOURCE_STAGES,
    ClusterNamesStage,
    ClassifyStage,
    CrosswalkStage,
    HierarchyStage,
    RulesStage,
    ReferenceStage,
    ImperviousnessStage,
    LoadsStage,
    DirectLevelsStage,
)
RUN_STAGES: tuple[type[Stage], ...] = (
    *MODEL_STAGES,
    TerrainOfWatershedsStage,
    ModelFilesStage,
    MonitoringStage,
    MosaicStage,
    OtherTablesStage,
    ScenariosStage,
    LayersStage,
    SiteGapsStage,
    TotalsStage,
    ExistingStage,
    PrioritiesStage,
    LevelSharesStage,
    RoutingStage,
    StreamsStage,
    CatalogStage,
    ReportStage,
)
