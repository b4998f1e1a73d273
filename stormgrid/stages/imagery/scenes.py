"""[scenes]: find the imagery, which fixes the grid."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Self

import pystac
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox
from pydantic import BeforeValidator, Field

from stormgrid.catalog.choice import Choice, choose
from stormgrid.catalog.criteria import Criteria, Period, parse_periods
from stormgrid.catalog.missions import parse_platforms, parse_tiers
from stormgrid.catalog.publish import SOURCES, files_of
from stormgrid.catalog.scenes import Scene, to_scenes
from stormgrid.catalog.search import find_items
from stormgrid.catalog.slimming import slimmed
from stormgrid.config.section import Section
from stormgrid.config.types import Catalog, Dates, Names, Number
from stormgrid.cube.composite import Composite
from stormgrid.engine.console import text_table
from stormgrid.engine.run_record import last_record
from stormgrid.errors import UnreadableError
from stormgrid.grid.coordinates import nominal_pixel_size_m
from stormgrid.grid.shapes import shapes_to_pixels
from stormgrid.grid.target import Region
from stormgrid.grid.windows import box_of, whole
from stormgrid.io.storage.urls import redact
from stormgrid.io.zarr.schema import joined_notes
from stormgrid.report.numbers import figure
from stormgrid.stages.area.domain import AreaStage, Domain
from stormgrid.stages.base import Cost, Lines, Stage
from stormgrid.stages.imagery.replaced_files import asking_about_replaced_files
from stormgrid.stages.imagery.unreadable import UnreadableScenePolicy
from stormgrid.stages.plan import Plan

_SCENES_TRIED = 4
_CLIENT_BYTES_PER_ASSET = 6_000  # its part of an item, of a scene and of their keys


class SearchConfig(Section):
    in_table = "scenes"
    about_table = "The imagery. It is not needed with a finished `map`."

    catalog: Catalog
    """A public catalog's name such as "planetary-computer", a URL, a profile, a STAC file in
    JSON or Parquet, or a folder of downloads."""
    dates: Dates = ()
    """A range such as "2023-05-01/2023-09-30", "2023-07", "2023-05-01/.." or "last 90 days". Both
    ends count whole, in UTC. A list gives one composite for each range. In a history, these are the
    dates that the labels describe."""
    max_cloud: Number | None = Field(default=None, ge=0, le=100)
    """The most cloud cover that a scene may state, in percent. A scene that states none is kept."""
    collections: Names = ()
    """The collections to search, in place of the catalog's Landsat Level-2."""
    platforms: Annotated[tuple[str, ...], BeforeValidator(parse_platforms)] = ()
    """The satellites to keep, such as `["landsat-8", "landsat-9"]`."""
    tiers: Annotated[tuple[str, ...], BeforeValidator(parse_tiers)] = ()
    """Which of "T1", "T2" and "RT" to keep."""
    requester_pays: bool = False
    """Whether you accept AWS's bill for reading."""
    skip_unreadable: bool = False
    """Whether to leave out a scene that has a damaged file, and not stop."""


@dataclass(frozen=True)
class UseScenes:
    """A wish for scenes, or against them. They are found unless every such wish is against."""

    is_wanted: bool


