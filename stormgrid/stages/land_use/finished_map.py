"""Land use from a finished map: a raster, a catalog's tiles, or another run's mosaic."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import pystac
import shapely
from odc.geo.geobox import GeoBox

from stormgrid.config.layers import CollectionConfig
from stormgrid.engine.cache_keys import cache_key
from stormgrid.errors import InputError, warn
from stormgrid.grid.windows import Arrays, Window, box_of
from stormgrid.io.layers.layer import Layer
from stormgrid.io.zarr.schema import NOTE, Variable
from stormgrid.landuse.clues import Clues, clues_of
from stormgrid.landuse.label_counts import count_in_margin, count_within
from stormgrid.landuse.labels import RasterLabels
from stormgrid.landuse.legend import CLASSES, CONFIDENCE, Label, Legend
from stormgrid.landuse.map_error import MAP_ERROR
from stormgrid.landuse.stored_rows import StoredRows
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.crosswalk import joinable_codes
from stormgrid.report.page import Page, Slot
from stormgrid.stages.area.domain import AreaStage, Domain
from stormgrid.stages.area.mosaic import MOSAIC, bytes_under
from stormgrid.stages.base import Cost, Stage
from stormgrid.stages.imagery.imagery import Imagery
from stormgrid.stages.imagery.scenes import UseScenes
from stormgrid.stages.land_use.coefficients import ClassesConfig, nodata_codes_of_table
from stormgrid.stages.land_use.map_origin import MapOrigins
from stormgrid.stages.land_use.sources import (
    MAP_ID,
    FinishedMapConfig,
    KeepProbabilities,
    SourceClasses,
    find_land_cover,
)
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Block, Step

if TYPE_CHECKING:
    from stormgrid.stages.land_use.open_run import LandUseFile


@dataclass(frozen=True)
class ReadMap(Step):
    labels: RasterLabels
    grid: GeoBox
    legend: Legend
    about: dict[str, Any] = field(default_factory=dict, compare=False)  # no chunk holds these

    @property
    def variables(self) -> dict[str, Variable]:
        return {"confidence": CONFIDENCE}  # always there, and missing throughout

    @property
    def attributes(self) -> dict[str, Any]:
        return self.about

    def __call__(self, block: Block) -> Arrays:
        return {CLASSES: self.labels.classes(self.grid, block.window, self.legend)}


@dataclass(frozen=True)
class FinishedMapStage(Stage):
    sections = (FinishedMapConfig,)
    needs = (AreaStage,)
    uses = (Coefficients, ClassesConfig, Imagery, KeepProbabilities)
    provides = (Domain, SourceClasses, MapOrigins)
    serves = "a finished `map`"

    config: FinishedMapConfig
    labels: RasterLabels
    classes: SourceClasses
    attributes: dict[str, Any]  # of a run's mosaic
    footprint: shapely.Geometry = field(compare=False)  # in the domain's pixels
    tiles: list[pystac.Item] = field(compare=False)  # they count as the labels' rasters

    @classmethod
    def wishes(cls, plan: Plan) -> Iterable[Any]:
        return [] if plan.section(FinishedMapConfig).map is None else [UseScenes(False)]

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        config, area = plan.section(FinishedMapConfig), plan[AreaStage]
        if config.map is None:
            return None
        for wish in plan.wishes(KeepProbabilities):
            raise InputError(
                f"A finished `map` has no probabilities. Remove {wish.setting}, or classify scenes."
            )
        from stormgrid.stages.land_use.open_run import (
            LandUseFile,
            open_land_use,
        )  # scenes need no xarray

        items: list[pystac.Item] = []
        if isinstance(config.map, CollectionConfig):
            tiles, items = find_land_cover(config.map, area.bbox, ())
            opened = LandUseFile(tiles)
            config.warn_unused("a collection's tile is a raster", "column", "layer")
        else:
            given = Layer.of(config.map, column=config.column, layer=config.layer)
            _check_not_replaced(given, plan)
            opened = open_land_use(given, config.nodata_values)
        if not plan.get(Domain):  # else it is that of the scenes that give the imperviousness
            area.fix_domain(plan, [opened.labels.raster.grid], "the land-use map")
        labels, classes = map_on_domain(opened, config.nodata_values, plan)
        plan.provide(MapOrigins({None: opened.origin}))
        footprint = labels.footprints(plan[Domain].grid)[0]
        return cls(config, labels, plan.provide(classes), opened.attributes, footprint, items)

    @property
    def items(self) -> list[pystac.Item]:
        return self.tiles

    @property
    def note(self) -> str | None:
        return self.attributes.get(NOTE)

    def describe(self, plan: Plan) -> dict[str, Any]:
        return {} if plan.get(Imagery) else {"scenes": [], "skipped": [], "bands": []}

    def cost(self, plan: Plan) -> Cost:
        return Cost(bytes_to_read=bytes_under([self.labels.raster], plan[Domain].grid))

    def steps(self, plan: Plan) -> list[Step]:
        own_id = {MAP_ID: cache_key(self.labels.raster, self.config.nodata)}
        carried = {
            key: value for key, value in self.attributes.items() if key in (MAP_ERROR, MAP_ID)
        }
        return [ReadMap(self.labels, plan[Domain].grid, self.classes.legend, own_id | carried)]

    def reaches(self, plan: Plan, window: Window) -> bool:
        return bool(shapely.intersects(self.footprint, box_of(window)))

    def report(self, run: Run, page: Page) -> None:
        page.add_sentence(Slot.METHOD, "Land use comes from a finished map.")


def map_on_domain(
    opened: "LandUseFile", nodata: tuple[float, ...], plan: Plan
) -> tuple[RasterLabels, SourceClasses]:
    """The part of a map that the domain needs, and the classes in it."""
    domain = plan[Domain]
    nodata = opened.labels.nodata + nodata + nodata_codes_of_table(plan, opened.rows)
    labels = replace(opened.labels, nodata=nodata, only=domain.tiles.padded(domain.margin))
    labels.warn_of_fills(domain.grid)
    _doubt_tag(labels, plan[Coefficients])
    found, clues = _labels_on(labels, opened.rows, plan)
    legend = Legend(tuple(sorted(found - set(nodata))))
    names = [opened.names.get(label, "") for label in legend.labels]
    return labels, SourceClasses(legend, names, opened.rows, clues=clues)


def _check_not_replaced(given: Layer, plan: Plan) -> None:
    if given.is_file and any(plan.folder.holds(given.path, name) for name in ("", MOSAIC)):
        raise InputError(
            f"The map {given.name} would be replaced by this run. Choose another output folder."
        )


def _doubt_tag(labels: RasterLabels, table: Coefficients) -> None:
    tag = labels.raster.encoding.nodata
    if tag and f"{tag:g}" in table.codes and tag not in labels.nodata and not labels.stored:
        warn(
            f"{labels.subject} has the nodata tag {tag:g}, which is also a class of the table "
            f"{table.name}. Those pixels are gaps. Confirm that with `nodata = {tag:g}`, or remove "
            "the tag with `rio edit-info --unset-nodata FILE`."
        )


def _labels_on(labels: RasterLabels, rows: StoredRows, plan: Plan) -> tuple[set[Label], Clues]:
    """Every label that a chunk or its halo can meet, and what tells their legend."""
    domain = plan[Domain]
    assert labels.only is not None
    counted, is_whole = count_within(labels, domain.grid, labels.only, domain.chunk, wanted=1)
    found = set(counted.checked("the area").counts)
    clues = clues_of(labels)
    if labels.stored:  # every class stays, because its map error speaks of them all
        return found | set(labels.stored.labels), clues
    if not is_whole:
        seen = tuple(sorted({*clues.codes, *map(int, found)}))
        clues, config = replace(clues, codes=seen, is_counted=False), plan.section(ClassesConfig)
        joinable = joinable_codes(plan[Coefficients], config.classes, rows, clues, config.legend)
        return found | set(joinable.labels), clues
    return found | set(count_in_margin(labels, domain.grid, domain.limits)), clues
