"""The stages of a history, in order. Each may ask for what an earlier one provides."""

from stormgrid.stages.area.domain import AreaStage
from stormgrid.stages.area.outline import OutlineStage
from stormgrid.stages.base import Stage
from stormgrid.stages.history.classify import JoinYearsStage
from stormgrid.stages.history.crosswalk import YearlyCrosswalkStage
from stormgrid.stages.history.imperviousness import YearlyImperviousnessStage
from stormgrid.stages.history.keys import KeysOfRunStage
from stormgrid.stages.history.loads import YearlyLoadsStage
from stormgrid.stages.history.maps import MapsStage
from stormgrid.stages.history.report import HistoryReportStage
from stormgrid.stages.history.scenes import YearlyScenesStage
from stormgrid.stages.history.store import HistoryStoreStage
from stormgrid.stages.history.totals import YearlyTotalsStage
from stormgrid.stages.history.train import YearlyTrainStage
from stormgrid.stages.history.trends import TrendsStage
from stormgrid.stages.land_use.coefficients import CoefficientsStage
from stormgrid.stages.terrain.basins import BasinsStage
from stormgrid.stages.terrain.dem import TerrainStage

HISTORY_STAGES: tuple[type[Stage], ...] = (
    KeysOfRunStage,
    CoefficientsStage,
    OutlineStage,
    TerrainStage,
    BasinsStage,
    AreaStage,
    MapsStage,
    YearlyScenesStage,
    YearlyTrainStage,
    YearlyCrosswalkStage,
    YearlyImperviousnessStage,
    JoinYearsStage,
    YearlyLoadsStage,
    HistoryStoreStage,
    YearlyTotalsStage,
    TrendsStage,
    HistoryReportStage,
)
