"""[impervious]: from an orthophoto and labels to impervious.zarr, and its totals."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import pystac
from rich.text import Text

from stormgrid.catalog.criteria import Criteria, parse_periods
from stormgrid.catalog.scenes import NOTE_PROPERTY
from stormgrid.engine.cache_keys import cache_key
from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.engine.result_cache import cached
from stormgrid.errors import warn
from stormgrid.grid.coordinates import crs_of, pixel_size_m
from stormgrid.grid.windows import Arrays
from stormgrid.impervious.mapping import LAYERS, STORE, SurfaceMapper
from stormgrid.impervious.opening import open_photo
from stormgrid.impervious.planes import TILE
from stormgrid.impervious.roads import open_roads
from stormgrid.io.zarr.schema import Variable, joined_notes, noted
from stormgrid.landuse.features.ancillary import Ancillary
from stormgrid.landuse.model import model_from_dict
from stormgrid.loads.sums import M2_PER_HA
from stormgrid.loads.totals import area_columns
from stormgrid.report.numbers import figure, percent
from stormgrid.report.thumbnails import Thumbnails, in_shades
from stormgrid.stages.area.domain import OUTLINES, AreaStage, Domain
from stormgrid.stages.area.mosaic import MaskTiles, Mosaic, bytes_under, fill_mosaic, mosaic_cost
from stormgrid.stages.area.outline import OutlineStage
from stormgrid.stages.base import Cost, Lines, MainTable, Stage
from stormgrid.stages.impervious.config import ImperviousConfig
from stormgrid.stages.impervious.page import ImperviousReportStage
from stormgrid.stages.impervious.training import PhotoTraining, mapper_of
from stormgrid.stages.land_use.model import accuracy_lines
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.schema import PipelineFile
from stormgrid.stages.steps import Block, Chunk, Step
from stormgrid.zonal.sums import ZonalSums
from stormgrid.zonal.zones import Zones

TOTALS = "impervious.csv"

_COARSEST_M = 5
_AREAS = "areas"
_PERVIOUS, _IMPERVIOUS, _NODATA = range(3)  # the classes that those are summed by
_TRAINING_PASSES = 3  # over the labels: to sample, to learn the context, and to test
_BYTES_PER_PIXEL = 8  # of a chunk, besides what `mosaic_cost` allows: its colours and layers
_TILE_BYTES = 200_000_000  # to segment and classify one tile, and to compile that on a first run


@dataclass(frozen=True)
class MapSurfaces(Step):
    """Segments and classifies the photo. It reads its own margin, tile by tile."""

    mapper: SurfaceMapper

    @property
    def variables(self) -> dict[str, Variable]:
        return LAYERS

    def __call__(self, block: Block) -> Arrays:
        return self.mapper(block.window)


@dataclass(frozen=True)
class SumSurfaces(Step):
    """Returns each zone's areas, and the thumbnails of the page's map."""

    def summarise(self, chunk: Chunk) -> ChunkResult:
        layers, thumbnails = chunk.arrays, Thumbnails(chunk.stats.grid)
        areas = chunk.stats.sum(layers["impervious"].clip(max=_NODATA), _NODATA + 1)
        at = thumbnails.picks(chunk.window)
        shown = {
            "impervious": layers["impervious"][at],
            "confidence": in_shades(layers["confidence"][at]),
            "rgb": layers["rgb"][at],
        }
        return areas.to_result(_AREAS) | thumbnails.pieces(chunk.window, shown)


@dataclass(frozen=True)
class ImperviousStage(Stage):
    sections = (ImperviousConfig,)
    needs = (AreaStage,)
    provides = (Domain, Mosaic, MainTable)
    timing, may_write = "map", (STORE, TOTALS, OUTLINES)

    config: ImperviousConfig
    training: PhotoTraining
    roads: Ancillary | None
    tiles: list[pystac.Item] = field(compare=False)  # they count as the photo's rasters
    has_watersheds: bool = False

    @classmethod
    def check_keys(cls, pipeline: PipelineFile) -> None:
        pipeline.require(ImperviousConfig)

    @classmethod
    def plan(cls, plan: Plan) -> Self:
        config, area = plan.section(ImperviousConfig), plan[AreaStage]
        paths = [config.labels] if isinstance(config.labels, str) else []
        photo, items = open_photo(
            config.image,
            order=config.bands,
            nodata=config.image_nodata,
            others=[*paths, str(plan.folder.path)],
            criteria=Criteria(area.bbox, parse_periods(config.dates), None, config.collections),
            requester_pays=config.requester_pays,
        )
        chunk = -(-area.chunks.chunk // TILE) * TILE
        domain = area.fix_domain(plan, [photo.grid], "the image", chunk)
        if (size_m := pixel_size_m(domain.grid)) > _COARSEST_M:
            warn(
                f"The image has {size_m:.3g} m pixels. Most mix surfaces, so 0 or 1 will be crude."
            )
        roads = None
        if config.roads is not None:
            roads = open_roads(config.roads, config.roads_layer, config.road_width_m, domain.grid)
        else:
            config.warn_unused("there are no `roads`", "roads_layer", "road_width_m")
        if not items:
            config.warn_unused(
                "the `image` is no catalog", "dates", "collections", "requester_pays"
            )
        training = PhotoTraining.of(config, photo, domain)
        return cls(config, training, roads, items, has_watersheds=not domain.zones.are_cells)

    @property
    def note(self) -> str | None:
        return joined_notes(item.properties.get(NOTE_PROPERTY) for item in self.tiles)

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(name for name in self.may_write if self.has_watersheds or name != OUTLINES)

    def describe(self, plan: Plan) -> dict[str, Any]:
        return {"threshold": self.training.planes.segmenter.threshold}

    def cost(self, plan: Plan) -> Cost:
        domain, labelled = plan[Domain], self.training.labelled
        photo_bytes = bytes_under(self.training.planes.photo.rasters, domain.grid)
        n_training = _TRAINING_PASSES * len(labelled.windows)
        share_read_again = _TRAINING_PASSES * min(1, len(labelled.windows) / len(domain.windows))
        return mosaic_cost(plan) + Cost(
            tasks=n_training,
            tasks_at_once=len(labelled.windows),
            bytes_to_read=round(photo_bytes * (1 + share_read_again)),
            held_bytes=_BYTES_PER_PIXEL * domain.pixels_per_task,
            scratch_bytes=_TILE_BYTES,
        )

    def store_requests(self, plan: Plan) -> int:
        return len(LAYERS)

    @property
    def items(self) -> list[pystac.Item]:
        return self.tiles

    def run(self, run: Run) -> None:
        def learn() -> dict[str, Any]:
            return self.training.learn(run.session.workers, self.config.classes, self.roads)

        key = cache_key(self.training, self.config.classes, self.roads)
        with run.plan.progress.timing("train"):
            learned = cached(run.folder, "impervious.json", key, learn)
        model, domain = model_from_dict(learned["model"]), run.plan[Domain]
        planes = replace(self.training.planes, grid=domain.grid)
        mapper = mapper_of(model, planes, self.config.classes, self.roads)
        steps = MapSurfaces(mapper), MaskTiles(domain.tiles), SumSurfaces()
        mosaic = run.plan.provide(fill_mosaic(run, STORE, "Mapping surfaces", steps))
        table = _totals(domain.zones, mosaic)
        accuracy = learned["accuracy"]
        run.record.update({n: accuracy and accuracy[n] for n in ("overall_accuracy", "kappa")})
        run.record["accuracy"] = accuracy
        run.record.update(table.iloc[-1].drop("watershed").dropna().to_dict())
        totals = table[:-1]
        if domain.zones.are_cells:
            totals = totals[totals["mapped_ha"] > 0]
        run.plan.provide(MainTable(totals))
        run.folder.write_csv(TOTALS, totals.assign(**noted(self.note)))
        if self.has_watersheds:
            _write_outlines(run, domain)

    def summary(self, run: Run) -> Lines:
        record = run.record
        share, area = percent(record.get("impervious"), 1), figure(record["mapped_ha"])
        yield f"\n{share} of {area} mapped ha is impervious."
        yield from accuracy_lines(record)
        hint = f'For loads, write under [loads]: impervious = "{run.folder.path}/{STORE}"'
        yield Text(hint, overflow="ignore", no_wrap=True)


def _write_outlines(run: Run, domain: Domain) -> None:
    """Write the outlines, which `assess` needs since the store holds whole tiles."""
    shapes = gpd.GeoSeries(domain.zones.in_pixels(), crs=crs_of(domain.grid).proj)
    placed = shapes.affine_transform(domain.grid.affine.to_shapely())
    outlines = gpd.GeoDataFrame({"watershed": list(domain.zones.names)}, geometry=placed)
    with run.folder.writing(OUTLINES) as path:
        outlines.to_file(path, layer="watersheds", dataset_options={"VERSION": "1.2"})


def _totals(zones: Zones, mosaic: Mosaic) -> pd.DataFrame:
    """The table of areas, with a row for each zone and a last row for them all."""
    sums = ZonalSums.merged(mosaic.sums(_AREAS))
    pervious_m2, impervious_m2, masked_m2 = (
        np.nan_to_num(
            sums.per_zone(np.where(sums.of_class == kind, sums.area_m2, 0), len(zones.names))
        )
        for kind in (_PERVIOUS, _IMPERVIOUS, _NODATA)
    )
    areas = area_columns(zones, pervious_m2 + impervious_m2, masked_m2)
    impervious_ha = np.where(areas["mapped_ha"] > 0, impervious_m2 / M2_PER_HA, np.nan)
    columns = {
        "watershed": [*zones.names, ""],
        **{name: areas[name] for name in ("area_ha", "mapped_ha", "coverage")},
        "impervious": impervious_ha / areas["mapped_ha"],
        "impervious_ha": impervious_ha,
    }
    return pd.DataFrame(columns)


IMPERVIOUS_STAGES: tuple[type[Stage], ...] = (
    OutlineStage,
    AreaStage,
    ImperviousStage,
    ImperviousReportStage,
)
