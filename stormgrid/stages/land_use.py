"""What the sources of land use share: their keys, and what later stages need to know of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import pystac
from odc.geo.geobox import GeoBox
from pydantic import Discriminator, Tag, model_validator

from stormgrid.catalog.criteria import LAND_COVER, ROLE_PROPERTY, Criteria, parse_periods
from stormgrid.catalog.search import find_items
from stormgrid.catalog.tile_mosaic import latest_year, open_tiles
from stormgrid.config.types import Catalog, Dates, Number, PathOrFrame, PathOrUrl, Section
from stormgrid.grid.coordinates import Bounds
from stormgrid.landuse.features.ancillary import Ancillary, open_ancillary
from stormgrid.landuse.labels import RasterLabels
from stormgrid.landuse.legend import Legend
from stormgrid.landuse.stored_rows import StoredRows

MAP_ID = "map_id"  # an attribute that is equal for mosaics that rest on one classification


class CollectionConfig(Section):
    """A land-cover map that is found in a STAC catalog."""

    catalog: Catalog
    collection: str | None = None
    asset: str | None = None
    dates: Dates = ()
    requester_pays: bool = False


# pydantic puts a tag in an error's location, and the "~" tells it from a key.
_Collection = Annotated[CollectionConfig, Tag("~table")]
_BY_FORM = Discriminator(
    lambda given: "~table" if isinstance(given, Mapping | CollectionConfig) else "~file"
)
RasterOrCollection = Annotated[Annotated[PathOrUrl, Tag("~file")] | _Collection, _BY_FORM]
LayerOrCollection = Annotated[Annotated[PathOrFrame, Tag("~file")] | _Collection, _BY_FORM]


class LayerConfig(Section):
    """A raster or vector file. A bare path will do."""

    path: PathOrFrame
    column: str | None = None
    layer: str | None = None
    categorical: bool = False

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str | Path | pd.DataFrame) else given

    def open(self, name: str, grid: GeoBox) -> Ancillary:
        return open_ancillary(
            name,
            self.path,
            grid,
            column=self.column,
            layer=self.layer,
            categorical=self.categorical,
        )


class NodataConfig(Section):
    nodata: Number | None = None

    @property
    def nodata_values(self) -> tuple[float, ...]:
        return () if self.nodata is None else (self.nodata,)


class LabelsConfig(NodataConfig):
    labels: LayerOrCollection | None = None
    column: str | None = None
    layer: str | None = None


class FinishedMapConfig(NodataConfig):
    map: RasterOrCollection | None = None


class AncillaryConfig(Section):
    ancillary: dict[str, LayerConfig] = {}

    def open_layers(self, grid: GeoBox) -> dict[str, Ancillary]:
        return {name: layer.open(name, grid) for name, layer in self.ancillary.items()}


class ContextConfig(AncillaryConfig):
    context: Any = True


@dataclass(frozen=True)
class SourceClasses:
    """The classes that a source of land use can give, and what it says of them."""

    legend: Legend
    names: list[str] | None = None  # where a finished map states them
    stored_rows: StoredRows = field(default_factory=dict)
    layers_read: tuple[str, ...] = ()  # the ancillary layers that a model reads


def find_land_cover(
    wanted: CollectionConfig, bbox: Bounds | None, nodata: tuple[float, ...]
) -> tuple[RasterLabels, list[pystac.Item]]:
    collections = (wanted.collection,) if wanted.collection else ()
    criteria = Criteria(bbox, parse_periods(wanted.dates), collections=collections, role=LAND_COVER)
    items = latest_year(find_items(wanted.catalog, criteria))
    for item in items:
        item.properties[ROLE_PROPERTY] = LAND_COVER
    tiles = open_tiles(items, wanted.asset, wanted.requester_pays)
    return RasterLabels(tiles, f"The collection {tiles.name}", nodata), items
