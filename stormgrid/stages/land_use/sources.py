"""What the sources of land use share: their keys, and what later stages need to know of them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pystac
from odc.geo.geobox import GeoBox

from stormgrid.catalog.collections import add_credit
from stormgrid.catalog.criteria import LAND_COVER, ROLE_PROPERTY
from stormgrid.catalog.search import find_items
from stormgrid.catalog.tile_mosaic import latest_year, open_tiles
from stormgrid.config.layers import CollectionConfig, LayerConfig, LayerOrCollection
from stormgrid.config.section import Section
from stormgrid.config.types import Number
from stormgrid.grid.coordinates import Bounds
from stormgrid.landuse.clues import Clues
from stormgrid.landuse.features.ancillary import Ancillary, open_ancillary
from stormgrid.landuse.labels import RasterLabels
from stormgrid.landuse.legend import Legend
from stormgrid.landuse.stored_rows import StoredRows
from stormgrid.loads.coefficients import Coefficients

MAP_ID = "map_id"  # an attribute that is equal for mosaics that rest on one classification


class NodataConfig(Section):
    in_table = "land_use"

    nodata: Number | None = None
    """A value that means "no data", besides the raster's own tag."""

    @property
    def nodata_values(self) -> tuple[float, ...]:
        return () if self.nodata is None else (self.nodata,)


class ClassLayerConfig(NodataConfig):
    """The keys that may stand beside a layer of classes, as well as in its own table."""

    column: str | None = None
    """The column of a vector file that holds the classes."""
    layer: str | None = None
    """The layer of a vector file, where it has several."""


class LabelsConfig(ClassLayerConfig):
    about_table = (
        "Where the land use comes from. Give exactly one of `labels`, `model` and `map`. "
        "Clustering needs none, and nor does a history of `maps`."
    )

    labels: LayerOrCollection | None = None
    """Known land use to train on: a raster, polygons or points, in any CRS, or a collection."""


class FinishedMapConfig(ClassLayerConfig):
    map: LayerOrCollection | None = None
    """A finished land-use map: a raster, polygons, a collection or another run's folder."""


class AncillaryConfig(Section):
    in_table = "land_use"

    ancillary: dict[str, LayerConfig] = {}
    """More inputs for the model, such as heights or zoning, under names of your choice. A saved
    model needs the same names again."""

    def open_layers(self, grid: GeoBox) -> dict[str, Ancillary]:
        return open_named_layers(self.ancillary, grid)


class ContextConfig(AncillaryConfig):
    context: Any = True
    """Whether to use each pixel's surroundings, and to calibrate. An odd number fixes the window's
    side in pixels. `false` works with a saved model too."""


PROBABILITY_LAYER = "probability"  # the classifier's, in the order of its own classes
CLASS_PROBABILITY = "class_probability"  # the probabilities, in the crosswalk's order


@dataclass(frozen=True)
class KeepProbabilities:
    """A wish for every class's probability, and not just the likeliest class."""

    setting: str  # the key that asks for it, as a message names it
    is_stored: bool


@dataclass(frozen=True)
class AddRows:
    """A wish that the crosswalk hold more rows of the table, as land may be changed to them."""

    rows_of: Callable[[Coefficients], Iterable[int]]


@dataclass(frozen=True)
class PavingIsMeasured:
    """A wish that imperviousness not be estimated, since a measured layer takes its place."""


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
    items = latest_year(find_items(wanted.catalog, wanted.criteria(bbox, LAND_COVER)))
    for item in items:
        item.properties[ROLE_PROPERTY] = LAND_COVER
    add_credit(items, wanted.catalog)
    tiles = open_tiles(items, wanted.asset, wanted.requester_pays)
    return RasterLabels(tiles, f"The collection {tiles.name}", nodata), items


def open_named_layers(layers: Mapping[str, LayerConfig], grid: GeoBox) -> dict[str, Ancillary]:
    return {
        name: open_ancillary(name, layer.source, grid, categorical=layer.categorical)
        for name, layer in layers.items()
    }
