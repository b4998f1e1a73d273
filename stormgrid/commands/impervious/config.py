"""The keys of [impervious]."""

from dataclasses import replace
from typing import Annotated, Any

from pydantic import (
    BeforeValidator,
    Field,
    field_validator,
)

from stormgrid.config.types import (
    Catalog,
    Dates,
    Integer,
    LayerFile,
    Names,
    Number,
    PathOrFrame,
    Section,
    as_list,
    one_of,
)
from stormgrid.landuse.classifiers.gaussian import MAXIMUM_LIKELIHOOD
from stormgrid.landuse.training.options import TrainingOptions
from stormgrid.landuse.training.sampling import DEFAULT_SAMPLES


class ImperviousConfig(Section):
    image: Catalog
    labels: LayerFile
    classes: Annotated[tuple[Any, ...], BeforeValidator(as_list)] = Field(min_length=1)
    column: str | None = None
    layer: str | None = None
    nodata: Number | None = None
    bands: Names = ()
    image_nodata: Number | None = None
    dates: Dates = ()
    collections: Names = ()
    requester_pays: bool = False
    method: Annotated[str, one_of(("combined", "objects"), "method")] = "combined"
    samples: Integer = Field(DEFAULT_SAMPLES, ge=1, le=5_000_000)
    priors: Any = "labels"
    threshold: Number | None = Field(default=None, gt=0)
    merge_coefficient: Number = Field(0.95, ge=0.1, le=1)
    shadows: bool = True
    roads: PathOrFrame | None = None
    roads_layer: str | None = None
    road_width_m: Any = 7.0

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
