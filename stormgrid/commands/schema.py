"""The pipeline file's keys and their rules."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    field_validator,
    model_validator,
)

from stormgrid.bayes.learn import Recipe
from stormgrid.catalog.criteria import parse_bbox
from stormgrid.config.types import (
    Catalog,
    Dates,
    Location,
    Names,
    Number,
    NumberOrFile,
    Row,
    Rows,
    Section,
    Share,
    TableName,
    Whole,
    as_list,
    one_of,
)
from stormgrid.cube.composite import METHODS
from stormgrid.errors import check_choice
from stormgrid.grid.windows import DEFAULT_CHUNK
from stormgrid.landuse.classifiers.gaussian import MAXIMUM_LIKELIHOOD, UNSUPERVISED
from stormgrid.landuse.features.spec import DEFAULT_INPUTS
from stormgrid.landuse.training.options import Options
from stormgrid.landuse.training.sampling import DEFAULT_SAMPLES
from stormgrid.loads.layers import OPTIONAL
from stormgrid.loads.model import WEIGHTINGS, LoadOptions
from stormgrid.water.clustering import ASSIGNMENTS, Clustering


class Area(Section):
    watersheds: Location | None = None
    layer: str | None = None
    name_column: str | None = None
    bbox: Annotated[tuple[float, float, float, float], BeforeValidator(parse_bbox)] | None = None
    crs: str | int | None = None
    resolution: Number | None = Field(default=None, gt=0)
    cell_size_m: Number | None = Field(default=None, gt=0)


class Scenes(Section):
    catalog: Catalog
    dates: Dates = ()
    max_cloud: Number | None = Field(default=None, ge=0, le=100)
    collections: Names = ()
    composite: Annotated[str, one_of(METHODS, "composite")] = METHODS[0]
    match_histograms: bool = False
    requester_pays: bool = False
    skip_unreadable: bool = False


class Collection(Section):
    """A land-cover map that is found in a STAC catalog."""

    catalog: Catalog
    collection: str | None = None
    asset: str | None = None
    dates: Dates = ()
    requester_pays: bool = False


# pydantic puts a tag in an error's location, and the "~" tells it from a key.
FileOrCollection = Annotated[
    Annotated[Location, Tag("~file")] | Annotated[Collection, Tag("~table")],
    Discriminator(lambda given: "~table" if isinstance(given, Mapping | Collection) else "~file"),
]


class Layer(Section):
    """An ancillary raster or vector file. A bare path will do."""

    path: Location
    column: str | None = None
    layer: str | None = None
    categorical: bool = False

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str | Path) else given


class Rule(Section):
    name: str | None = None
    then: Row
    when: tuple[Annotated[tuple[str, ...], Field(min_length=1, max_length=50)], ...] = Field(
        min_length=1, max_length=50
    )

    @field_validator("when", mode="before")
    @classmethod
    def _one_alternative(cls, when: Any) -> Any:
        when = [when] if isinstance(when, str) else when
        return [when] if isinstance(when, list) and all(isinstance(w, str) for w in when) else when


class LandUse(Section):
    labels: FileOrCollection | None = None
    model: Location | None = None
    map: FileOrCollection | None = None
    column: str | None = None
    layer: str | None = None
    nodata: Number | None = None
    samples: Whole = Field(DEFAULT_SAMPLES, ge=1, le=5_000_000)
    structure: str = Recipe.structure
    n_states: Whole = Recipe.n_states
    discretisation: str = Recipe.discretisation
    inputs: Names = DEFAULT_INPUTS
    ancillary: dict[str, Layer] = {}
    priors: Any = "labels"
    context: Any = True
    method: str = Options.method
    clusters: Whole = Options.clusters
    layers: dict[str, Layer] = {}
    rules: tuple[Rule, ...] = Field((), max_length=250)
    neighbour_rule: bool = False
    reference: Layer | None = None
    classes: dict[str, Row] = {}

    @property
    def is_unlabelled(self) -> bool:
        """Whether it finds clusters for the user to name."""
        return self.method in UNSUPERVISED and not (self.labels or self.model or self.map)

    @property
    def checked_against(self) -> Layer | None:
        """The reference. Rules are judged by the labels where there is no other."""
        if (
            self.reference
            or not (self.rules or self.neighbour_rule)
            or not isinstance(self.labels, str)
        ):
            return self.reference
        return Layer.model_construct(path=self.labels, column=self.column, layer=self.layer)

    @property
    def options(self) -> Options:
        recipe = Recipe(self.structure, self.n_states, discretisation=self.discretisation)
        return Options(
            recipe, self.samples, self.inputs, self.priors, self.context, self.method, self.clusters
        )

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        given = [key for key in ("labels", "model", "map") if getattr(self, key) is not None]
        if len(given) != 1 and not self.is_unlabelled:
            raise ValueError(
                "Give exactly one of `labels`, `model` and `map`; "
                f"it has {' and '.join(given) or 'none'}."
            )
        _ = self.options
        return self


class OtherTable(Section):
    """A further coefficient table. A bare name will do."""

    coefficients: TableName
    classes: dict[str, Row] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: Any) -> Any:
        return {"coefficients": given} if isinstance(given, str | Path) else given


class Loads(Section):
    coefficients: TableName
    rainfall_mm: NumberOrFile = None
    storm_mm: NumberOrFile = None
    soil_groups: NumberOrFile = None
    impervious: Location | None = None
    runoff: str | None = None
    rain_days: Number | None = None
    retention_radius_m: Number | None = None
    roads: Location | None = None
    weighting: str = WEIGHTINGS[0]
    levels: dict[str, tuple[Number, ...]] = {}
    direct: Names = ()
    other_tables: tuple[OtherTable, ...] = Field((), max_length=20)

    @model_validator(mode="after")
    def _has_rain(self) -> Self:
        if self.rainfall_mm is None and self.storm_mm is None:
            raise ValueError("It needs `rainfall_mm`, or `storm_mm` for one storm. Add it.")
        return self


class Step(Section):
    """One thing that a scenario does."""

    polygons: Location | None = None
    layer: str | None = None
    only: Rows = ()
    land_use: Row = None
    practice: str | None = None
    treated_share: Share = 1.0
    removal: dict[str, Share] = {}

    @model_validator(mode="after")
    def _one_action(self) -> Self:
        treats = bool(self.practice or self.removal)
        if treats == (self.land_use is not None) or (not treats and self.treated_share != 1):
            raise ValueError(
                "Give either `land_use`, "
                "or a `practice` or `removal` rates with any `treated_share`."
            )
        return self


class Scenario(Section):
    name: str = Field(min_length=1)
    steps: tuple[Step, ...] = Field(min_length=1, max_length=200)


class Output(Section):
    path: Location = Field("out", validate_default=True)
    chunk: Whole = Field(DEFAULT_CHUNK, ge=1, le=8192)
    layers: Names = ()
    scenario: str | None = None

    @field_validator("layers")
    @classmethod
    def _known(cls, layers: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(check_choice(name, ("probability", *OPTIONAL), "layer") for name in layers)


class Impervious(Section):
    image: Catalog
    labels: Location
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
    samples: Whole = Field(DEFAULT_SAMPLES, ge=1, le=5_000_000)
    priors: Any = "labels"
    threshold: Number | None = Field(default=None, gt=0)
    merge_coefficient: Number = Field(0.95, ge=0.1, le=1)
    shadows: bool = True
    roads: Location | None = None
    roads_layer: str | None = None
    road_width_m: Any = 7.0

    @property
    def options(self) -> Options:
        options = Options(samples=self.samples, priors=self.priors)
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


class Water(Section):
    polygons: Location | None = None
    layer: str | None = None
    find: Annotated[str, one_of(("qa", "index"), "way to find water")] | None = None
    threshold: Number | None = Field(default=None, gt=-1, lt=1)
    samples: Whole = Field(3_000, ge=100, le=40_000)
    fraction: Share = Field(Clustering.fraction, ge=0.1)
    separation: Share = Field(Clustering.separation, gt=0)
    k: Whole = Field(Clustering.k, ge=2, le=200)
    assign: Annotated[str, one_of(ASSIGNMENTS, "way to assign")] = ASSIGNMENTS[0]
    field_samples: Location | None = None
    value_column: str | None = None
    max_days: Whole = Field(3, ge=0)

    @property
    def clustering(self) -> Clustering:
        return Clustering(self.fraction, self.separation, self.k)

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (
            sum(
                (
                    bool(self.polygons),
                    self.find == "qa",
                    self.find == "index" or self.threshold is not None,
                )
            )
            > 1
        ):
            raise ValueError("Find water in one way: by `polygons`, the QA band, or an index.")
        return self


class Pipeline(Section):
    """Every section. One file may serve all the commands, and each requires its own."""

    area: Area = Area()
    scenes: Scenes | None = None
    land_use: LandUse | None = None
    loads: Loads | None = None
    scenarios: tuple[Scenario, ...] = Field((), max_length=100)
    impervious: Impervious | None = None
    water: Water = Field({}, validate_default=True)
    output: Output = Field({}, validate_default=True)


class ImperviousSettings(Pipeline):
    impervious: Impervious


class WaterSettings(Pipeline):
    scenes: Scenes

    @property
    def is_one_date(self) -> bool:
        """Water changes within days, so dates are composited only on request."""
        return "composite" not in self.scenes.model_fields_set


class Settings(Pipeline):
    """For `run` and `train`."""

    land_use: LandUse

    @model_validator(mode="after")
    def _scenes_unless_mapped(self) -> Self:
        if self.scenes is None and self.land_use.map is None:
            raise ValueError("Add [scenes] with a `catalog`: only a finished `map` needs none.")
        return self

    @property
    def load_options(self) -> LoadOptions:
        shared = {
            key: value for key, value in self.loads or () if key in LoadOptions.__annotations__
        }
        return LoadOptions(
            **shared, layers=[name for name in self.output.layers if name in OPTIONAL]
        )
