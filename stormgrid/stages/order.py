"""The stages of a run, in order. `check_order` holds the list to what each stage declares."""

from stormgrid.stages.area.domain import AreaStage
from stormgrid.stages.area.outline import OutlineStage
from stormgrid.stages.base import Stage
from stormgrid.stages.imagery.cube import CubeStage
from stormgrid.stages.imagery.scenes import ScenesStage
from stormgrid.stages.land_use.classify import ClassifyStage
from stormgrid.stages.land_use.coefficients import CoefficientsStage
from stormgrid.stages.land_use.crosswalk import CrosswalkStage
from stormgrid.stages.land_use.finished_map import FinishedMapStage
from stormgrid.stages.land_use.hierarchy import HierarchyStage
from stormgrid.stages.land_use.imperviousness import ImperviousnessStage
from stormgrid.stages.land_use.model import ModelStage
from stormgrid.stages.land_use.reference import ReferenceStage
from stormgrid.stages.land_use.reused_map import ReusedMapStage
from stormgrid.stages.land_use.rules import RulesStage
from stormgrid.stages.land_use.saved_model import SavedModelStage
from stormgrid.stages.land_use.train import TrainStage
from stormgrid.stages.land_use.unsupervised import ClusterNamesStage, ClustersStage
from stormgrid.stages.loads.direct_levels import DirectLevelsStage
from stormgrid.stages.loads.layers import LayersStage
from stormgrid.stages.loads.level_shares import LevelSharesStage
from stormgrid.stages.loads.loads import LoadsStage
from stormgrid.stages.loads.monitoring import CatchmentsStage, MonitoringStage
from stormgrid.stages.loads.mosaic import MosaicStage
from stormgrid.stages.loads.other_tables import OtherTablesStage
from stormgrid.stages.loads.site_gaps import SiteGapsStage
from stormgrid.stages.loads.totals import TotalsStage
from stormgrid.stages.outputs.catalog import CatalogStage
from stormgrid.stages.outputs.run_page import RunReportStage
from stormgrid.stages.terrain.basins import BasinsStage
from stormgrid.stages.terrain.routing import RoutingStage
from stormgrid.stages.terrain.streams import StreamsStage
from stormgrid.stages.treatment.existing import ExistingStage
from stormgrid.stages.treatment.priorities import PrioritiesStage
from stormgrid.stages.treatment.scenarios import ScenariosStage

# As far as a model or a map. The first source that applies gives the land use.
SOURCE_STAGES: tuple[type[Stage], ...] = (
    CoefficientsStage,
    SavedModelStage,
    OutlineStage,
    CatchmentsStage,
    BasinsStage,
    AreaStage,
    ScenesStage,
    CubeStage,
    FinishedMapStage,
    ClustersStage,
    TrainStage,
)

# As far as the load model, from which a model's direct levels are learned.
LOAD_STAGES: tuple[type[Stage], ...] = (
    *SOURCE_STAGES,
    ClusterNamesStage,
    ModelStage,
    ClassifyStage,
    CrosswalkStage,
    HierarchyStage,
    RulesStage,
    ReferenceStage,
    ImperviousnessStage,
    ReusedMapStage,
    LoadsStage,
)

RUN_STAGES: tuple[type[Stage], ...] = (
    *LOAD_STAGES,
    MonitoringStage,
    DirectLevelsStage,
    MosaicStage,
    SiteGapsStage,
    ScenariosStage,
    OtherTablesStage,
    LayersStage,
    TotalsStage,
    ExistingStage,
    PrioritiesStage,
    LevelSharesStage,
    RoutingStage,
    StreamsStage,
    CatalogStage,
    RunReportStage,
)
