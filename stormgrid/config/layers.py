"""Keys that name a layer: a file with its options, or a collection in a STAC catalog."""

from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from pydantic import Discriminator, Field, Tag, model_validator

from stormgrid.catalog.criteria import Criteria, parse_periods
from stormgrid.config.section import Section
from stormgrid.config.types import OR_ARRAY, Catalog, Dates, Integer, LayerFile, Number, PathOrFrame
from stormgrid.grid.coordinates import Bounds
from stormgrid.io.layers.layer import Layer, is_table, is_xarray


class CollectionConfig(Section):
    """A layer that is found in a STAC catalog."""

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

    def criteria(self, bbox: Bounds | None, role: str) -> Criteria:
        """The search for this collection's items over a box in degrees."""
        collections = (self.collection,) if self.collection else ()
        return Criteria(bbox, parse_periods(self.dates), collections=collections, role=role)


def _form(given: Any) -> str:
    is_search = is_table(given) and given.keys() & CollectionConfig.model_fields.keys()
    return "~table" if is_search or isinstance(given, CollectionConfig) else "~file"


# pydantic puts a tag in an error's location, and the "~" tells it from a key.
AS_FILE, AS_TABLE, BY_FORM = Tag("~file"), Tag("~table"), Discriminator(_form)
LayerOrCollection = Annotated[
    Annotated[LayerFile, AS_FILE] | Annotated[CollectionConfig, AS_TABLE], BY_FORM
]


class LayerConfig(Section):
    """A raster or vector file. A bare path will do."""

    path: Annotated[PathOrFrame, *OR_ARRAY]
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
        is_bare = is_xarray(given) or isinstance(given, str | Path | pd.DataFrame)
        return {"path": given} if is_bare else given

    @property
    def source(self) -> Layer:
        return Layer.of({key: value for key, value in self if key != "categorical"})
