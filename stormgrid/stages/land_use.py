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
    """A built-in catalog's name, a profile, a STAC API or a STAC file."""
    collection: str | None = None
    """The collection's name. It may be left out if the catalog holds nothing else."""
    asset: str | None = None
    """The asset to read. It is needed only where several could be meant."""
    dates: Dates = ()
    """Which editions or years to use."""
    requester_pays: bool = False
    """Whether you accept the bill for a requester-pays bucket."""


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
    """A file, a folder or a URL."""
    band: Integer | None = Field(None, ge=1)
    """The band to read, counted from 1."""
    nodata: Number | None = None
    """A stored number that marks gaps, besides the file's own tag."""
    units: str | None = None
    """For rain, a unit such as "in", "0.1 mm", "mm/day" or "kg m-2 s-1". For imperviousness, "%" or
    "fraction"."""
    column: str | None = None
    """The column of polygons that holds the values."""
    layer: str | None = None
    """A layer of a vector file, a variable of a NetCDF file or zarr store, or a file in an
    archive."""
    categorical: bool = False
    """Whether an ancillary layer's numbers stand for kinds, and not for amounts."""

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
    """A value that means "no data", besides the raster's own tag."""

    @property
    def nodata_values(self) -> tuple[float, ...]:
        return () if self.nodata is None else (self.nodata,)


class ClassLayerConfig(NodataConfig):
    """These keys may stand beside a layer of classes, as well as in its own table."""

    column: str | None = None
    """The column of a vector file that holds the classes."""
    layer: str | None = None
    """The layer of a vector file, where it has several."""


class LabelsConfig(ClassLayerConfig):
    labels: LayerOrCollection | None = None
    """Known land use to train on: a raster, polygons or points, in any CRS, or a collection."""


class FinishedMapConfig(ClassLayerConfig):
    map: LayerOrCollection | None = None
    """A finished land-use map: a raster, polygons, a collection or another run's folder."""


class ImperviousnessSwitch(Section):
    """For stages that need to know only whether the key is on. Its own stage checks it."""

    imperviousness: Any = None


class AncillaryConfig(Section):
    ancillary: dict[str, LayerConfig] = {}
    """More inputs for the model, such as heights or zoning, under names of your choice. A saved
    model needs the same names again."""

    def open_layers(self, grid: GeoBox) -> dict[str, Ancillary]:
        return {name: layer.open(name, grid) for name, layer in self.ancillary.items()}


class ContextConfig(AncillaryConfig):
    context: Any = True
    """Whether to use each pixel's surroundings, and to calibrate. An odd number fixes the window's
    side in pixels. `false` works with a saved model too."""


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
