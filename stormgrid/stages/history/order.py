"""The stages of a history, in order. Most are those of a run, or apply a run's to each year."""

from stormgrid.stages.area.domain import AreaStage
from stormgrid.stages.area.outline import OutlineStage
from stormgrid.stages.base import Stage
from stormgrid.stages.history.classify import JoinYearsStage
from stormgrid.stages.history.config import HistoryKeysStage
from stormgrid.stages.history.imperviousness import YearlyImperviousnessStage
from stormgrid.stages.history.loads import YearlyLoadsStage, YearlyMonitoringStage
from stormgrid.stages.history.maps import MapsStage
from stormgrid.stages.history.report import HistoryReportStage
from stormgrid.stages.history.rules import YearlyCrosswalkStage, YearlyRulesStage
from stormgrid.stages.history.scenes import YearlyScenesStage
from stormgrid.stages.history.store import HistoryStoreStage
from stormgrid.stages.history.totals import YearlyTotalsStage
from stormgrid.stages.history.train import YearlyTrainStage
from stormgrid.stages.history.trends import TrendsStage
from stormgrid.stages.land_use.coefficients import CoefficientsStage
from stormgrid.stages.land_use.reused_map import ReusedMapStage
from stormgrid.stages.loads.layers import LayersStage
from stormgrid.stages.loads.monitoring import CatchmentsStage
from stormgrid.stages.terrain.basins import BasinsStage

HISTORY_STAGES: tuple[type[Stage], ...] = (
    HistoryKeysStage,
    CoefficientsStage,
    OutlineStage,
    CatchmentsStage,
    BasinsStage,
    AreaStage,
    MapsStage,
    YearlyScenesStage,
    YearlyTrainStage,
    YearlyCrosswalkStage,
    YearlyImperviousnessStage,
    JoinYearsStage,
    YearlyRulesStage,
    ReusedMapStage,
    YearlyLoadsStage,
    YearlyMonitoringStage,
    HistoryStoreStage,
    LayersStage,
    YearlyTotalsStage,
    TrendsStage,
    HistoryReportStage,
)
