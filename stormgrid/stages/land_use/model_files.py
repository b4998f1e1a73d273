"""model.json and accuracy.json."""

from dataclasses import dataclass
from typing import Any, Self

from stormgrid.accuracy.rows import by_row
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.run_record import FORMAT_VERSION
from stormgrid.io.zarr.schema import noted
from stormgrid.landuse.model import Model
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.loads.shared_rows import joined_rows
from stormgrid.stages.base import Plan, Run, Stage
from stormgrid.stages.land_use.classify import ClassifyStage
from stormgrid.stages.land_use.saved_model import MODEL, SavedModelStage

ACCURACY = "accuracy.json"


@dataclass(frozen=True)
class ModelFilesStage(Stage):
    """It comes after every stage that adds to the model."""

    timing, may_write = "train", (MODEL, ACCURACY)

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        return cls() if plan.get(ClassifyStage) else None

    def run(self, run: Run) -> None:
        model, saved = run.plan[Model], run.plan.get(SavedModelStage)
        if not (saved and saved.is_the_folders and saved.model is model):
            write_model(run.folder, model)
        applied = run.plan[ClassifyStage].model(run.plan)
        labels = applied.legend.labels
        merged = by_row(
            applied.accuracy["matrix"], labels, joined_rows(run.plan[Crosswalk], labels)
        )
        write_accuracy(run.folder, applied, merged, is_trained_here=saved is None)
        run.record.update(merged)
        if normalised := applied.accuracy.get("normalised_levels"):
            run.record["normalised_levels"] = normalised
        run.record.update(
            {name: applied.accuracy.get(name) for name in ("overall_accuracy", "kappa", "levels")}
        )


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
