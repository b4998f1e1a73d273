"""[water]: from scenes to water.zarr, and its relation to field samples."""

import json
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from stormgrid.cube.composite import STACK_BYTES, Composite
from stormgrid.engine.cache_keys import cache_key
from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.engine.result_cache import cached
from stormgrid.grid.windows import Arrays, Window
from stormgrid.io.zarr.schema import Variable, noted
from stormgrid.landuse.features.ancillary import open_ancillary
from stormgrid.report.thumbnails import Thumbnails, in_shades, shown_bands
from stormgrid.stages.area.domain import AreaStage, Domain
from stormgrid.stages.area.mosaic import Mosaic, fill_mosaic, mosaic_cost
from stormgrid.stages.area.outline import OutlineStage
from stormgrid.stages.base import Cost, Lines, MainTable, Stage
from stormgrid.stages.imagery.imagery import CompositeConfig, CubeConfig
from stormgrid.stages.imagery.scenes import ScenesStage, describe_scenes
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.schema import PipelineFile
from stormgrid.stages.steps import Block, Step
from stormgrid.stages.water.config import WaterConfig
from stormgrid.stages.water.page import WaterReportStage, blended_picture, water_lines
from stormgrid.stages.water.training import learn_water, on_day
from stormgrid.water.clustering import WaterClasses
from stormgrid.water.field import read_field_samples, relate, sampled_days
from stormgrid.water.finding import INDEX, POLYGONS, QA, Finder, qa_of
from stormgrid.water.mapping import WaterMapper
from stormgrid.zonal.study_area import StudyArea

STORE, PICTURE = "water.zarr", "water.png"
CLASS_TABLE, FIELD_SAMPLES = "water_classes.csv", "water_samples.csv"
_PASSES = 3  # to find the water, to sample it, and to map it
# The spectra, and those of the water with their copies. It covers a chunk that is all water.
_BYTES_PER_PIXEL_AND_BAND = 24


@dataclass(frozen=True)
class ClassWater(Step):
    """Finds the water of a chunk, and gives each pixel of it a class."""

    mapper: WaterMapper

    @property
    def variables(self) -> dict[str, Variable]:
        return self.mapper.layers

    def work(self, block: Block) -> tuple[Arrays, ChunkResult]:
        """Make the layers and sums at once: the sums need each pixel's place along its class."""
        layers, sums = self.mapper(block.window)
        finder = self.mapper.finder
        thumbnails = Thumbnails(finder.composite.grid)
        at = thumbnails.picks(block.window)
        bands = list(map(finder.bands.index, shown_bands(finder.bands)))
        shown = {
            "water_class": layers["water_class"][at],
            "blend": in_shades(layers["blend"][at]),
            "imagery": layers.pop("spectra")[at][bands],
        }
        shown |= {name: layers[name][at] for name in ("distance", "field_value") if name in layers}
        return layers, sums | thumbnails.pieces(block.window, shown)


@dataclass(frozen=True)
class ChosenScenes:
    """The scenes that the water is mapped from, once a day has been chosen."""

    composite: Composite


