"""The grid of the folder's last run, which new scenes must not change."""

import math
from collections.abc import Sequence

import shapely
from affine import Affine
from odc.geo.geobox import GeoBox

from stormgrid.catalog.scenes import Scene
from stormgrid.engine.run_record import last_record
from stormgrid.grid.coordinates import nominal_pixel_size_m
from stormgrid.grid.shapes import shapes_to_pixels
from stormgrid.grid.target import Region
from stormgrid.grid.windows import box_of, whole
from stormgrid.io.storage.urls import redact
from stormgrid.stages.area.domain import AreaStage
from stormgrid.stages.plan import Plan


def earlier_grid(plan: Plan, catalog: str, scenes: Sequence[Scene]) -> GeoBox | None:
    """Return that grid, unless the last run had another place, imagery, CRS or resolution."""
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
