"""Train a pipeline's model without mapping anything."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from stormgrid.commands.schema import RunPipeline
from stormgrid.config.loader import read_pipeline
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.lock import locked
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.progress import Progress
from stormgrid.engine.run_record import RUN, last_record, write_record
from stormgrid.errors import InputError, recording_warnings, warn
from stormgrid.landuse.label_counts import LabelCounts
from stormgrid.landuse.model import Model
from stormgrid.landuse.training.options import BAYES_NET
from stormgrid.landuse.training.sensitivity import run_study
from stormgrid.report.diagram import network_svg
from stormgrid.stages import names, outputs
from stormgrid.stages.learning import Learning
from stormgrid.stages.planning import make_plan, plan_land_use
from stormgrid.stages.probe import probe_scenes
from stormgrid.stages.unsupervised import find_clusters

DIAGRAM, STUDY, STUDY_PICTURE = "network.svg", "study.csv", "study.png"


@dataclass(frozen=True)
class Trained:
    path: Path | str
    model: Model
    study: pd.DataFrame | None
    warnings: list[str]


def train_pipeline(
    pipeline: str, out: str | None, with_study: bool, workers: int | None, scheduler: str | None
) -> Trained:
    executor_config = ExecutorConfig(None, workers, scheduler)
    with recording_warnings() as warnings:
        settings = read_pipeline(pipeline, RunPipeline)
        if settings.land_use.labels is None and (with_study or not settings.land_use.is_unlabelled):
            raise InputError(
                "Training needs `labels` under [land_use], in place of `model` or `map`."
            )
        folder = OutputFolder(out or settings.output.path)
        folder.check([names.MODEL, names.ACCURACY, DIAGRAM, *[STUDY, STUDY_PICTURE] * with_study])
        plan = (
            make_plan(settings)
            if settings.loads and settings.loads.direct
            else plan_land_use(settings)
        )
        labelled, composite, study = plan.land_use, plan.composite, None
        assert isinstance(labelled, LabelCounts) and composite
        probe_scenes(plan)
        with executor_config.for_chunks(len(labelled.windows)).open() as pool:
            learning = Learning(plan, pool, Progress(visible=True))
            composite = learning.prepared(composite)
            if settings.land_use.is_unlabelled:
                model = find_clusters(learning, folder)
            else:
                model = learning.train(
                    labelled, composite, None, getattr(plan, "direct_levels", {})
                )
            if with_study:
                available = plan.features(composite, labelled.grid)
                run = learning.runner(composite, None)
                study = run_study(labelled, available, settings.land_use.options, run)
        with locked(folder.place):
            _write(folder, model, study)
    return Trained(folder.path, model, study, warnings)


def _write(folder: OutputFolder, model: Model, study: pd.DataFrame | None) -> None:
    earlier = folder.read(names.MODEL)
    outputs.write_model(folder, model, trained_here=True)
    if (record := last_record(folder)).get("command") == RUN and earlier != folder.read(
        names.MODEL
    ):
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
