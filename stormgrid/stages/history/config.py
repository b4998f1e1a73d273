"""[history]: the years to follow, and what differs between them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from stormgrid.config.section import Section
from stormgrid.config.types import Integer, LayerFile, NumberOrFile
from stormgrid.errors import InputError, listing, warn
from stormgrid.stages.area.domain import AreaStage
from stormgrid.stages.base import Stage
from stormgrid.stages.imagery.scenes import SearchConfig
from stormgrid.stages.land_use.sources import KeepProbabilities
from stormgrid.stages.land_use.train import TrainConfig
from stormgrid.stages.plan import Plan
from stormgrid.stages.schema import PipelineFile

MOST_MAPS = 100
_CHUNK = 512  # a task holds all the years of its chunk
FIRST_YEAR = 1982  # Landsat 4 carried the first Thematic Mapper
_LEAP_YEAR = 2000


def _year(given: Any) -> int:
    if not re.fullmatch(r"[12]\d{3}", str(given).strip()):
        raise ValueError(f"{given!r} is not a year. Write four digits, such as 2001.")
    return int(given)


def _span(given: Any) -> range:
    first, slash, last = str(given).partition("/")
    start, end = _year(first), _year(last if slash else first)
    if end < start:
        raise ValueError(f'The range "{given}" is reversed. Write "{end}/{start}".')
    return range(start, end + 1)


def _years(given: Any) -> tuple[int, ...]:
    parts = given if isinstance(given, list | tuple | range) else [given]
    years = sorted({year for span in set(map(_span, parts)) for year in span})
    if len(years) < 2:
        raise ValueError('A history needs two years or more. Give a range such as "1985/2024".')
    if years[0] < FIRST_YEAR:
        raise ValueError(
            f"{years[0]} is before the archive: Landsat's 30 m scenes begin in {FIRST_YEAR}, and "
            "are regular from 1984. Start later, or give finished `maps`."
        )
    if years[-1] > date.today().year:
        raise ValueError(f"{years[-1]} is in the future. End with {date.today().year} or earlier.")
    return tuple(years)


def _days_of(season: str) -> list[date]:
    """A season's first and last day, in a year that has them all."""
    ends = re.fullmatch(r"\s*(\d\d?)-(\d\d?)\s*/\s*(\d\d?)-(\d\d?)\s*", season)
    try:
        return [date(_LEAP_YEAR, int(ends[at]), int(ends[at + 1])) for at in (1, 3)]  # type: ignore[index]
    except (TypeError, ValueError):
        raise ValueError(
            f'"{season}" is no season. Give its first and last month and day: "05-01/09-30".'
        ) from None


def _season(given: str) -> str:
    return "/".join(f"{day:%m-%d}" for day in _days_of(given))


def _by_year(given: Any) -> dict[int, Any]:
    if not isinstance(given, Mapping):
        raise ValueError("Give a table by year, such as { 2001 = ..., 2019 = ... }.")
    if len(given) > MOST_MAPS:
        raise ValueError(f"It has {len(given):,} years, and the limit is {MOST_MAPS}. Give fewer.")
    return dict(sorted(((_year(year), each) for year, each in given.items()), key=lambda p: p[0]))


class HistoryConfig(Section):
    in_table = "history"
    about_table = "The years that `stormgrid history` follows. Give either `years` or `maps`."

    years: Annotated[tuple[int, ...], BeforeValidator(_years)] = ()
    """A range such as "1985/2024", or a list of years and ranges."""
    season: Annotated[str, AfterValidator(_season)] | None = None
    """The part of each year to use, as months and days: "05-01/09-30". It may cross New Year. By
    default it is the whole year."""
    maps: Annotated[dict[int, LayerFile], BeforeValidator(_by_year)] = {}
    """Finished maps by year, such as `{ 2001 = "a.tif", 2019 = "b.tif" }`, in place of `years` and
    scenes."""
    baseline: Integer | None = None
    """The year that the change is counted from. By default it is the first that has data."""
    rainfall_mm: Annotated[dict[int, NumberOrFile], BeforeValidator(_by_year)] = {}
    """Each year's own rain, as a number or a layer by year. Without it, that of `[loads]` serves
    every year."""
    impervious: Annotated[dict[int, LayerFile], BeforeValidator(_by_year)] = {}
    """A measured layer of imperviousness for each year."""

    @property
    def all_years(self) -> tuple[int, ...]:
        return tuple(self.maps) or self.years

    def period_of(self, year: int) -> tuple[date, date]:
        """A year's first and last day of the season. One over New Year starts in `year`."""
        first, last = _days_of(self.season or "01-01/12-31")
        start = date(year, first.month, 1) + timedelta(first.day - 1)
        end = date(year + (last < first), last.month, 1) + timedelta(last.day - 1)
        return start, end if end.month == last.month else end - timedelta(1)  # 29 February

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if bool(self.years) == bool(self.maps):
            raise ValueError(
                'Give either `years`, such as "1985/2024", or finished `maps`, such as '
                '{ 2001 = "a.tif", 2019 = "b.tif" }.'
            )
        years = self.all_years
        if len(years) < 2:
            raise ValueError("A history needs `maps` of two years or more. Add another.")
        if self.baseline is not None and self.baseline not in years[:-1]:
            raise ValueError(
                f"`baseline` is {self.baseline}, and must be one of the years before the last: "
                f"{listing(list(map(str, years[:-1])))}."
            )
        for key in ("rainfall_mm", "impervious"):
            given = getattr(self, key)
            if given and (lacking := [str(year) for year in years if year not in given]):
                raise ValueError(
                    f"`{key}` lacks {listing(lacking)}. Give every year, or give one `{key}` for "
                    "them all under [loads]."
                )
        return self


def history_chunk(plan: Plan) -> int:
    config = plan[AreaStage].chunks
    return config.chunk if config.given("chunk") else _CHUNK


@dataclass(frozen=True)
class HistoryKeysStage(Stage):
    """Checks the pipeline for a history. Keys that only add to a run's outputs pass in silence."""

    sections = (HistoryConfig,)
    uses = (KeepProbabilities,)

    @classmethod
    def check_keys(cls, pipeline: PipelineFile) -> None:
        pipeline.require(HistoryConfig)
        if pipeline.section(HistoryConfig).maps:
            return
        if not pipeline.has_section(SearchConfig):
            raise ValueError("Add [scenes] with a `catalog`: only finished `maps` need none.")
        if dict(pipeline)[TrainConfig.in_table].given("labels", "model", "map") != ["labels"]:
            raise ValueError(
                "A history trains a model for each year, so [land_use] needs `labels`, and no "
                "`model` or `map`. A finished map of one year can serve as the `labels`."
            )

    @classmethod
    def plan(cls, plan: Plan) -> None:
        for wish in plan.wishes(KeepProbabilities):
            if not wish.is_stored:
                raise InputError(
                    'A history gives each pixel one class a year, so weighting = "probability" has '
                    "nothing to weigh. Remove `weighting`."
                )
            warn(f"A history gives each pixel one class a year, so it lacks {wish.setting}.")
        absent = (kind for kind in plan.pipeline.known_stages if kind not in plan.stage_types)
        if named := [keys for kind in absent if (keys := kind.changes_loads(plan.pipeline))]:
            warn(
                f"A history does not apply {' or '.join(named)}, so its totals will differ from "
                "those of a run with this pipeline."
            )
        if (history := plan.section(HistoryConfig)).maps:
            history.warn_unused("`maps` are used as they are", "season")
