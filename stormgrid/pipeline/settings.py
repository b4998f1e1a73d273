"""The pipeline file's keys and their rules."""

import re
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Self, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationInfo,
    field_validator,
    model_validator,
)

from stormgrid.bayes.learn import Recipe
from stormgrid.catalog.criteria import parse_bbox, parse_periods
from stormgrid.catalog.profiles import built_in_name as built_in_catalog
from stormgrid.cube.composite import METHODS
from stormgrid.errors import check_choice
from stormgrid.io.files import is_url
from stormgrid.io.grid import DEFAULT_CHUNK
from stormgrid.landuse.inputs import DEFAULT_INPUTS
from stormgrid.landuse.options import Options
from stormgrid.landuse.samples import DEFAULT_SAMPLES
from stormgrid.loads.coefficients import built_in_name


def _locate(text: str, info: ValidationInfo) -> str:
    """An absolute path, or a URL as it is."""
    text = text.strip()
    if not text:
        raise ValueError("It is empty. Give a path.")
    if re.search(r"[\x00-\x1f]", text) or ("\\" in text and Path("a\\b").name != "b"):
        raise ValueError('Write paths with forward slashes, such as "data/basins.gpkg".')
    folder = (info.context or {}).get("folder", Path.cwd())
    return text if is_url(text) else str(folder / Path(text).expanduser())


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("Give a number.")
    return value


def _as_dates(dates: Any) -> tuple[str, ...]:
    if not isinstance(dates, str | int | date | list | tuple):
        raise ValueError('Give a range such as "2023-05-01/2023-09-30".')
    parse_periods(dates)
    return tuple(map(str, _as_list(dates)))


def _as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def _locate_catalog(text: str, info: ValidationInfo) -> str:
    return built_in_catalog(text) or _locate(text, info)


def _one_of(known: Sequence[str], kind: str) -> AfterValidator:
    return AfterValidator(lambda given: check_choice(given, known, kind))


_Text = Annotated[str, BeforeValidator(lambda v: str(v) if isinstance(v, Path) else v)]
Location = Annotated[_Text, AfterValidator(_locate)]
Catalog = Annotated[_Text, AfterValidator(_locate_catalog)]
Dates = Annotated[tuple[str, ...], BeforeValidator(_as_dates)]
Names = Annotated[tuple[str, ...], BeforeValidator(_as_list)]
Number = Annotated[float, BeforeValidator(_not_a_switch)]
Whole = Annotated[int, BeforeValidator(_not_a_switch)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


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
    composite: Annotated[str, _one_of(METHODS, "composite")] = METHODS[0]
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
    classes: dict[str, Any] = {}

    @property
    def options(self) -> Options:
        recipe = Recipe(self.structure, self.n_states, discretisation=self.discretisation)
        return Options(recipe, self.samples, self.inputs, self.priors, self.context)

    @field_validator("classes")
    @classmethod
    def _rows(cls, classes: dict[str, Any]) -> dict[str, Any]:
        for label, row in classes.items():
            if isinstance(row, bool) or not isinstance(row, str | int | float):
                raise ValueError(
                    f"Give {label!r} the name or code of one row. "
                    'A label that holds a dot needs quotes: "R.1" = "single_family".'
                )
        return classes

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        given = [key for key in ("labels", "model", "map") if getattr(self, key) is not None]
        if len(given) != 1:
            raise ValueError(
                "Give exactly one of `labels`, `model` and `map`; "
                f"it has {' and '.join(given) or 'none'}."
            )
        _ = self.options
        return self


class Loads(Section):
    coefficients: str
    rainfall_mm: float | str

    @field_validator("coefficients", mode="before")
    @classmethod
    def _name_or_file(cls, given: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, str | Path):
            return given
        return built_in_name(given) or _locate(str(given), info)

    @field_validator("rainfall_mm", mode="before")
    @classmethod
    def _number_or_file(cls, given: Any, info: ValidationInfo) -> float | str:
        if isinstance(given, str | Path) and not re.fullmatch(r"\s*-?\d+(\.\d+)?\s*", str(given)):
            return _locate(str(given), info)
        if isinstance(given, bool) or not isinstance(given, str | int | float):
            raise ValueError("Give millimetres per year, or the path of a raster.")
        return float(given)


class Output(Section):
    path: Location = Field("out", validate_default=True)
    chunk: Whole = Field(DEFAULT_CHUNK, ge=1, le=8192)
    probabilities: bool = False


class Settings(Section):
    area: Area = Area()
    scenes: Scenes | None = None
    land_use: LandUse
    loads: Loads | None = None  # `train` needs none
    output: Output = Field({}, validate_default=True)

    @model_validator(mode="after")
    def _scenes_unless_mapped(self) -> Self:
        if self.scenes is None and self.land_use.map is None:
            raise ValueError("Add [scenes] with a `catalog`: only a finished `map` needs none.")
        return self

    def input_files(self) -> list[Path]:
        land_use, loads = self.land_use, self.loads
        given = [
            self.area.watersheds,
            self.scenes and self.scenes.catalog,
            *dict(loads or {}).values(),
        ]
        given += [land_use.labels, land_use.model, land_use.map]
        given += [layer.path for layer in land_use.ancillary.values()]
        return [Path(path).resolve() for path in given if isinstance(path, str)]


def tables_of(section: type[Section]) -> dict[str, type[Section]]:
    """The keys whose values may be tables, or lists of tables, and what those hold."""

    def inside(annotation: Any) -> list[type[Section]]:
        if isinstance(annotation, type) and issubclass(annotation, Section):
            return [annotation]
        return [found for part in get_args(annotation) for found in inside(part)]

    found = {key: inside(field.annotation) for key, field in section.model_fields.items()}
    return {key: kinds[0] for key, kinds in found.items() if kinds}
