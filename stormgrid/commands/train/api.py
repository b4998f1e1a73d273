"""Train a pipeline's model without mapping anything."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from stormgrid.accuracy.rows import by_row
from stormgrid.commands.schema import TrainPipeline
from stormgrid.commands.train.rows import rows_of_labels
from stormgrid.config.loader import read_pipeline
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.lock import locked
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.progress import Progress
from stormgrid.engine.run_record import RUN, last_record, write_record
from stormgrid.engine.session import Workers
from stormgrid.errors import InputError, warn
from stormgrid.landuse.model import Model
from stormgrid.landuse.training.options import BAYES_NET
from stormgrid.landuse.training.sensitivity import run_study
from stormgrid.report.diagram import network_svg
from stormgrid.stages.base import Plan
from stormgrid.stages.land_use.hierarchy import HierarchyStage
from stormgrid.stages.land_use.imperviousness import ImperviousnessStage
from stormgrid.stages.land_use.model_files import ACCURACY, write_accuracy, write_model
from stormgrid.stages.land_use.saved_model import MODEL
from stormgrid.stages.land_use.train import Training, with_rows
from stormgrid.stages.loads.direct_levels import DirectLevelsStage
from stormgrid.stages.order import MODEL_STAGES, SOURCE_STAGES
from stormgrid.stages.runner import fresh_start, plan_stages

DIAGRAM, STUDY, STUDY_PICTURE = "network.svg", "study.csv", "study.png"


@dataclass(frozen=True)
class Trained:
    path: Path | str
    model: Model
    study: pd.DataFrame | None
    warnings: list[str]
    merged: dict[str, Any]  # the accuracy over the table's rows, if labels share any


def train_pipeline(
    pipeline: str, out: str | None, with_study: bool, workers: int | None, scheduler: str | None
) -> Trained:
    executor_config = ExecutorConfig(None, workers, scheduler)
    progress = Progress(visible=True)
    with fresh_start(progress) as warnings:
        settings = read_pipeline(pipeline, TrainPipeline)
        has_labels = settings.land_use.labels is not None
        if not has_labels and (with_study or not settings.land_use.is_unlabelled):
            raise InputError(
                "Training needs `labels` under [land_use], in place of `model` or `map`."
            )
        folder = OutputFolder(out or settings.output.path)
        folder.check([MODEL, ACCURACY, DIAGRAM, *([STUDY, STUDY_PICTURE] if with_study else [])])
        learns_levels = has_labels and settings.loads is not None and bool(settings.loads.by_layer)
        stage_types = (
            MODEL_STAGES if learns_levels else (*SOURCE_STAGES, HierarchyStage, ImperviousnessStage)
        )
        plan = plan_stages(Plan(settings, stage_types, folder, executor_config, progress))
        # Without labels, planning has found the clusters.
        model, study = _learn(plan, with_study) if has_labels else (plan[Model], None)
        merged = by_row(model.accuracy["matrix"], model.legend.labels, rows_of_labels(model, plan))
        with locked(folder.place):
            _write(folder, model, merged, study)
    return Trained(folder.path, model, study, warnings, merged)


def _learn(plan: Plan, with_study: bool) -> tuple[Model, pd.DataFrame | None]:
    """From the scenes themselves, since there is no cube."""
    training = plan[Training]
    training.check_pixels()
    with plan.executor_config.for_chunks(len(training.labelled.windows)).open() as executor:
        map_chunks = training.chunk_mapper(Workers(executor, plan.progress), None)
        model = with_rows(training.learn(map_chunks), plan)
        if chain := plan.get(HierarchyStage):
            model = chain.added_to(
                model, [each.learn(training, map_chunks) for each in chain.planned]
            )
        if direct := plan.get(DirectLevelsStage):
            model = direct.added_to(model, direct.learn(training, map_chunks), plan)
        if stage := plan.get(ImperviousnessStage):
            estimator = stage.learn(training.imagery, Workers(executor, plan.progress), None)
            model = replace(model, imperviousness=estimator)
        if not with_study:
            return model, None
        options = training.config.options
        return model, run_study(training.labelled, training.available, options, map_chunks)


def _write(
    folder: OutputFolder, model: Model, merged: dict[str, Any], study: pd.DataFrame | None
) -> None:
    earlier = folder.read(MODEL)
    write_model(folder, model)
    write_accuracy(folder, model, merged, is_trained_here=True)
    if (record := last_record(folder)).get("command") == RUN and earlier != folder.read(MODEL):
        warn(
            f"The maps in {folder.path} came from another model, "
            "so that run is now marked incomplete. Run it again."
        )
        write_record(folder, record | {"complete": False})
    if model.method == BAYES_NET:
        folder.write(DIAGRAM, network_svg(model).encode())
    else:
        folder.remove(DIAGRAM)
    if study is not None:
        from stormgrid.commands.train.study_picture import save_study_picture

        folder.write_csv(STUDY, study)
        with folder.writing(STUDY_PICTURE) as path:
            save_study_picture(path, study, model.note)
