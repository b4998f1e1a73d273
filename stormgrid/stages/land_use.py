"""What the sources of land use share: their keys, and what later stages need to know of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import pystac
from odc.geo.geobox import GeoBox
from pydantic import Discriminator, Field, Tag, model_validator

from stormgrid.catalog.collections import add_credit
from stormgrid.catalog.criteria import LAND_COVER, ROLE_PROPERTY, Criteria, parse_periods
from stormgrid.catalog.search import find_items
from stormgrid.catalog.tile_mosaic import latest_year, open_tiles
from stormgrid.config.types import Catalog, Dates, Integer, LayerFile, Number, PathOrFrame, Section
from stormgrid.grid.coordinates import Bounds
from stormgrid.io.layers.layer import Layer
from stormgrid.landuse.clues import Clues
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


def _form(given: Any) -> str:
    is_search = isinstance(given, Mapping) and given.keys() & CollectionConfig.model_fields.keys()
    return "~table" if is_search or isinstance(given, CollectionConfig) else "~file"


LayerOrCollection = Annotated[
    Annotated[LayerFile, Tag("~file")] | _Collection, Discriminator(_form)
]


class LayerConfig(Section):
    """A raster or vector file. A bare path will do."""

    path: PathOrFrame
    band: Integer | None = Field(None, ge=1)
    nodata: Number | None = None
    units: str | None = None
    column: str | None = None
    layer: str | None = None
    categorical: bool = False

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str | Path | pd.DataFrame) else given

    def open(self, name: str, grid: GeoBox) -> Ancillary:
        return open_ancillary(name, self.source, grid, categorical=self.categorical)

    @property
    def source(self) -> Layer:
        return Layer.of({key: value for key, value in self if key != "categorical"})


class NodataConfig(Section):
    nodata: Number | None = None

    @property
    def nodata_values(self) -> tuple[float, ...]:
        return () if self.nodata is None else (self.nodata,)


class ClassLayerConfig(NodataConfig):
    """These keys may stand beside a layer of classes, as well as in its own table."""

    column: str | None = None
    layer: str | None = None


class LabelsConfig(ClassLayerConfig):
    labels: LayerOrCollection | None = None


class FinishedMapConfig(ClassLayerConfig):
    map: LayerOrCollection | None = None


class ImperviousnessSwitch(Section):
    """For stages that need to know only whether the key is on. Its own stage checks it."""

    imperviousness: Any = None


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
    clues: Clues = field(default_factory=Clues)


def find_land_cover(
    wanted: CollectionConfig, bbox: Bounds | None, nodata: tuple[float, ...]
) -> tuple[RasterLabels, list[pystac.Item]]:
    collections = (wanted.collection,) if wanted.collection else ()
    criteria = Criteria(bbox, parse_periods(wanted.dates), collections=collections, role=LAND_COVER)
    items = latest_year(find_items(wanted.catalog, criteria))
    for item in items:
        item.properties[ROLE_PROPERTY] = LAND_COVER
    add_credit(items, wanted.catalog)
    tiles = open_tiles(items, wanted.asset, wanted.requester_pays)
    return RasterLabels(tiles, f"The collection {tiles.name}", nodata), items
