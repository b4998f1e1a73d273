"""[history] years: find each year's scenes, and make a cube of them."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, Self

import pystac

from stormgrid.catalog.criteria import Period, parse_period, parse_periods
from stormgrid.catalog.scenes import Scene
from stormgrid.cube.composite import Composite
from stormgrid.engine.console import text_table
from stormgrid.engine.progress import Progress
from stormgrid.errors import InputError, listing, warn
from stormgrid.grid.covering import covering_grid
from stormgrid.grid.windows import Window
from stormgrid.stages.area.domain import AreaStage, Domain
from stormgrid.stages.base import Cost, Lines, Stage
from stormgrid.stages.history.config import HistoryConfig, history_chunk
from stormgrid.stages.history.years import Years
from stormgrid.stages.imagery.cube import CubeStage
from stormgrid.stages.imagery.imagery import CubeConfig, Imagery, StoredCube
from stormgrid.stages.imagery.scenes import ScenesStage, SearchConfig, describe_scenes
from stormgrid.stages.imagery.unreadable import NoSceneLeftError
from stormgrid.stages.land_use.learning import ScenePixels
from stormgrid.stages.plan import Plan, Run


@dataclass(frozen=True)
class YearlyImagery:
    """The imagery of each year that has scenes. The cubes are known once they are built."""

    by_year: dict[int, Imagery]
    label_year: int
    cubes: dict[int, StoredCube] = field(default_factory=dict)

    def pixels(self, year: int, run: Run) -> ScenePixels:
        """One year's imagery to learn from. Its caller shows the progress of all the years."""
        workers = replace(run.session.workers, progress=Progress(visible=False))
        return ScenePixels(self.by_year[year], workers, self.cubes[year])


@dataclass(frozen=True)
class YearlyScenesStage(Stage):
    sections = (SearchConfig, CubeConfig)
    needs = (AreaStage,)
    uses = (HistoryConfig,)
    provides = (Domain, Years, YearlyImagery, Imagery)
    revises = (Years, YearlyImagery)
    timing, serves = "cube", "a history that is classified from scenes, and not finished `maps`"

    config: SearchConfig
    cube_config: CubeConfig
    found: ScenesStage
    cubes: dict[int, CubeStage]
    label_year: int

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        history = plan.section(HistoryConfig)
        if history.maps:
            return None
        config, cube_config = plan.section(SearchConfig), plan.section(CubeConfig)
        periods = {year: _period(*history.period_of(year)) for year in history.years}
        described = _years_of_labels(config.dates, periods)
        found = ScenesStage.find(plan, tuple(periods.values()))
        by_year = {
            year: own
            for year, period in periods.items()
            if (own := [scene for scene in found.scenes if scene.is_within(period)])
        }
        if missing := tuple(year for year in periods if year not in by_year):
            warn(
                f"No scene is left for {listing(missing, most=50)}. Those years' totals are blank, "
                "and their maps are inferred from the other years."
            )
        plan.provide(Years(history.years, history.baseline, missing))
        label_year = _nearest_with_scenes(described, list(by_year))
        domain = _fix_domain(plan, found.scenes, by_year[label_year])
        cubes = {}
        for year, scenes in by_year.items():
            composite = Composite.of(
                scenes, [periods[year]], domain.grid, cube_config.composite, cube_config.max_looks
            )
            imagery = Imagery(cube_config, composite, found.skips)
            cubes[year] = CubeStage(cube_config, imagery, f"cubes/{year}.zarr")
        imagery_by_year = {year: cube.imagery for year, cube in cubes.items()}
        plan.provide(YearlyImagery(imagery_by_year, label_year))
        plan.provide(imagery_by_year[label_year])  # what the labels and the rules are checked on
        return cls(config, cube_config, found, cubes, label_year)

    @property
    def files(self) -> tuple[str, ...]:
        """The cubes, which are never withdrawn: a year that is dropped may be wanted again."""
        return tuple(cube.name for cube in self.cubes.values())

    @property
    def items(self) -> list[pystac.Item]:
        return self.found.items

    @property
    def note(self) -> str | None:
        return self.found.note

    def describe(self, plan: Plan) -> dict[str, Any]:
        return self.found.describe(plan) | _describe(plan[YearlyImagery])

    def cost(self, plan: Plan) -> Cost:
        each = [cube.cost(plan) for cube in self.cubes.values()]
        most_held = max(cost.held_bytes for cost in each)  # one year's bands are held at a time
        return sum(each, self.found.cost(plan))._replace(held_bytes=most_held)

    def preview(self, record: Mapping[str, Any]) -> Lines:
        n_scenes = Counter(scene["year"] for scene in record["scenes"])
        rows = [(year, n_scenes[year]) for year in record["years"]]
        yield text_table(("year", "scenes"), rows, n_left=1)

    def reaches(self, plan: Plan, window: Window) -> bool:
        return any(own.composite.reaches(window) for own in plan[YearlyImagery].by_year.values())

    def key_under(self, plan: Plan, window: Window) -> str:
        return " ".join(own.key_under(window) for own in plan[YearlyImagery].by_year.values())

    def check_pixels(self, plan: Plan) -> None:
        for cube in self.cubes.values():
            with suppress(NoSceneLeftError):  # `run` meets it again, and blanks that year
                cube.check_pixels(plan)

    def store_requests(self, plan: Plan) -> int:
        return sum(cube.store_requests(plan) for cube in self.cubes.values())

    def run(self, run: Run) -> None:
        by_year, stored = {}, {}
        for year, cube in self.cubes.items():
            try:
                cube.check_pixels(run.plan)
                by_year[year], stored[year] = cube.build(run, f"Compositing {year}")
            except NoSceneLeftError:
                if year == self.label_year:
                    raise
                warn(f"Every scene of {year} is unreadable, so that year's totals are blank.")
        years = run.plan[Years]
        missing = tuple(year for year in years.asked if year not in by_year)
        run.plan.revise(replace(years, missing=missing))
        run.record.update(
            _describe(run.plan.revise(YearlyImagery(by_year, self.label_year, stored)))
        )


