"""The model that a run applies: model.json, accuracy.json, and its section of the report."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from markupsafe import Markup

from stormgrid.accuracy.rows import BY_ROW, by_row, leading
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.run_record import FORMAT_VERSION
from stormgrid.io.zarr.schema import noted
from stormgrid.landuse.model import Model
from stormgrid.landuse.training.options import BAYES_NET
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.loads.shared_rows import joined_rows
from stormgrid.report.diagram import network_svg
from stormgrid.report.numbers import percent, spaced
from stormgrid.report.page import Page, Slot, class_names
from stormgrid.stages.base import Lines, Stage
from stormgrid.stages.imagery.imagery import Imagery, StoredCube
from stormgrid.stages.land_use.classify import as_applied
from stormgrid.stages.land_use.learning import ScenePixels, Training, assemble_model
from stormgrid.stages.land_use.saved_model import MODEL, SavedModelStage
from stormgrid.stages.land_use.sources import ContextConfig
from stormgrid.stages.plan import Plan, Run

ACCURACY = "accuracy.json"


@dataclass(frozen=True)
class ModelStage(Stage):
    """Puts the model together, with every stage's part of it, and says how well it maps."""

    uses = (Imagery, StoredCube, Training, SavedModelStage, ContextConfig)
    awaits = (Crosswalk,)
    revises = (Model,)
    timing, may_write = "train", (MODEL, ACCURACY)

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        return cls() if plan.get(Model) or plan.get(Training) else None

    def run(self, run: Run) -> None:
        plan, saved = run.plan, run.plan.get(SavedModelStage)
        first = plan.get(Model) or plan[Training]
        model = plan.revise(assemble_model(first, plan.stages, ScenePixels.of(run)))
        if not (saved and saved.is_the_folders and saved.model is model):
            write_model(run.folder, model)
        applied = as_applied(model, plan.section(ContextConfig).context)
        accuracy, labels = applied.accuracy, applied.legend.labels
        merged = by_row(accuracy["matrix"], labels, joined_rows(plan[Crosswalk], labels))
        write_accuracy(run.folder, applied, merged, is_trained_here=saved is None)
        run.record.update(merged)
        if normalised := accuracy.get("normalised_levels"):
            run.record["normalised_levels"] = normalised
        run.record.update(
            {key: accuracy.get(key) for key in ("overall_accuracy", "kappa", "levels")}
        )

    def report(self, run: Run, page: Page) -> None:
        model = as_applied(run.plan[Model], run.plan.section(ContextConfig).context)
        crosswalk = run.plan[Crosswalk]
        name_of = dict(zip(crosswalk.legend.labels, class_names(crosswalk), strict=True))
        page.add(
            Slot.CHECKS,
            "land_use/model.html",
            model=model,
            diagram=Markup(network_svg(model)) if model.method == BAYES_NET else None,  # escaped
            class_names=[name_of[label] for label in model.legend.labels],
            by_row=_row_accuracy(run.record),
        )

    def summary(self, run: Run) -> Lines:
        return accuracy_lines(run.record)


def accuracy_lines(record: Mapping[str, Any]) -> Lines:
    """Say how well a map agrees with its held-out labels, if any could be held out."""
    if record.get("overall_accuracy") is None:
        return
    first = leading(record)
    kappa = "" if first["kappa"] is None else f" (kappa {first['kappa']:.2f})"
    text = f"Agreement with held-out labels: {first['overall_accuracy']:.1%}{kappa}"
    if merged := record.get(BY_ROW):
        text += (
            f" over the table's {len(merged['classes'])} rows, which set the loads; "
            f"{record['overall_accuracy']:.1%} over the {sum(map(len, merged['labels']))} labels"
        )
    yield text


def _row_accuracy(record: Mapping[str, Any]) -> dict[str, Any] | None:
    """The accuracy over the table's rows, or None unless several labels share a row."""
    if not (figures := record.get(BY_ROW)):
        return None
    columns = (
        map(spaced, figures["classes"]),
        (", ".join(map(str, labels)) for labels in figures["labels"]),
        map(percent, figures["users_accuracy"]),
        map(percent, figures["producers_accuracy"]),
    )
    return {
        "accuracy": figures["overall_accuracy"],
        "baseline": figures["majority_baseline"],
        "n_labels": sum(map(len, figures["labels"])),
        "rows": list(zip(*columns, strict=True)),
    }


def write_model(folder: OutputFolder, model: Model) -> None:
    folder.write_json(MODEL, model.to_dict(), indent=None)


def write_accuracy(
    folder: OutputFolder, model: Model, merged: dict[str, Any], is_trained_here: bool
) -> None:
    source = (
        "this run's labels" if is_trained_here else "the labels that the saved model learned from"
    )
    about = {"format_version": FORMAT_VERSION, **noted(model.note), "measured_on": source}
    folder.write_json(ACCURACY, {**about, **merged, **model.accuracy})
