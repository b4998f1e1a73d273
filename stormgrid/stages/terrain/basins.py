"""[terrain]'s outlets, and the watersheds that are delineated where none are given."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import geopandas as gpd
import pystac
from pydantic import Field

from stormgrid.config.section import Section
from stormgrid.config.types import Number, PathOrFrame
from stormgrid.grid.target import Region
from stormgrid.stages.area.domain import AreaConfig
from stormgrid.stages.base import Cost, Stage
from stormgrid.stages.plan import Plan
from stormgrid.stages.terrain.dem import Terrain, TerrainConfig
from stormgrid.terrain.basins import delineate
from stormgrid.terrain.outlets import Outlets, read_outlets, snap_outlets
from stormgrid.terrain.reaches import default_stream_ha
from stormgrid.zonal.zones import Watersheds


class OutletsConfig(Section):
    in_table = "terrain"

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
    in_table = "terrain"

    subbasin_ha: Number | None = Field(default=None, gt=0, allow_inf_nan=False)
    """Where there are no `watersheds`, the catchments are cut into subbasins of about this size."""


@dataclass(frozen=True)
class Streams:
    """Where streams begin, and the user's outlets on them. The DEM is read only when asked."""

    config: OutletsConfig
    points: gpd.GeoDataFrame | None
    terrain: Terrain

    @classmethod
    def of(cls, config: OutletsConfig, terrain: Terrain) -> Self:
        if config.outlets is None:
            config.warn_unused("there are no `outlets`", "outlet_column", "snap_m")
            return cls(config, None, terrain)
        return cls(config, read_outlets(config.outlets, config.outlet_column), terrain)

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
    """Delineates watersheds, from `outlets` or by `subbasin_ha`, for the area to take."""

    sections = (SubbasinConfig,)
    uses = (AreaConfig, TerrainConfig, OutletsConfig)
    provides = (Watersheds, Streams)
    timing, serves = "terrain", "a run with no [area] `watersheds`"

    config: SubbasinConfig
    streams: Streams
    n_watersheds: int

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        area = plan.section(AreaConfig)
        if not plan.has_section(TerrainConfig) or area.watersheds is not None:
            return None
        config, outlets = plan.section(SubbasinConfig), plan.section(OutletsConfig)
        if outlets.outlets is None and config.subbasin_ha is None:
            return None
        region = Region.of_bbox(area.bbox) if area.bbox else None
        terrain = Terrain.open(plan.section(TerrainConfig), region)
        streams = plan.provide(Streams.of(outlets, terrain))
        watersheds = plan.provide(delineate(terrain.flow, streams.outlets, config.subbasin_ha))
        return cls(config, streams, len(watersheds.names))

    @property
    def items(self) -> list[pystac.Item]:
        return self.streams.terrain.found

    def cost(self, plan: Plan) -> Cost:
        return self.streams.terrain.cost

    def describe(self, plan: Plan) -> dict[str, Any]:
        return self.streams.terrain.figures | {"delineated_watersheds": self.n_watersheds}
