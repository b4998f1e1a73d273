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

from stormgrid.bayes.learn import NetworkParams
from stormgrid.catalog.criteria import parse_bbox
from stormgrid.config.types import (
    Catalog,
    Dates,
    Fraction,
    Integer,
    Names,
    Number,
    NumberOrFile,
    PathOrUrl,
    Section,
    TableName,
    TableRowRef,
    TableRowRefs,
    as_list,
    one_of,
)
from stormgrid.cube.composite import METHODS
from stormgrid.errors import check_choice
from stormgrid.grid.windows import DEFAULT_CHUNK
from stormgrid.landuse.classifiers.gaussian import MAXIMUM_LIKELIHOOD, UNSUPERVISED
from stormgrid.landuse.features.spec import DEFAULT_INPUTS
from stormgrid.landuse.training.options import TrainingOptions
from stormgrid.landuse.training.sampling import DEFAULT_SAMPLES
from stormgrid.loads.layers import OPTIONAL
from stormgrid.loads.model import WEIGHTINGS, LoadOptions
from stormgrid.water.clustering import ASSIGNMENTS, Clustering


class AreaConfig(Section):
    watersheds: PathOrUrl | None = None
    layer: str | None = None
    name_column: str | None = None
    bbox: Annotated[tuple[float, float, float, float], BeforeValidator(parse_bbox)] | None = None
    crs: str | int | None = None
    resolution: Number | None = Field(default=None, gt=0)
    cell_size_m: Number | None = Field(default=None, gt=0)


class ScenesConfig(Section):
    catalog: Catalog
    dates: Dates = ()
    max_cloud: Number | None = Field(default=None, ge=0, le=100)
    collections: Names = ()
    composite: Annotated[str, one_of(METHODS, "composite")] = METHODS[0]
    match_histograms: bool = False
    requester_pays: bool = False
    skip_unreadable: bool = False


class CollectionConfig(Section):
    """A land-cover map that is found in a STAC catalog."""

    catalog: Catalog
    collection: str | None = None
    asset: str | None = None
    dates: Dates = ()
    requester_pays: bool = False


# pydantic puts a tag in an error's location, and the "~" tells it from a key.
FileOrCollection = Annotated[
    Annotated[PathOrUrl, Tag("~file")] | Annotated[CollectionConfig, Tag("~table")],
    Discriminator(
        lambda given: "~table" if isinstance(given, Mapping | CollectionConfig) else "~file"
    ),
]


class LayerConfig(Section):
    """An ancillary raster or vector file. A bare path will do."""

    path: PathOrUrl
    column: str | None = None
    layer: str | None = None
    categorical: bool = False

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str | Path) else given


class RuleConfig(Section):
    name: str | None = None
    then: TableRowRef
    when: tuple[Annotated[tuple[str, ...], Field(min_length=1, max_length=50)], ...] = Field(
        min_length=1, max_length=50
    )

    @field_validator("when", mode="before")
    @classmethod
    def _one_alternative(cls, when: Any) -> Any:
        when = [when] if isinstance(when, str) else when
        return [when] if isinstance(when, list) and all(isinstance(w, str) for w in when) else when


class LandUseConfig(Section):
    labels: FileOrCollection | None = None
    model: PathOrUrl | None = None
    map: FileOrCollection | None = None
    column: str | None = None
    layer: str | None = None
    nodata: Number | None = None
    samples: Integer = Field(DEFAULT_SAMPLES, ge=1, le=5_000_000)
    structure: str = NetworkParams.structure
    n_states: Integer = NetworkParams.n_states
    discretisation: str = NetworkParams.discretisation
    inputs: Names = DEFAULT_INPUTS
    ancillary: dict[str, LayerConfig] = {}
    priors: Any = "labels"
    context: Any = True
    method: str = TrainingOptions.method
    clusters: Integer = TrainingOptions.clusters
    layers: dict[str, LayerConfig] = {}
    rules: tuple[RuleConfig, ...] = Field((), max_length=250)
    neighbour_rule: bool = False
    reference: LayerConfig | None = None
    classes: dict[str, TableRowRef] = {}

    @property
    def is_unlabelled(self) -> bool:
        """Whether it finds clusters for the user to name."""
        return self.method in UNSUPERVISED and not (self.labels or self.model or self.map)

    @property
    def checked_against(self) -> LayerConfig | None:
        """The reference. Rules are judged by the labels where there is no other."""
        if (
            self.reference
            or not (self.rules or self.neighbour_rule)
            or not isinstance(self.labels, str)
        ):
            return self.reference
        return LayerConfig.model_construct(path=self.labels, column=self.column, layer=self.layer)

    @property
    def options(self) -> TrainingOptions:
        params = NetworkParams(self.structure, self.n_states, discretisation=self.discretisation)
        return TrainingOptions(
            params, self.samples, self.inputs, self.priors, self.context, self.method, self.clusters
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


class OtherTableConfig(Section):
    """A further coefficient table. A bare name will do."""

    coefficients: TableName
    classes: dict[str, TableRowRef] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: Any) -> Any:
        return {"coefficients": given} if isinstance(given, str | Path) else given


