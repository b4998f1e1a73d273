"""[water]: from scenes to water.zarr, and its relation to field samples."""

import json
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from stormgrid.catalog.items import credits_of
from stormgrid.cube.composite import Composite
from stormgrid.engine.cache_keys import cache_key
from stormgrid.engine.checkpoints import Job
from stormgrid.engine.result_cache import cached
from stormgrid.io.zarr.metadata import store_for
from stormgrid.io.zarr.schema import DatasetSchema, noted
from stormgrid.landuse.features.ancillary import open_ancillary
from stormgrid.report.thumbnails import Thumbnails
from stormgrid.report.units import SYSTEMS
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Cost, MainTable, Plan, Run, Stage
from stormgrid.stages.imagery.imagery import CompositeConfig, CubeConfig
from stormgrid.stages.imagery.scenes import ScenesStage, describe_scenes
from stormgrid.stages.outputs.report import ReportConfig
from stormgrid.stages.water.config import WaterConfig
from stormgrid.stages.water.page import blended_picture, water_page
from stormgrid.stages.water.task import WaterTask
from stormgrid.stages.water.training import learn_water, on_day
from stormgrid.water.clustering import WaterClasses
from stormgrid.water.field import read_field_samples, relate, sampled_days
from stormgrid.water.finding import INDEX, POLYGONS, QA, Finder, qa_of
from stormgrid.water.mapping import WaterMapper
from stormgrid.zonal.study_area import StudyArea

STORE, PICTURE = "water.zarr", "water.png"
CLASSES, FIELD_SAMPLES = "water_classes.csv", "water_samples.csv"


@dataclass(frozen=True)
class WaterStage(Stage):
    timing, may_write = "map", (STORE, CLASSES, FIELD_SAMPLES, PICTURE)

    config: WaterConfig
    compositing: CompositeConfig
    finder: Finder  # over every scene
    field: tuple[str, pd.DataFrame] | None  # what was measured, and the samples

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
        scenes = plan.provide(ScenesStage.search(plan)).scenes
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
        return Cost(tasks_at_once=len(plan[Domain].mapped_windows))

    def run(self, run: Run) -> None:
        run.plan[ScenesStage].skips.trying(partial(self._map, run), self.finder.composite)

    def _days_to_try(self, scenes: Composite) -> list[date]:
        """Water changes within days, so one is chosen, unless a composite was asked for."""
        if self.compositing.given("composite"):
            return []
        days = sorted({scene.day for scene in scenes.scenes})
        sampled = sampled_days(self.field[1], days, self.config.max_days) if self.field else []
        return sampled or days

    def _learn(self, run: Run, scenes: Composite) -> tuple[WaterMapper, float]:
        """Also the fraction of the area that the chosen scenes show."""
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
        domain, scenes = run.plan[Domain], mapper.finder.composite
        mapper, samples = self._with_field_samples(run, mapper)
        about = {"dates": scenes.dates, **noted(scenes.note)}
        schema = DatasetSchema(domain.grid, mapper.layers, {}, about)
        store = store_for(run.folder / STORE, schema, domain.chunk)
        jobs = [Job(window, None) for window in domain.mapped_windows if scenes.reaches(window)]
        chunks = run.session.fill("Mapping water", store, schema, WaterTask(mapper), jobs)
        table = _with_field_means(mapper.table(chunks), samples)
        run.plan.provide(MainTable(table))
        run.folder.write_csv(CLASSES, table.assign(**noted(scenes.note)))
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
        thumbnails = Thumbnails(domain.grid)
        pictures = thumbnails.assemble(chunks)
        run.folder.write(PICTURE, blended_picture(pictures, len(mapper.classes)))
        report = run.plan.section(ReportConfig)
        page = water_page(
            run.record,
            thumbnails,
            pictures,
            credits_of(run.plan.items),
            report.title_or("Water classes"),
            SYSTEMS[report.units],
        )
        run.folder.write(run.record["report"], page)

    def _with_field_samples(
        self, run: Run, mapper: WaterMapper
    ) -> tuple[WaterMapper, pd.DataFrame | None]:
        """A mapper of the field value too, if the samples allow; and each sample's class."""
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
    """The classes and the blends that the map will have there."""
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
