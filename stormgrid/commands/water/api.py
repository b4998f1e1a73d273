"""`stormgrid water`: from scenes to water.zarr, and its relation to field samples."""

import json
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stormgrid.catalog.items import credits_of
from stormgrid.commands.schema import WaterPipeline
from stormgrid.commands.water.page import blended_picture, water_page
from stormgrid.commands.water.plan import WaterPlan, plan_water
from stormgrid.commands.water.task import WaterTask
from stormgrid.commands.water.training import learn_water, on_day
from stormgrid.config.loader import read_pipeline
from stormgrid.cube.composite import Composite
from stormgrid.engine.cache_keys import digest, of_grid, of_scene, stamped
from stormgrid.engine.checkpoints import Job
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.progress import Progress
from stormgrid.engine.run_record import WATER, RunResult, start_record
from stormgrid.engine.session import Session, cached, open_session
from stormgrid.errors import recording_warnings
from stormgrid.io.zarr.schema import DatasetSchema, noted
from stormgrid.report.thumbnails import Thumbnails
from stormgrid.stages import names
from stormgrid.stages.describe import describe_scenes
from stormgrid.water.clustering import Classes
from stormgrid.water.field import relate
from stormgrid.water.mapping import Mapper

_FILES = names.WATER_CLASSES, names.FIELD_SAMPLES, names.WATER_PICTURE
_OF_THE_FIELD = {"field_samples", "value_column", "max_days"}


def map_water(
    pipeline: str | Path | Mapping[str, Any],
    client: Any = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    dry_run: bool = False,
    progress: bool = True,
) -> RunResult:
    """Class the water in a pipeline's [scenes]. The arguments are as for `run`.

    The result's `totals` give each class's area, spectrum and purity.
    """
    executor_config, shown = ExecutorConfig(client, workers, scheduler), Progress(progress)
    with recording_warnings() as warnings:
        settings = read_pipeline(pipeline, WaterPipeline)
        folder = OutputFolder(settings.output.path)
        with shown.timing("plan"):
            plan = plan_water(settings)
        folder.check(
            [names.WATER, *(name for name in _FILES if plan.field or name != names.FIELD_SAMPLES)]
        )
        scenes = plan.finder.composite
        record = start_record(WATER, folder, settings, scenes.grid, scenes.note)
        record |= {"warnings": warnings, "timings": shown.seconds, "skipped": plan.skips.records}
        record |= {"scenes": describe_scenes(scenes), "found_by": plan.finder.source}
        if dry_run:
            return RunResult(folder.path, record, None)
        executor_config = executor_config.for_chunks(len(plan.windows))
        with open_session(
            folder, record, executor_config, scenes.scenes[0].rasters[:1], shown
        ) as session:
            session.invalidate(names.WATER, *_FILES)
            table = plan.skips.trying(partial(_work, plan, session, record), scenes)
    return RunResult(folder.path, record, table)


def _work(
    plan: WaterPlan, session: Session, record: dict[str, Any], scenes: Composite
) -> pd.DataFrame:
    given, finder = plan.settings.water, replace(plan.finder, composite=scenes)
    choices = (
        stamped(given.model_dump(exclude=_OF_THE_FIELD)),
        plan.settings.is_one_date and plan.days_to_try(scenes),
        scenes.method,
    )
    fingerprint = digest(
        of_grid(scenes.grid), list(map(of_scene, scenes.scenes)), finder.coverage.tiles, choices
    )
    with session.progress.timing("cluster"):
        learned = cached(
            session.folder, "water.json", fingerprint, partial(learn_water, plan, session, finder)
        )
    scenes = on_day(scenes, date.fromisoformat(learned["day"])) if learned["day"] else scenes
    finder = replace(finder, composite=scenes, threshold=learned["threshold"])
    classes = Classes(tuple(map(np.array, learned["classes"])))
    mapper = Mapper(finder, classes, np.array(learned["used"]), given.assign)
    schema = DatasetSchema(
        scenes.grid, mapper.layers, {}, {"dates": scenes.dates, **noted(scenes.note)}
    )
    checkpoints = session.checkpoints(names.WATER, schema, plan.settings.output.chunk)
    jobs = [Job(w, digest(fingerprint, w)) for w in plan.windows if scenes.reaches(w)]
    with session.progress.timing("map"):
        chunks = session.fill(
            "Mapping water", checkpoints, schema, WaterTask(mapper, checkpoints), jobs
        )
    table = mapper.table(chunks)
    if plan.field:
        days = sorted({scene.day for scene in scenes.scenes})
        samples, record["field"] = relate(
            *plan.field, days, given.max_days, checkpoints.store, scenes.grid
        )
        session.folder.write_csv(names.FIELD_SAMPLES, samples)
        values = samples[samples["status"] == "used"].groupby("water_class")["value"]
        table["field_samples"] = table["water_class"].map(values.size()).fillna(0).astype(int)
        table["field_mean"] = table["water_class"].map(values.mean())
    session.folder.write_csv(names.WATER_CLASSES, table.assign(**noted(scenes.note)))
    record |= {
        "scenes": describe_scenes(scenes),
        "dates": scenes.when,
        "threshold": finder.threshold,
        "coverage": learned["coverage"],
        "bands": finder.bands,
        "water_pixels": int(table["pixels"].sum()),
        "water_ha": float(table["area_ha"].sum()),
        "classes": json.loads(table.to_json(orient="records", double_precision=15)),
    }
    pictures = Thumbnails(scenes.grid).assemble(chunks)
    session.folder.write(names.WATER_PICTURE, blended_picture(pictures, len(classes)))
    session.folder.write(
        record["report"],
        water_page(record, Thumbnails(scenes.grid), pictures, credits_of(plan.items)),
    )
    return table
