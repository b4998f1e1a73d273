"""Train a pipeline's model without mapping anything."""

from pathlib import Path
from typing import Any

import pandas as pd

from stormgrid.accuracy.rows import Row, by_row
from stormgrid.commands.schema import schema_for
from stormgrid.config.loader import read_pipeline
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.lock import locked
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.progress import Progress
from stormgrid.engine.run_record import RUN, last_record, write_record
from stormgrid.engine.session import Workers
from stormgrid.errors import InputError, warn
from stormgrid.landuse.model import Model
from stormgrid.landuse.stored_rows import StoredRow
from stormgrid.landuse.training.options import BAYES_NET
from stormgrid.landuse.training.sensitivity import run_study
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.join import NO_CLUES, Join
from stormgrid.loads.shared_rows import remembered_rows, table_row
from stormgrid.report.diagram import network_svg
from stormgrid.stages.imagery.imagery import Imagery
from stormgrid.stages.land_use.coefficients import ClassesConfig
from stormgrid.stages.land_use.hierarchy import HierarchyStage
from stormgrid.stages.land_use.imperviousness import ImperviousnessStage
from stormgrid.stages.land_use.learning import ScenePixels, Training, assemble_model
from stormgrid.stages.land_use.model import ACCURACY, write_accuracy, write_model
from stormgrid.stages.land_use.saved_model import MODEL, SavedModelConfig
from stormgrid.stages.land_use.sources import FinishedMapConfig, SourceClasses
from stormgrid.stages.land_use.train import TrainConfig, check_labels_are_seen
from stormgrid.stages.loads.direct_levels import DirectConfig, DirectLevelsStage
from stormgrid.stages.order import LOAD_STAGES, SOURCE_STAGES
from stormgrid.stages.plan import Plan
from stormgrid.stages.runner import fresh_start
from stormgrid.stages.schema import FolderConfig
from stormgrid.stages.unused_keys import warn_of_unused_keys

DIAGRAM, STUDY, STUDY_PICTURE = "network.svg", "study.csv", "study.png"


def train_pipeline(
    pipeline: str, out: str | None, with_study: bool, workers: int | None, scheduler: str | None
) -> dict[str, Any]:
    """Train and save the model, and return the record that `stormgrid train` prints."""
    executor_config = ExecutorConfig(None, workers, scheduler)
    progress = Progress(visible=True)
    with fresh_start(progress) as warnings:
        settings = read_pipeline(pipeline, schema_for(SOURCE_STAGES))
        config = settings.section(TrainConfig)
        is_given = (
            settings.section(SavedModelConfig).model or settings.section(FinishedMapConfig).map
        )
        if config.labels is None and (with_study or is_given):
            raise InputError(
                "Training needs `labels` under [land_use], in place of `model` or `map`."
            )
        folder = OutputFolder(out or settings.section(FolderConfig).path)
        folder.check([MODEL, ACCURACY, DIAGRAM, *([STUDY, STUDY_PICTURE] if with_study else [])])
        stage_types = (*SOURCE_STAGES, HierarchyStage, ImperviousnessStage)
        has_loads = config.labels is not None and settings.has_section(DirectConfig)
        if has_loads and settings.section(DirectConfig).by_layer:
            stage_types = (*LOAD_STAGES, DirectLevelsStage)
            settings = read_pipeline(pipeline, schema_for(stage_types))
        plan = Plan(settings, stage_types, folder, executor_config, progress).make()
        warn_of_unused_keys(plan)
        # Without labels, planning has found the clusters.
        model, study = _learn(plan, with_study) if plan.get(Training) else (plan[Model], None)
        merged = by_row(model.accuracy["matrix"], model.legend.labels, _rows_of_labels(model, plan))
        with locked(folder.place):
            _write(folder, model, merged, study)
    record = {"output": str(folder.path), "samples": model.n_samples, "warnings": warnings}
    record |= merged | model.accuracy
    if study is not None:
        record["study"] = study.replace({float("nan"): None}).to_dict("records")
    windows = model.context and model.context.windows
    return record | {"inputs": model.explain(), "context_windows": windows}


def _learn(plan: Plan, with_study: bool) -> tuple[Model, pd.DataFrame | None]:
    """Learn the model, and run any study, from the scenes themselves, since there is no cube."""
    training, labelled = plan[Training], plan[Training].labelled
    check_labels_are_seen(training, plan[Imagery])
    with plan.executor_config.for_chunks(len(labelled.windows)).open() as executor:
        pixels = ScenePixels(plan[Imagery], Workers(executor, plan.progress))
        model = assemble_model(training, plan.stages, pixels)
        if not with_study:
            return model, None
        available, map_chunks = training.available(pixels.contents), pixels.chunk_mapper(labelled)
        return model, run_study(labelled, available, training.options, map_chunks)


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
        folder.write_csv(STUDY, study)
        with folder.writing(STUDY_PICTURE) as path:
            _save_study_picture(path, study, model.note)


def _rows_of_labels(model: Model, plan: Plan) -> list[Row | None]:
    """Each label's row as a run would join it, except that one without a row is no mistake."""
    labels, table = model.legend.labels, plan.get(Coefficients)
    if table is None:
        as_themselves = {
            label: StoredRow(label, "") if isinstance(label, str) else StoredRow("", str(label))
            for label in labels
        }
        return remembered_rows(as_themselves | model.rows, labels)
    config, source = plan.section(ClassesConfig), plan.get(SourceClasses)
    names, clues = (source.names, source.clues) if source else (None, NO_CLUES)
    join = Join.of(model.legend, table, config.classes, names, clues=clues, stated=config.legend)
    return [
        table_row(table, match[0]) if (match := join.match(label)) else None for label in labels
    ]


def _save_study_picture(path: Path, trials: pd.DataFrame, note: str | None) -> None:
    from matplotlib.figure import Figure  # slow to import, and only a study needs it

    experiments = list(trials.groupby("experiment", sort=False))
    figure = Figure(figsize=(7, 1.5 + 0.26 * len(trials)), layout="constrained")
    panels = figure.subplots(
        len(experiments), sharex=True, height_ratios=[len(rows) for _, rows in experiments]
    )
    for axes, (name, rows) in zip(panels, experiments, strict=True):
        axes.plot(100 * rows["overall_accuracy"], range(len(rows)), "o", color="#0072B2")
        axes.set_yticks(range(len(rows)), rows["setting"], parse_math=False)
        axes.set_ylim(len(rows) - 0.5, -0.5)
        axes.set_title(name, loc="left", size=10, weight="bold")
        axes.grid(color="#e4e4e4")
    figure.supxlabel(
        "Held-out accuracy per pixel, %" + (f" ({note})" if note else ""), size=10, parse_math=False
    )
    figure.savefig(path, dpi=110)
