"""[terrain]'s outlets, and the watersheds that are delineated where none are given."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import geopandas as gpd
from pydantic import Field

from stormgrid.config.section import Section
from stormgrid.config.types import Number, PathOrFrame
from stormgrid.stages.area.domain import AreaConfig
from stormgrid.stages.base import Plan, Stage
from stormgrid.stages.terrain.dem import TerrainStage
from stormgrid.terrain.basins import delineate
from stormgrid.terrain.outlets import Outlets, read_outlets, snap_outlets
from stormgrid.terrain.reaches import default_stream_ha


class OutletsConfig(Section):
    outlets: PathOrFrame | None = None
    """Points, or a table with `longitude` and `latitude`. By default, the outlets are all the
    places where flow ends or leaves the grid."""
    outlet_column: str | None = None
    """The column that names the outlets."""
    snap_m: Number | None = Field(default=None, gt=0, le=10_000)
    """How far an outlet may be moved to reach a stream. The default is 150 m, or two cells if that
    is more."""
    stream_ha: Number | None = Field(default=None, gt=0, allow_inf_nan=False)
    """The drained area at which a stream begins. The default is 25 ha, or a tenth of the largest
    catchment if that is less."""


class SubbasinConfig(Section):
    subbasin_ha: Number | None = Field(default=None, gt=0, allow_inf_nan=False)
    """Where there are no `watersheds`, the catchments are cut into subbasins of about this size."""


@dataclass(frozen=True)
class Streams:
    """Where streams begin, and the user's outlets on them. The DEM is read only when asked."""

    config: OutletsConfig
    points: gpd.GeoDataFrame | None
    terrain: TerrainStage = field(compare=False)  # it counts as a stage of its own

    @classmethod
    def of(cls, plan: Plan) -> Self:
        config = plan.section(OutletsConfig)
        if config.outlets is None:
            config.warn_unused("there are no `outlets`", "outlet_column", "snap_m")
            return cls(config, None, plan[TerrainStage])
        return cls(config, read_outlets(config.outlets, config.outlet_column), plan[TerrainStage])

    @cached_property
    def stream_ha(self) -> float:
        return self.config.stream_ha or default_stream_ha(self.terrain.flow)

    @cached_property
    def outlets(self) -> Outlets | None:
        if self.points is None:
            return None
        return snap_outlets(self.points, self.terrain.flow, self.stream_ha, self.config.snap_m)


@dataclass(frozen=True)
class BasinsStage(Stage):
    """It precedes the area, which takes the watersheds that it provides."""

    timing, serves = "terrain", "a run with no [area] `watersheds`"

    config: SubbasinConfig
    streams: Streams
    n_watersheds: int

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        if not plan.get(TerrainStage) or plan.section(AreaConfig).watersheds is not None:
            return None
        config, streams = plan.section(SubbasinConfig), plan.provide(Streams.of(plan))
        if streams.points is None and config.subbasin_ha is None:
            return None
        watersheds = delineate(streams.terrain.flow, streams.outlets, config.subbasin_ha)
        return cls(config, streams, len(plan.provide(watersheds).names))

    def describe(self, plan: Plan) -> dict[str, Any]:
        return {"delineated_watersheds": self.n_watersheds}
