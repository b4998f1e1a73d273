"""`stormgrid impervious`: from an orthophoto and labels to impervious.zarr."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stormgrid.accuracy.matrix import describe_matrix
from stormgrid.commands.impervious.page import impervious_page
from stormgrid.commands.impervious.plan import ImperviousPlan, plan_impervious
from stormgrid.commands.impervious.task import ImperviousTask
from stormgrid.commands.schema import ImperviousPipeline
from stormgrid.config.loader import read_pipeline
from stormgrid.engine.cache_keys import digest
from stormgrid.engine.checkpoints import ChunkResult, Job
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.progress import Progress
from stormgrid.engine.run_record import IMPERVIOUS, RunResult, start_record
from stormgrid.engine.session import Session, cached, open_session
from stormgrid.errors import recording_warnings
from stormgrid.grid.windows import Window
from stormgrid.impervious.mapping import LAYERS, NAMES, Mapper
from stormgrid.io.zarr.schema import DatasetSchema, noted
from stormgrid.landuse.classify import Classifier
from stormgrid.landuse.model import Model, model_from_dict
from stormgrid.landuse.training.fit import train_model
from stormgrid.landuse.training.sampling import ChunkFunction
from stormgrid.report.thumbnails import Thumbnails
from stormgrid.stages import names
from stormgrid.stages.tasks import OverBands


def map_impervious(
    pipeline: str | Path | Mapping[str, Any],
    client: Any = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    dry_run: bool = False,
    progress: bool = True,
) -> RunResult:
    """Map a pipeline's [impervious] image. The arguments are as for `run`.

    The result's `totals` give the impervious share of each watershed or planning cell.
    """
    executor_config, shown = ExecutorConfig(client, workers, scheduler), Progress(progress)
    with recording_warnings() as warnings:
        settings = read_pipeline(pipeline, ImperviousPipeline)
        folder = OutputFolder(settings.output.path)
        folder.check([names.IMPERVIOUS, names.IMPERVIOUS_TOTALS])
        with shown.timing("plan"):
            plan = plan_impervious(settings)
        record = start_record(IMPERVIOUS, folder, settings, plan.planes.grid, plan.note)
        record |= {
            "warnings": warnings,
            "timings": shown.seconds,
            "threshold": plan.planes.segmenter.threshold,
        }
        if dry_run:
            return RunResult(folder.path, record, None)
        executor_config = executor_config.for_chunks(
            max(len(plan.windows), len(plan.labelled.windows))
        )
        with open_session(
            folder, record, executor_config, plan.planes.photo.rasters[:1], shown
        ) as session:
            session.invalidate(names.IMPERVIOUS, names.IMPERVIOUS_TOTALS)
            with shown.timing("train"):
                model = _train(plan, session)
            with shown.timing("map"):
                chunks = _map(plan, model, session)
            table = _totals(plan, chunks)
            record |= _accuracy(plan, model) | table.iloc[-1].drop("watershed").dropna().to_dict()
            totals = table[:-1][(table["mapped_ha"][:-1] > 0) | (not plan.zones.are_cells)]
            folder.write_csv(names.IMPERVIOUS_TOTALS, totals.assign(**noted(plan.note)))
            page = impervious_page(
                record, totals, plan.zones, Thumbnails(plan.planes.grid), chunks, plan.credits
            )
            folder.write(record["report"], page)
    return RunResult(folder.path, record, totals)


def _train(plan: ImperviousPlan, session: Session) -> Model:
    planes = replace(plan.planes, grid=plan.labelled.grid)

    def run(doing: str, function: ChunkFunction, windows: list[Window]) -> list[Any]:
        return session.each(doing, OverBands(planes, function), windows)

    def learn() -> dict[str, Any]:
        return train_model(
            plan.labelled, planes.features, plan.settings.impervious.options, run
        ).to_dict()

    return model_from_dict(
        cached(session.folder, "impervious.json", plan.training_fingerprint, learn)
    )


def _map(plan: ImperviousPlan, model: Model, session: Session) -> list[ChunkResult]:
    grid = plan.planes.grid
    schema = DatasetSchema(grid, LAYERS, {}, noted(plan.note))
    checkpoints = session.checkpoints(names.IMPERVIOUS, schema, plan.chunk)
    classifier = Classifier.compile(model, plan.planes.features, True)
    mapper = Mapper(plan.planes, classifier, plan.is_impervious(model.legend), plan.roads)
    shared, jobs = digest(plan.fingerprint, model.to_dict()), []
    for window in plan.windows:
        pieces = plan.zones.pieces(window)
        jobs.append(
            Job(window, digest(shared, window, pieces.key, plan.coverage.under(window)), pieces)
        )
    task = ImperviousTask(mapper, plan.coverage, checkpoints)
    return session.fill("Mapping surfaces", checkpoints, schema, task, jobs)


def _totals(plan: ImperviousPlan, chunks: Sequence[ChunkResult]) -> pd.DataFrame:
    """Per zone, and then of them all."""
    zones = plan.zones
    zone, kind, area_m2 = np.concatenate([chunk["areas"] for chunk in chunks]).T
    hectares = np.zeros((3, len(zones.names) + 1))
    np.add.at(hectares, (kind.astype(int), zone.astype(int)), area_m2 / 10_000)
    mapped_ha, within_ha = hectares[:2].sum(axis=0), hectares.sum(axis=0)
    beyond_ha = np.fmax(zones.beyond_grid_m2 / 10_000 - within_ha[:-1], 0)
    area_ha = within_ha + np.append(beyond_ha, beyond_ha.sum())
    known = np.where(mapped_ha > 0, 1, np.nan)
    columns = {
        "watershed": [*zones.names, ""],
        "area_ha": area_ha,
        "mapped_ha": mapped_ha,
        "coverage": mapped_ha / np.where(area_ha > 0, area_ha, np.nan),
        "impervious": hectares[1] / (mapped_ha * known),
        "impervious_ha": hectares[1] * known,
    }
    return pd.DataFrame(columns)


def _accuracy(plan: ImperviousPlan, model: Model) -> dict[str, Any]:
    """The classifier's held-out matrix, with its classes merged into the two."""
    if model.accuracy["matrix"] is None:
        return {"overall_accuracy": None, "kappa": None, "accuracy": None}
    merge = np.equal.outer([False, True], plan.is_impervious(model.legend)).astype(np.int64)
    found = describe_matrix(merge @ model.accuracy["matrix"] @ merge.T, NAMES)
    figures = {key: found[key] for key in ("overall_accuracy", "kappa")}
    return figures | {"accuracy": found | {"split": model.accuracy["split"]}}
