"""The keys of [water]."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from stormgrid.config.section import Section
from stormgrid.config.types import Fraction, Integer, Number, PathOrFrame, one_of
from stormgrid.water.clustering import ASSIGNMENTS, Clustering


class WaterConfig(Section):
    # The field samples choose the date, and that choice is in the key by itself.
    in_table = "water"
    about_table = "How `stormgrid water` finds water and classes it."
    is_always_there = True
    not_in_key = ("field_samples", "value_column", "max_days")

    polygons: PathOrFrame | None = None
    """Where the water is, if it is not to be found from the scenes."""
    layer: str | None = None
    """The layer of `polygons`, where the file has several."""
    find: Annotated[str, one_of(("qa", "index"), "way to find water")] | None = None
    """How to find the water: "qa" or "index". The default is "qa" if every scene has a QA band."""
    threshold: Number | None = Field(default=None, gt=-1, lt=1)
    """The lowest index that is water. By default it comes from the data."""
    samples: Integer = Field(3_000, ge=100, le=40_000)
    """The most spectra to cluster."""
    fraction: Fraction = Field(Clustering.fraction, ge=0.1)
    """The least share of them that goes to a class."""
    separation: Fraction = Field(Clustering.separation, gt=0)
    """Two peaks stay apart if the density between them falls under this share of the lower. More
    gives more classes."""
    k: Integer = Field(Clustering.k, ge=2, le=200)
    """The number of neighbours in an estimate of density."""
    assign: Annotated[str, one_of(ASSIGNMENTS, "way to assign")] = ASSIGNMENTS[0]
    """With "nearest", a pixel takes its nearest sample's class. With "projection" it takes that of
    the nearest class's first component, which is faster."""
    field_samples: PathOrFrame | None = None
    """A table with `longitude`, `latitude`, `date` and a measured value."""
    value_column: str | None = None
    """The column that was measured. By default it is `value`, or the only other column of
    numbers."""
    max_days: Integer = Field(3, ge=0)
    """How many days a sample's date may be from the scene's."""

    @property
    def clustering(self) -> Clustering:
        return Clustering(self.fraction, self.separation, self.k)

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        by_index = self.find == "index" or self.threshold is not None
        if [self.polygons is not None, self.find == "qa", by_index].count(True) > 1:
            raise ValueError("Find water in one way: by `polygons`, the QA band, or an index.")
        return self