@dataclass(frozen=True)
class ScenesStage(Stage):
    """Finds the scenes of [scenes] `dates`, whose pixels fix the domain."""

    sections = (SearchConfig,)
    needs = (AreaStage,)
    uses = (UseScenes,)
    provides = (Domain,)
    serves = "land use that is classified from scenes, and not a finished `map`"

    config: SearchConfig
    spread: list[Scene]  # a few, whose files a cluster's workers are asked to open
    scenes: list[Scene] = field(compare=False)  # they count in the composites that are made of them
    choice: Choice = field(compare=False)
    skips: UnreadableScenePolicy = field(compare=False)
    is_from_earlier_run: bool  # the catalog is the folder's own list of scenes

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        if (wishes := plan.wishes(UseScenes)) and not any(wish.is_wanted for wish in wishes):
            return None
        found = cls.find(plan, parse_periods(plan.section(SearchConfig).dates))
        earlier = _earlier_grid(plan, found.config.catalog, found.scenes)
        grids = [scene.grid for scene in found.scenes]
        plan[AreaStage].fix_domain(plan, grids, "the scenes", earlier=earlier)
        return found

    @classmethod
    def find(cls, plan: Plan, periods: tuple[Period, ...]) -> Self:
        config, area = plan.section(SearchConfig), plan[AreaStage]
        skips = UnreadableScenePolicy(config.skip_unreadable)
        criteria = Criteria(
            area.bbox, periods, config.max_cloud, config.collections, config.platforms, config.tiers
        )
        with skips.collecting() as damaged:
            items = find_items(config.catalog, criteria, damaged, slimmed)
            choice, scenes = _open_best(items, criteria, config.requester_pays, damaged)
        if not scenes:
            raise skips.nothing_left()
        choice.announce()
        scenes = asking_about_replaced_files(plan.folder, scenes)
        spread = scenes[:: 1 + len(scenes) // _SCENES_TRIED]
        return cls(
            config, spread, scenes, choice, skips, plan.folder.holds(config.catalog, SOURCES)
        )

    @property
    def kept(self) -> tuple[str, ...]:
        return (SOURCES,) if self.is_from_earlier_run else ()

    @property
    def items(self) -> list[pystac.Item]:
        return self.choice.kept

    @property
    def note(self) -> str | None:
        return joined_notes(scene.note for scene in self.scenes)

    def cost(self, plan: Plan) -> Cost:
        n_assets = sum(len(item.assets) for item in self.items)
        return Cost(client_bytes=_CLIENT_BYTES_PER_ASSET * n_assets)

    def describe(self, plan: Plan) -> dict[str, Any]:
        return {"skipped": self.skips.records, "left_out": self.choice.left_out}

    def preview(self, record: Mapping[str, Any]) -> Lines:
        rows = [(s["id"], s["datetime"][:10], figure(s["cloud_cover"])) for s in record["scenes"]]
        yield text_table(("scene", "date", "cloud, %"), rows, n_left=2)


def _earlier_grid(plan: Plan, catalog: str, scenes: Sequence[Scene]) -> GeoBox | None:
    """The grid of the folder's last run, which new scenes must not change.

    Returns None if that run had another place, imagery, CRS or resolution.
    """
    plan.folder.check([])  # a folder that cannot be used is named as such before it is read
    record, area = last_record(plan.folder), plan[AreaStage]
    if not record.get("scenes"):
        return None
    settings, stored = record["settings"], record["grid"]
    asked = settings.get("area") or {}
    if (asked.get("crs"), asked.get("resolution")) != (area.config.crs, area.config.resolution):
        return None
    shares_a_scene = {each["id"] for each in record["scenes"]} & {scene.id for scene in scenes}
    if not shares_a_scene and settings["scenes"]["catalog"] != redact(catalog):
        return None
    grid = GeoBox(tuple(stored["shape"]), Affine(*stored["transform"]), stored["crs"])
    size_m = nominal_pixel_size_m(grid)
    has_the_size = area.config.resolution or any(
        math.isclose(nominal_pixel_size_m(scene.grid), size_m, rel_tol=1e-3) for scene in scenes
    )
    if area.regions:
        is_here = all(_meets(region, grid) for region in area.regions)
    else:
        is_here = any(_meets(Region.of_grid(scene.id, scene.grid), grid) for scene in scenes)
    return grid if has_the_size and is_here else None


def _meets(region: Region, grid: GeoBox) -> bool:
    bounds = shapely.box(*shapely.total_bounds(region.shapes))
    shapes = shapes_to_pixels(shapely.get_parts(bounds), region.crs, grid)
    return bool(shapely.intersects(shapes, box_of(whole(grid))).any())


def _open_best(
    items: list[pystac.Item],
    criteria: Criteria,
    requester_pays: bool,
    damaged: list[UnreadableError] | None,
) -> tuple[Choice, list[Scene]]:
    """Choose scenes and open them. One that cannot be opened covers nothing, so choose again."""
    while True:
        choice = choose(items, criteria)
        scenes = to_scenes(choice.kept, requester_pays, damaged)
        lost = {error.file for error in damaged or ()}
        sound = [item for item in items if not lost or not lost & files_of(item)]
        if not choice.left_out or len(sound) == len(items):
            return choice, scenes
        items = sound


def describe_scenes(composite: Composite) -> list[dict[str, Any]]:
    return [
        {"id": scene.id, "datetime": scene.time.isoformat(), "cloud_cover": scene.cloud_cover}
        for scene in sorted(composite.scenes, key=lambda scene: (scene.time, scene.id))
    ]
