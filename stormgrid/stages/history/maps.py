"""[history] maps: a finished map for each year, used as it is."""

from dataclasses import dataclass, field
from itertools import combinations
from typing import Self

import numpy as np
import shapely

from stormgrid.errors import InputError, recording_warnings
from stormgrid.grid.target import Region
from stormgrid.grid.windows import Arrays, Window, box_of
from stormgrid.io.layers.layer import Layer
from stormgrid.io.zarr.schema import NOTE, joined_notes
from stormgrid.landuse.clues import Clues
from stormgrid.landuse.labels import RasterLabels
from stormgrid.landuse.legend import CLASSES, Legend
from stormgrid.landuse.map_error import MAP_ERROR
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.stages.area.domain import AreaStage, Domain
from stormgrid.stages.area.mosaic import bytes_under
from stormgrid.stages.base import Cost, Stage
from stormgrid.stages.history.config import HistoryConfig, history_chunk
from stormgrid.stages.history.years import Years
from stormgrid.stages.land_use.coefficients import ClassesConfig
from stormgrid.stages.land_use.crosswalk import Renumber, plan_crosswalk
from stormgrid.stages.land_use.finished_map import ReadMap, map_on_domain
from stormgrid.stages.land_use.map_origin import MapOrigins
from stormgrid.stages.land_use.sources import ClassLayerConfig, SourceClasses
from stormgrid.stages.plan import Plan
from stormgrid.stages.steps import Block, Step

_LEAST_OVERLAP_PIXELS = 1


@dataclass(frozen=True)
class ReadMaps(Step):
    maps: tuple[ReadMap, ...]

    def __call__(self, block: Block) -> Arrays:
        return {CLASSES: np.stack([each(block)[CLASSES] for each in self.maps])}


@dataclass(frozen=True)
class MapsStage(Stage):
    sections = (ClassLayerConfig,)
    needs = (AreaStage, Coefficients)
    uses = (HistoryConfig, ClassesConfig)
    awaits = (Crosswalk,)
    provides = (Domain, SourceClasses, Years, MapOrigins)

    config: ClassLayerConfig
    maps: dict[int, RasterLabels]
    legend: Legend
    notes: str | None
    footprint: shapely.Geometry = field(compare=False)  # of them all, in the domain's pixels

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        history, config = plan.section(HistoryConfig), plan.section(ClassLayerConfig)
        if not history.maps:
            return None
        from stormgrid.stages.land_use.open_run import open_land_use  # scenes need no xarray

        files = {
            year: open_land_use(
                Layer.of(given, column=config.column, layer=config.layer), config.nodata_values
            )
            for year, given in history.maps.items()
        }
        maps = {year: file.labels for year, file in files.items()}
        _check_overlap(maps, {year: _box_in_degrees(labels) for year, labels in maps.items()}, 0)
        grids = [labels.raster.grid for labels in maps.values()]
        grid = plan[AreaStage].fix_domain(plan, grids, "the maps", history_chunk(plan)).source_grid
        footprints = {year: labels.footprints(grid)[0] for year, labels in maps.items()}
        _check_overlap(maps, footprints, _LEAST_OVERLAP_PIXELS)

        sources = {}
        for year, file in files.items():
            maps[year], sources[year] = map_on_domain(file, config.nodata_values, plan)
        joint = plan.provide(_joint_classes(sources))
        _check_one_meaning(sources, joint, plan)
        errors = {
            year: {MAP_ERROR: file.attributes[MAP_ERROR]}
            for year, file in files.items()
            if MAP_ERROR in file.attributes
        }
        plan.provide(Years(tuple(maps), history.baseline, attributes=errors))
        plan.provide(MapOrigins({year: file.origin for year, file in files.items()}))
        notes = joined_notes(file.attributes.get(NOTE) for file in files.values())
        shown = shapely.union_all([each.footprints(plan[Domain].grid)[0] for each in maps.values()])
        return cls(config, maps, joint.legend, notes, shown)

    @property
    def note(self) -> str | None:
        return self.notes

    def cost(self, plan: Plan) -> Cost:
        rasters = (labels.raster for labels in self.maps.values())
        return Cost(bytes_to_read=bytes_under(rasters, plan[Domain].grid))

    def steps(self, plan: Plan) -> list[Step]:
        grid = plan[Domain].grid
        maps = tuple(ReadMap(each, grid, self.legend) for each in self.maps.values())
        return [ReadMaps(maps), Renumber.between(self.legend, plan[Crosswalk].legend)]

    def reaches(self, plan: Plan, window: Window) -> bool:
        return bool(shapely.intersects(self.footprint, box_of(window)))


def _box_in_degrees(labels: RasterLabels) -> shapely.Geometry:
    return shapely.box(*Region.of_grid(labels.subject, labels.raster.grid).bbox)


def _check_overlap(
    maps: dict[int, RasterLabels], outlines: dict[int, shapely.Geometry], least_area: float
) -> None:
    for first, second in combinations(maps, 2):
        if (outlines[first] & outlines[second]).area <= least_area:
            raise InputError(
                f"The maps of {first} ({maps[first].place}) and {second} ({maps[second].place}) "
                "do not overlap, so they cannot be compared. Give maps of one place, and check "
                "their CRS."
            )


def _joint_classes(sources: dict[int, SourceClasses]) -> SourceClasses:
    """Join the maps' classes. Where they say different things of a label, the latest counts."""
    texts = [year for year, each in sources.items() if each.legend.is_text]
    if texts and (numbered := [year for year in sources if year not in texts]):
        raise InputError(
            f"The map of {texts[0]} names its classes, and that of {numbered[0]} numbers them. "
            "Give all the maps one legend."
        )
    each = list(sources.values())
    names = {
        label: name
        for source in each
        for label, name in zip(source.legend.labels, source.names or (), strict=False)
        if name
    }
    labels = tuple(sorted({label for source in each for label in source.legend.labels}))
    clues = Clues(
        names={code: name for source in each for code, name in source.clues.names.items()},
        codes=tuple(sorted({code for source in each for code in source.clues.codes})),
        file_name=each[-1].clues.file_name,
        is_counted=all(source.clues.is_counted for source in each),
    )
    rows = {label: row for source in each for label, row in source.stored_rows.items()}
    names_in_order = [names.get(label, "") for label in labels]
    return SourceClasses(Legend(labels), names_in_order, rows, clues=clues)


def _check_one_meaning(sources: dict[int, SourceClasses], joint: SourceClasses, plan: Plan) -> None:
    """Refuse a code with two meanings, as in NLCD of 1992 and 2001: it would read as no change."""
    config = plan.section(ClassesConfig)

    def rows_of(source: SourceClasses) -> dict[int | str, str]:
        try:
            with recording_warnings(quietly=True):
                own = plan_crosswalk(
                    source, plan[Coefficients], config.classes, legend=config.legend
                )
        except InputError:  # the crosswalk's own stage explains it, if it holds for them all
            return {}
        return dict(zip(own.legend.labels, own.row_names, strict=True))

    together = rows_of(joint)
    for year, source in sources.items():
        for label, row in rows_of(source).items():
            if together.get(label, row) != row:
                raise InputError(
                    f"The class {label!r} means {row} in the map of {year}, and {together[label]} "
                    "among the other maps. Give all the maps one legend, or say which it is with "
                    "`legend` or `classes` under [land_use]."
                )
