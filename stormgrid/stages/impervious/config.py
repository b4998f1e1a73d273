"""The keys of [impervious]."""

from dataclasses import replace
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, field_validator

from stormgrid.config.section import Section
from stormgrid.config.types import (
    OR_ARRAY,
    Catalog,
    Dates,
    Integer,
    LayerFile,
    Names,
    Number,
    PathOrFrame,
    as_list,
    one_of,
)
from stormgrid.landuse.classifiers.gaussian import MAXIMUM_LIKELIHOOD
from stormgrid.landuse.training.options import TrainingOptions
from stormgrid.landuse.training.sampling import DEFAULT_SAMPLES


class ImperviousConfig(Section):
    in_table = "impervious"
    about_table = "The orthophoto that `stormgrid impervious` maps roofs and paving in."

    image: Annotated[Catalog, *OR_ARRAY]
    """An image in RGB, or RGB and near infrared: a file, a folder of tiles or a STAC catalog."""
    labels: LayerFile
    """A raster, polygons or points to train on. Label pervious ground too."""
    classes: Annotated[tuple[Any, ...], BeforeValidator(as_list)] = Field(min_length=1)
    """The labels that are impervious."""
    column: str | None = None
    """The column of a vector file that holds the labels."""
    layer: str | None = None
    """The layer of a vector file, where it has several."""
    nodata: Number | None = None
    """A value of the labels that means "no data"."""
    bands: Names = ()
    """A file's bands in order, with "-" for one to leave out. By default they are red, green, blue
    and nir."""
    image_nodata: Number | None = None
    """The value of a gap in all three colours. Without it or a tag, a corner of pure black or white
    sets it, with a warning."""
    dates: Dates = ()
    """For a catalog, the dates to search. The newest year is used."""
    collections: Names = ()
    """For a catalog, the collections to search."""
    requester_pays: bool = False
    """Whether you accept AWS's bill for reading."""
    method: Annotated[str, one_of(("combined", "objects"), "method")] = "combined"
    """Either "combined", or "objects" for the paper's plain method."""
    samples: Integer = Field(DEFAULT_SAMPLES, ge=1, le=5_000_000)
    """The most labelled pixels to train on."""
    priors: Any = "labels"
    """How common each class is taken to be, as under `[land_use]`."""
    threshold: Number | None = Field(default=None, gt=0)
    """The highest cost of a merge. More gives larger objects. The default is 400 or 2,000, by
    method, over the pixel size in metres."""
    merge_coefficient: Number = Field(0.95, ge=0.1, le=1)
    """The share of regions that may merge in one pass."""
    shadows: bool = True
    """Whether to split shadows again, and settle them by their borders."""
    roads: PathOrFrame | None = None
    """Lines or polygons to burn in as impervious."""
    roads_layer: str | None = None
    """The layer of `roads`, where the file has several."""
    road_width_m: Any = 7.0
    """The width of lines in metres, or the name of a column that holds it."""

    @property
    def options(self) -> TrainingOptions:
        options = TrainingOptions(samples=self.samples, priors=self.priors, texture=False)
        return (
            replace(options, method=MAXIMUM_LIKELIHOOD, context=False)
            if self.method == "objects"
            else options
        )

    @field_validator("road_width_m")
    @classmethod
    def _width_or_column(cls, given: Any) -> Any:
        if isinstance(given, bool) or not isinstance(given, str | int | float):
            raise ValueError("Give metres, or the name of a column that holds them.")
        return given
