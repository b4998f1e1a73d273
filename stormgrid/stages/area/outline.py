"""[area] watersheds = { huc = ... } or { gauge = ... }: fetch the outlines, and keep them."""

import json
from dataclasses import dataclass, field
from typing import Any, Self

import geopandas as gpd

from stormgrid.catalog.usgs import Place
from stormgrid.errors import warn
from stormgrid.io.storage.urls import redact
from stormgrid.stages.area.domain import AreaConfig
from stormgrid.stages.base import Stage
from stormgrid.stages.plan import Plan, Run
from stormgrid.zonal.zones import Watersheds, read_zones

FETCHED = "usgs_outlines.geojson"


@dataclass(frozen=True)
class OutlineStage(Stage):
    """Fetches watersheds from USGS. Its file is never withdrawn: a pipeline may come to name it."""

    sections = (AreaConfig,)
    provides = (Watersheds,)

    place: Place
    geojson: bytes = field(repr=False)

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        config = plan.section(AreaConfig)
        if not isinstance(place := config.watersheds, Place):
            return None
        if config.layer is not None:
            warn("`layer` is not used, because the `watersheds` come from USGS.")
        geojson = plan.folder.read(FETCHED)
        if geojson is None or json.loads(geojson)["request"] != _request(place):
            plan.progress.say("Fetching the watersheds from USGS.")
            fetched = place.fetch().to_geo_dict(drop_id=True)
            geojson = json.dumps(fetched | {"request": _request(place)}).encode()
        watersheds = read_zones(
            gpd.GeoDataFrame.from_features(json.loads(geojson), crs="EPSG:4326"),
            name_column=config.name_column,
            layer=None,
            cell_size_m=config.cell_size_m,
            downstream_column=config.downstream_column or place.downstream_column,
        )
        plan.provide(watersheds)
        return cls(place, geojson)

    @property
    def files(self) -> tuple[str, ...]:
        return (FETCHED,)

    def run(self, run: Run) -> None:
        run.folder.write(FETCHED, self.geojson)


def _request(place: Place) -> dict[str, Any]:
    return place.as_table() | ({"service": redact(place.service)} if place.service else {})
