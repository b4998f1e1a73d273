"""The keys of [water]."""

from typing import Annotated, Self

from pydantic import (
    Field,
    model_validator,
)

from stormgrid.config.types import (
    Fraction,
    Integer,
    Number,
    PathOrFrame,
    Section,
    one_of,
)
from stormgrid.water.clustering import ASSIGNMENTS, Clustering


class WaterConfig(Section):
    # The field samples choose the date, and that choice is in the key by itself.
    not_in_key = ("field_samples", "value_column", "max_days")

    polygons: PathOrFrame | None = None
    layer: str | None = None
    find: Annotated[str, one_of(("qa", "index"), "way to find water")] | None = None
    threshold: Number | None = Field(default=None, gt=-1, lt=1)
    samples: Integer = Field(3_000, ge=100, le=40_000)
    fraction: Fraction = Field(Clustering.fraction, ge=0.1)
    separation: Fraction = Field(Clustering.separation, gt=0)
    k: Integer = Field(Clustering.k, ge=2, le=200)
    assign: Annotated[str, one_of(ASSIGNMENTS, "way to assign")] = ASSIGNMENTS[0]
    field_samples: PathOrFrame | None = None
    value_column: str | None = None
    max_days: Integer = Field(3, ge=0)

    @property
    def clustering(self) -> Clustering:
        return Clustering(self.fraction, self.separation, self.k)

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        by_index = self.find == "index" or self.threshold is not None
        if [self.polygons is not None, self.find == "qa", by_index].count(True) > 1:
            raise ValueError("Find water in one way: by `polygons`, the QA band, or an index.")
        return self