def _describe(imagery: YearlyImagery) -> dict[str, Any]:
    scenes = [
        scene | {"year": year}
        for year, own in imagery.by_year.items()
        for scene in describe_scenes(own.composite)
    ]
    return {"scenes": scenes, "label_year": imagery.label_year}


def _period(first: date, last: date) -> Period:
    return parse_period(f"{first}/{last}")


def _years_of_labels(dates: tuple[str, ...], periods: dict[int, Period]) -> list[int]:
    """The years whose season the labels' dates fall in, or else whose calendar year."""
    first, last = min(periods), max(periods)
    if not dates:
        warn(
            f"The labels are taken to describe {last}, the last year. "
            "If they are of another, give it as `dates` under [scenes]."
        )
        return [last]
    calendar = {year: parse_period(year) for year in range(first, last + 1)}
    for spans in (periods, calendar):
        met = [
            year
            for year, span in spans.items()
            if any(own.start < span.end and span.start < own.end for own in parse_periods(dates))
        ]
        if met:
            return met
    raise InputError(
        f"[scenes] `dates` say that the labels describe {', '.join(dates)}, which lies outside the "
        f"history's years, {first} to {last}. Widen `years` to hold it, or correct `dates`."
    )


def _nearest_with_scenes(described: list[int], with_scenes: list[int]) -> int:
    middle = described[len(described) // 2]
    nearest = min(with_scenes, key=lambda year: (year not in described, abs(year - middle)))
    if nearest not in described:
        warn(
            f"The labels describe {middle}, for which the history has no scenes. They are taken "
            f"to hold for {nearest}, the nearest year that has some."
        )
    return nearest


def _fix_domain(plan: Plan, scenes: list[Scene], of_label_year: list[Scene]) -> Domain:
    """The labels' year sets the pixels, so that a year that is added moves no other's."""
    area, own = plan[AreaStage], [scene.grid for scene in of_label_year]
    pixels = covering_grid(own, area.config.crs, area.config.resolution, area.bbox)
    sources = [scene.grid for scene in scenes] if area.regions else own
    return area.fix_domain(plan, sources, "the scenes", history_chunk(plan), pixels)