class LoadsConfig(Section):
    coefficients: TableName
    rainfall_mm: NumberOrFile = None
    storm_mm: NumberOrFile = None
    soil_groups: NumberOrFile = None
    impervious: PathOrUrl | None = None
    runoff: str | None = None
    rain_days: Number | None = None
    retention_radius_m: Number | None = None
    roads: PathOrUrl | None = None
    weighting: str = WEIGHTINGS[0]
    levels: dict[str, tuple[Number, ...]] = {}
    direct: Names = ()
    other_tables: tuple[OtherTableConfig, ...] = Field((), max_length=20)

    @model_validator(mode="after")
    def _has_rain(self) -> Self:
        if self.rainfall_mm is None and self.storm_mm is None:
            raise ValueError("It needs `rainfall_mm`, or `storm_mm` for one storm. Add it.")
        return self


class ScenarioStepConfig(Section):
    """One thing that a scenario does."""

    polygons: PathOrUrl | None = None
    layer: str | None = None
    only: TableRowRefs = ()
    land_use: TableRowRef = None
    practice: str | None = None
    treated_share: Fraction = 1.0
    removal: dict[str, Fraction] = {}

    @model_validator(mode="after")
    def _one_action(self) -> Self:
        treats = bool(self.practice or self.removal)
        if treats == (self.land_use is not None) or (not treats and self.treated_share != 1):
            raise ValueError(
                "Give either `land_use`, "
                "or a `practice` or `removal` rates with any `treated_share`."
            )
        return self


class ScenarioConfig(Section):
    name: str = Field(min_length=1)
    steps: tuple[ScenarioStepConfig, ...] = Field(min_length=1, max_length=200)


class OutputConfig(Section):
    path: PathOrUrl = Field("out", validate_default=True)
    chunk: Integer = Field(DEFAULT_CHUNK, ge=1, le=8192)
    layers: Names = ()
    scenario: str | None = None

    @field_validator("layers")
    @classmethod
    def _known(cls, layers: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(check_choice(name, ("probability", *OPTIONAL), "layer") for name in layers)


class ImperviousConfig(Section):
    image: Catalog
    labels: PathOrUrl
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
    roads: PathOrUrl | None = None
    roads_layer: str | None = None
    road_width_m: Any = 7.0

    @property
    def options(self) -> TrainingOptions:
        options = TrainingOptions(samples=self.samples, priors=self.priors)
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


class WaterConfig(Section):
    polygons: PathOrUrl | None = None
    layer: str | None = None
    find: Annotated[str, one_of(("qa", "index"), "way to find water")] | None = None
    threshold: Number | None = Field(default=None, gt=-1, lt=1)
    samples: Integer = Field(3_000, ge=100, le=40_000)
    fraction: Fraction = Field(Clustering.fraction, ge=0.1)
    separation: Fraction = Field(Clustering.separation, gt=0)
    k: Integer = Field(Clustering.k, ge=2, le=200)
    assign: Annotated[str, one_of(ASSIGNMENTS, "way to assign")] = ASSIGNMENTS[0]
    field_samples: PathOrUrl | None = None
    value_column: str | None = None
    max_days: Integer = Field(3, ge=0)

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

    area: AreaConfig = AreaConfig()
    scenes: ScenesConfig | None = None
    land_use: LandUseConfig | None = None
    loads: LoadsConfig | None = None
    scenarios: tuple[ScenarioConfig, ...] = Field((), max_length=100)
    impervious: ImperviousConfig | None = None
    water: WaterConfig = Field({}, validate_default=True)
    output: OutputConfig = Field({}, validate_default=True)


class ImperviousPipeline(Pipeline):
    impervious: ImperviousConfig


class WaterPipeline(Pipeline):
    scenes: ScenesConfig

    @property
    def is_one_date(self) -> bool:
        """Water changes within days, so dates are composited only on request."""
        return "composite" not in self.scenes.model_fields_set


class RunPipeline(Pipeline):
    """For `run` and `train`."""

    land_use: LandUseConfig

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
