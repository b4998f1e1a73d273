"""[impervious]: from an orthophoto and labels to impervious.zarr, and its totals."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import pystac

from stormgrid.catalog.criteria import Criteria, parse_periods
from stormgrid.catalog.items import credits_of
from stormgrid.catalog.scenes import NOTE_PROPERTY
from stormgrid.engine.cache_keys import cache_key
from stormgrid.engine.checkpoints import ChunkResult, Job
from stormgrid.engine.result_cache import cached
from stormgrid.errors import warn
from stormgrid.grid.coordinates import crs_of, pixel_size_m
from stormgrid.impervious.mapping import LAYERS, STORE
from stormgrid.impervious.opening import open_photo
from stormgrid.impervious.planes import TILE
from stormgrid.impervious.roads import open_roads
from stormgrid.io.zarr.metadata import store_for
from stormgrid.io.zarr.schema import DatasetSchema, joined_notes, noted
from stormgrid.landuse.features.ancillary import Ancillary
from stormgrid.landuse.model import Model, model_from_dict
from stormgrid.loads.sums import M2_PER_HA
from stormgrid.loads.totals import area_columns
from stormgrid.report.thumbnails import Thumbnails
from stormgrid.report.units import SYSTEMS
from stormgrid.stages.area.domain import AreaStage, Domain
from stormgrid.stages.area.mosaic import staging_for
from stormgrid.stages.base import Cost, MainTable, Plan, Run, Stage
from stormgrid.stages.impervious.config import ImperviousConfig
from stormgrid.stages.impervious.page import impervious_page
from stormgrid.stages.impervious.task import (
    AREAS,
    IMPERVIOUS,
    NODATA,
    PERVIOUS,
    ImperviousTask,
    PhotoChunk,
)
from stormgrid.stages.impervious.training import PhotoTraining, mapper_of
from stormgrid.stages.loads.totals import OUTLINES
from stormgrid.stages.outputs.report import ReportConfig
from stormgrid.zonal.sums import ZonalSums
from stormgrid.zonal.zones import Zones

TOTALS = "impervious.csv"

_COARSEST_M = 5


@dataclass(frozen=True)
class ImperviousStage(Stage):
    timing, may_write = "map", (STORE, TOTALS, OUTLINES)

    config: ImperviousConfig
    training: PhotoTraining
    roads: Ancillary | None
    tiles: list[pystac.Item] = field(compare=False)  # they count as the photo's rasters
    has_watersheds: bool = False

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
        return cls(
            config,
            PhotoTraining.of(config, photo, domain),
            roads,
            items,
            not domain.zones.are_cells,
        )

    @property
    def note(self) -> str | None:
        return joined_notes(item.properties.get(NOTE_PROPERTY) for item in self.tiles)

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(name for name in self.may_write if self.has_watersheds or name != OUTLINES)

    def describe(self, plan: Plan) -> dict[str, Any]:
        return {"threshold": self.training.planes.segmenter.threshold}

    def cost(self, plan: Plan) -> Cost:
        windows = plan[Domain].mapped_windows, self.training.labelled.windows
        return Cost(tasks_at_once=max(map(len, windows)))

    def run(self, run: Run) -> None:
        def learn() -> dict[str, Any]:
            return self.training.learn(run.session.workers, self.config.classes, self.roads)

        key = cache_key(self.training, self.config.classes, self.roads)
        with run.plan.progress.timing("train"):
            learned = cached(run.folder, "impervious.json", key, learn)
        model, domain = model_from_dict(learned["model"]), run.plan[Domain]
        chunks = self._map(run, model)
        table = _totals(domain.zones, chunks)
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
        report = run.plan.section(ReportConfig)
        page = impervious_page(
            run.record,
            totals,
            domain.zones,
            Thumbnails(domain.grid),
            chunks,
            credits_of(self.tiles),
            report.title_or("Impervious surface"),
            SYSTEMS[report.units],
        )
        run.folder.write(run.record["report"], page)

    def _map(self, run: Run, model: Model) -> list[ChunkResult]:
        domain = run.plan[Domain]
        planes = replace(self.training.planes, grid=domain.grid)
        mapper = mapper_of(model, planes, self.config.classes, self.roads)
        task, staging = ImperviousTask(mapper, domain.tiles), staging_for(run.plan)
        jobs = [
            Job(window, PhotoChunk(staging.under(window), domain.tiles.under(window)))
            for window in domain.mapped_windows
        ]
        schema = DatasetSchema(domain.grid, LAYERS, {}, noted(self.note))
        store = store_for(run.folder / STORE, schema, domain.chunk)
        return run.session.fill("Mapping surfaces", store, schema, task, jobs, staging.serving)


def _write_outlines(run: Run, domain: Domain) -> None:
    """The store holds whole tiles, so `assess` needs these to count only what lies inside."""
    shapes = gpd.GeoSeries(domain.zones.in_pixels(), crs=crs_of(domain.grid).proj)
    placed = shapes.affine_transform(domain.grid.affine.to_shapely())
    outlines = gpd.GeoDataFrame({"watershed": list(domain.zones.names)}, geometry=placed)
    with run.folder.writing(OUTLINES) as path:
        outlines.to_file(path, layer="watersheds", dataset_options={"VERSION": "1.2"})


def _totals(zones: Zones, chunks: Sequence[ChunkResult]) -> pd.DataFrame:
    """Per zone, and then of them all."""
    sums = ZonalSums.merged(ZonalSums.from_result(AREAS, chunk) for chunk in chunks)
    pervious_m2, impervious_m2, masked_m2 = (
        np.nan_to_num(
            sums.per_zone(np.where(sums.of_class == kind, sums.area_m2, 0), len(zones.names))
        )
        for kind in (PERVIOUS, IMPERVIOUS, NODATA)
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