@dataclass(frozen=True)
class WaterStage(Stage):
    sections = (WaterConfig, CubeConfig)
    needs = (ScenesStage, Domain)
    provides = (Mosaic, MainTable)
    revises = (ChosenScenes,)
    timing, may_write = "map", (STORE, CLASS_TABLE, FIELD_SAMPLES, PICTURE)

    config: WaterConfig
    compositing: CompositeConfig
    finder: Finder  # over every scene
    field: tuple[str, pd.DataFrame] | None  # what was measured, and the samples

    @classmethod
    def check_keys(cls, pipeline: PipelineFile) -> None:
        pipeline.require(CubeConfig)

    @classmethod
    def plan(cls, plan: Plan) -> Self:
        config, compositing = plan.section(WaterConfig), plan.section(CompositeConfig)
        plan.section(CubeConfig).warn_unused(
            "it would alter the water's spectra", "match_histograms"
        )
        field = None
        if config.field_samples is None:
            config.warn_unused("there are no `field_samples`", "value_column", "max_days")
        else:
            field = read_field_samples(config.field_samples, config.value_column)
        scenes = plan[ScenesStage].scenes
        composite = Composite.of(
            scenes, (), plan[Domain].grid, compositing.composite, compositing.max_looks
        )
        return cls(config, compositing, _finder(config, composite, plan[Domain]), field)

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(name for name in self.may_write if self.field or name != FIELD_SAMPLES)

    def describe(self, plan: Plan) -> dict[str, Any]:
        return {"scenes": describe_scenes(self.finder.composite), "found_by": self.finder.source}

    def cost(self, plan: Plan) -> Cost:
        """Estimate the cost with an average day, since the clearest is not yet known."""
        scenes, domain = self.finder.composite, plan[Domain]
        n_days = max(1, len(self._days_to_try(scenes)))
        n_bytes, n_requests = scenes.reading_cost(domain.mapped_windows)
        n_values = domain.pixels_per_task * len(scenes.encodings)
        stack = scenes.stack_bytes(-(-scenes.most_days // n_days), domain.windows[0])
        return mosaic_cost(plan) + Cost(
            tasks=(_PASSES - 1) * len(domain.mapped_windows),
            bytes_to_read=_PASSES * n_bytes // n_days,
            requests=_PASSES * n_requests // n_days,
            scratch_bytes=min(stack, STACK_BYTES) + _BYTES_PER_PIXEL_AND_BAND * n_values,
        )

    def store_requests(self, plan: Plan) -> int:
        return 4 if self.field else 3

    def reaches(self, plan: Plan, window: Window) -> bool:
        return plan[ChosenScenes].composite.reaches(window)

    def summary(self, run: Run) -> Lines:
        return water_lines(run.record)

    def run(self, run: Run) -> None:
        run.plan[ScenesStage].skips.trying(partial(self._map, run), self.finder.composite)

    def _days_to_try(self, scenes: Composite) -> list[date]:
        """The days to choose one from, as water changes within days. A composite needs none."""
        if self.compositing.given("composite"):
            return []
        days = sorted({scene.day for scene in scenes.scenes})
        sampled = sampled_days(self.field[1], days, self.config.max_days) if self.field else []
        return sampled or days

    def _learn(self, run: Run, scenes: Composite) -> tuple[WaterMapper, float]:
        """Return the mapper, and the fraction of the area that the chosen scenes show."""
        finder, days = replace(self.finder, composite=scenes), self._days_to_try(scenes)
        windows, workers = run.plan[Domain].mapped_windows, run.session.workers
        learn = partial(learn_water, self.config, finder, days, windows, workers)
        with run.plan.progress.timing("cluster"):
            learned = cached(run.folder, "water.json", cache_key(self.config, finder, days), learn)
        if learned["day"]:
            scenes = on_day(scenes, date.fromisoformat(learned["day"]))
        mapper = WaterMapper(
            finder=replace(finder, composite=scenes, threshold=learned["threshold"]),
            classes=WaterClasses(tuple(map(np.array, learned["classes"]))),
            used=np.array(learned["used"]),
            how=self.config.assign,
        )
        return mapper, learned["coverage"]

    def _map(self, run: Run, scenes: Composite) -> None:
        mapper, coverage = self._learn(run, scenes)
        scenes = run.plan.revise(ChosenScenes(mapper.finder.composite)).composite
        mapper, samples = self._with_field_samples(run, mapper)
        mosaic = fill_mosaic(run, STORE, "Mapping water", [ClassWater(mapper)], dates=scenes.dates)
        chunks = [result for result in run.plan.provide(mosaic).results if "positions" in result]
        table = _with_field_means(mapper.table(chunks), samples)
        run.plan.provide(MainTable(table))
        run.folder.write_csv(CLASS_TABLE, table.assign(**noted(scenes.note)))
        run.record.update(
            scenes=describe_scenes(scenes),
            dates=scenes.when,
            threshold=mapper.finder.threshold,
            coverage=coverage,
            bands=mapper.finder.bands,
            water_pixels=int(table["pixels"].sum()),
            water_ha=float(table["area_ha"].sum()),
            classes=json.loads(table.to_json(orient="records", double_precision=15)),
        )
        pictures = Thumbnails(scenes.grid).assemble(chunks)
        run.folder.write(PICTURE, blended_picture(pictures, len(mapper.classes)))

    def _with_field_samples(
        self, run: Run, mapper: WaterMapper
    ) -> tuple[WaterMapper, pd.DataFrame | None]:
        """Return the mapper, with the field value if the samples allow, and each sample's class."""
        if self.field is None:
            return mapper, None
        scenes = mapper.finder.composite
        samples, run.record["field"], relation = relate(
            *self.field,
            days=sorted({scene.day for scene in scenes.scenes}),
            max_days=self.config.max_days,
            classify=partial(_classify_points, run, mapper),
            grid=scenes.grid,
        )
        run.folder.write_csv(FIELD_SAMPLES, samples)
        return replace(mapper, field=(self.field[0], relation) if relation else None), samples


def _classify_points(
    run: Run, mapper: WaterMapper, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """The classes and the blends that the map will have at these pixels."""
    groups = []
    for down, across in run.plan[Domain].mapped_windows:
        inside = (down.start <= rows) & (rows < down.stop)
        inside &= (across.start <= columns) & (columns < across.stop)
        if inside.any():
            groups.append(inside)
    jobs = [(rows[inside], columns[inside]) for inside in groups]
    found = np.full((2, len(rows)), np.nan, np.float32)
    parts = run.session.workers.each("Placing field samples", mapper.at_points, jobs)
    for inside, part in zip(groups, parts, strict=True):
        found[:, inside] = part
    return found


def _with_field_means(table: pd.DataFrame, samples: pd.DataFrame | None) -> pd.DataFrame:
    if samples is None:
        return table
    values = samples[samples["status"] == "used"].groupby("water_class")["value"]
    return table.assign(
        field_samples=table["water_class"].map(values.size()).fillna(0).astype(int),
        field_mean=table["water_class"].map(values.mean()),
    )


def _finder(config: WaterConfig, composite: Composite, domain: Domain) -> Finder:
    polygons = None
    if config.polygons is None:
        config.warn_unused("there are no `polygons`", "layer")
    else:
        polygons = open_ancillary("water", config.polygons, domain.grid, layer=config.layer)
    has_qa = all(map(qa_of, composite.scenes)) and config.threshold is None
    reflective = {name: each for name, each in composite.encodings.items() if name != "lwir"}
    finder = Finder(
        composite=replace(composite, encodings=reflective),
        area=StudyArea(None if domain.zones.are_cells else domain.zones),
        source=POLYGONS if polygons else config.find or (QA if has_qa else INDEX),
        polygons=polygons,
        threshold=config.threshold,
    )
    finder.check()
    return finder


WATER_STAGES: tuple[type[Stage], ...] = (
    OutlineStage,
    AreaStage,
    ScenesStage,
    WaterStage,
    WaterReportStage,
)
