"""[[land_use.steps]]: a hierarchy of classifiers (Abellera and Stenstrom 2005)."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from odc.geo.geobox import GeoBox
from pydantic import Field, StrictBool, model_validator

from stormgrid.config.section import Section
from stormgrid.config.types import Integer, Names, TableRowRef
from stormgrid.errors import InputError, listing, suggestion, warn
from stormgrid.grid.windows import Arrays
from stormgrid.io.names import normalise_name
from stormgrid.landuse.classify import Classifier, check_fit
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import DEFAULT_INPUTS
from stormgrid.landuse.labels import RasterLabels
from stormgrid.landuse.legend import CLASSES, Label, Legend
from stormgrid.landuse.model import ChainedModel, Model
from stormgrid.landuse.training.options import TrainingOptions
from stormgrid.landuse.training.training_set import wanted_features
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.report.numbers import percent, spaced
from stormgrid.report.page import Page, Slot
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Cost, Stage
from stormgrid.stages.imagery.imagery import Imagery
from stormgrid.stages.land_use.classify import CLASSIFIER_HALO_USES, ClassifyStage, classifier_halo
from stormgrid.stages.land_use.learning import Training, TrainingPixels
from stormgrid.stages.land_use.sources import KeepProbabilities, LabelsConfig
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.schema import PipelineFile
from stormgrid.stages.steps import Block, Step


def before_step(number: int) -> str:
    """The name of the array of classes that a step, counted from 0, was given."""
    return f"classes_before_step.{number}"


class LaterClassifierConfig(Section):
    name: str | None = None
    """What the summary and the report call the step."""
    classes: tuple[TableRowRef, ...] = Field(min_length=1)
    """The labels, or rows of the table, that it chooses between. It learns from their labels
    alone."""
    within: tuple[TableRowRef, ...] = ()
    """It looks only at pixels that have one of these classes so far. By default they are its own
    `classes`."""
    inputs: Names = DEFAULT_INPUTS
    """What it reads. A step reads no ancillary layer."""
    method: str = TrainingOptions.method
    """Its classifier, as under `[land_use]`."""
    clusters: Integer = TrainingOptions.clusters
    """About how many clusters it looks for, if its method clusters."""
    context: StrictBool = False
    """Whether it uses each pixel's surroundings."""

    @property
    def options(self) -> TrainingOptions:
        return TrainingOptions(
            inputs=self.inputs, method=self.method, clusters=self.clusters, context=self.context
        )

    @model_validator(mode="after")
    def _has_sound_options(self) -> Self:
        _ = self.options
        return self


class HierarchyConfig(Section):
    in_table = "land_use"

    steps: tuple[LaterClassifierConfig, ...] = Field((), max_length=20)
    """Later classifiers, each of which decides again between a few classes. There may be 20."""


@dataclass(frozen=True)
class Reclassify(Step):
    """Decides again between a few classes. A pixel that lacks its inputs keeps its class."""

    number: int
    classifier: Classifier
    within: tuple[int, ...]  # positions in the map's legend
    positions: tuple[int, ...]  # of the classifier's classes in that legend

    @property
    def halo(self) -> int:
        return self.classifier.halo

    def __call__(self, block: Block) -> Arrays:
        before = block.inner(CLASSES)
        bands = block.bands(self.classifier.features.bands)
        own = self.classifier(block.padded, block.window, bands).classes
        decided = np.isin(before, self.within) & (own < len(self.positions))
        classes = before.copy()
        classes[decided] = np.array(self.positions)[own[decided]]
        # The first classifier's confidence was for another class.
        confidence = np.where(classes == before, block.inner("confidence"), np.float32(np.nan))
        return {CLASSES: classes, before_step(self.number): before, "confidence": confidence}


def chained_steps(model: Model, available: Features, legend: Legend) -> list[Reclassify]:
    position = {label: at for at, label in enumerate(legend.labels)}
    return [
        Reclassify(
            number,
            Classifier.compile(step.model, available),
            tuple(position[label] for label in step.within if label in position),
            tuple(position[label] for label in step.model.legend.labels),
        )
        for number, step in enumerate(model.steps)
    ]


def refuse_probabilities(setting: str) -> None:
    raise InputError(
        f"A hierarchy of `steps` gives classes and no probabilities, so it cannot go with "
        f"{setting}. Remove one."
    )


@dataclass(frozen=True)
class LaterClassifier:
    name: str
    classes: tuple[Label, ...]
    within: tuple[Label, ...]
    options: TrainingOptions

    @classmethod
    def of(cls, number: int, config: LaterClassifierConfig, training: Training, plan: Plan) -> Self:
        name, legend = config.name or f"step {number}", training.labelled.legend
        options = replace(config.options, samples=training.options.samples)
        try:
            classes = _labels_named(config.classes, legend, plan.get(Crosswalk))
            within = _labels_named(config.within, legend, plan.get(Crosswalk)) or classes
            if len(classes) < 2:
                raise InputError(f"`classes` holds only {listing(classes)}. Give two or more.")
            options.check_for(Legend(classes))
            available = training.available(plan[Imagery].contents)
            wanted_features(replace(available, layers={}), options)
        except InputError as error:
            raise InputError(f"In the step {name!r}: {error}") from None
        return cls(name, classes, within, options)

    def learn(self, training: Training, pixels: TrainingPixels, number: int) -> Model:
        """Train this classifier on the labels of its own classes alone."""
        labelled, labels = training.labelled, training.labelled.labels
        if isinstance(labels, RasterLabels):  # shapes leave out what a legend lacks
            labels = labels.without(set(labelled.counts) - set(self.classes))
        counts = Counter({label: labelled.counts[label] for label in self.classes})
        own = Training(self.options, replace(labelled, labels=labels, counts=counts), {})
        return own.learn(pixels, f"step_{number}.json")


def _labels_named(
    names: Sequence[Any], legend: Legend, crosswalk: Crosswalk | None
) -> tuple[Label, ...]:
    """The labels that these names mean. A name is a label, or a table row for all its labels."""
    found: set[Label] = set()
    for name in names:
        own = {label for label in legend.labels if normalise_name(label) == normalise_name(name)}
        if crosswalk and not own:
            own = {crosswalk.legend.labels[at] for at in crosswalk.classes_named(name)}
        if not own.intersection(legend.labels):
            known = [*map(str, legend.labels), *(crosswalk.row_names if crosswalk else ())]
            raise InputError(f"The labels have no class {name!r}. {suggestion(str(name), known)}")
        found |= own
    return tuple(label for label in legend.labels if label in found)


@dataclass(frozen=True)
class HierarchyStage(Stage):
    sections = (HierarchyConfig,)
    needs = (Domain,)
    uses = (
        Training,
        Imagery,
        ClassifyStage,
        Crosswalk,
        LabelsConfig,
        KeepProbabilities,
        *CLASSIFIER_HALO_USES,
    )
    timing = "train"
    serves = "training from `labels`; a saved `model` brings its own steps"

    config: HierarchyConfig | None = field(compare=False)  # None for a saved model's steps
    planned: tuple[LaterClassifier, ...] = field(compare=False)  # `update` compares the model
    training: Training | None = field(default=None, compare=False)

    @classmethod
    def halo(cls, plan: Plan, grid: GeoBox) -> int:
        model = plan.get(Model)
        n_steps = len(model.steps if model else plan.section(HierarchyConfig).steps)
        return n_steps * classifier_halo(plan, grid)

    @classmethod
    def changes_loads(cls, pipeline: PipelineFile) -> str | None:
        return "the `steps`" if pipeline.section(HierarchyConfig).steps else None

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        config, training = plan.section(HierarchyConfig), plan.get(Training)
        has_labels = plan.section(LabelsConfig).labels is not None
        if training and has_labels and config.steps:
            numbered = enumerate(config.steps, start=1)
            planned = tuple(LaterClassifier.of(*each, training, plan) for each in numbered)
            stage = cls(config, planned, training)
        elif (model := plan.get(Model)) and model.steps:
            for step in model.steps:
                check_fit(step.model, plan[ClassifyStage].available(plan))
            if has_labels and _outline(config.steps) != [step.settings for step in model.steps]:
                warn(
                    "`update` keeps the folder's model, so the change to `steps` is not used. "
                    "To train again, use `stormgrid run`."
                )
            stage = cls(config if has_labels else None, ())
        else:
            return None
        for wish in plan.wishes(KeepProbabilities):
            refuse_probabilities(wish.setting)
        return stage

    def cost(self, plan: Plan) -> Cost:
        n_steps = len(self.planned) or len(plan[Model].steps)
        n_windows = len(self.training.labelled.windows) if self.training else 0
        return Cost(
            tasks=n_windows * sum(2 if step.options.context else 1 for step in self.planned),
            held_bytes=(2 * n_steps + 6) * plan[Domain].pixels_per_task,
        )

    def add_to(self, model: Model, pixels: TrainingPixels) -> Model:
        if not (self.training and self.config):
            return model
        numbered = enumerate(zip(self.planned, _outline(self.config.steps), strict=True), start=1)
        chained = (
            ChainedModel(each.name, each.within, each.learn(self.training, pixels, number), keys)
            for number, (each, keys) in numbered
        )
        return replace(model, steps=tuple(chained))

    def bands(self, plan: Plan) -> tuple[str, ...]:
        available = plan[ClassifyStage].available(plan)
        models = (step.model for step in plan[Model].steps)
        return tuple(band for model in models for band in check_fit(model, available).bands)

    def steps(self, plan: Plan) -> list[Step]:
        available = plan[ClassifyStage].available(plan)
        return [*chained_steps(plan[Model], available, plan[Crosswalk].legend)]

    def finish(self, run: Run) -> None:
        run.record["steps"] = [
            {
                "step": step.name,
                "method": step.model.method,
                "inputs": list(map(str, step.model.inputs)),
                "classes": list(step.model.legend.labels),
                "within": list(step.within),
                "overall_accuracy": step.model.accuracy["overall_accuracy"],
            }
            for step in run.plan[Model].steps
        ]

    def report(self, run: Run, page: Page) -> None:
        steps = run.record["steps"]
        lists = {"Inputs": "inputs", "Looks again at": "within", "Chooses between": "classes"}
        columns = {
            "Step": [step["step"] for step in steps],
            "Method": [spaced(step["method"]) for step in steps],
            **{title: [", ".join(map(str, s[key])) for s in steps] for title, key in lists.items()},
            "Held-out accuracy among those": [percent(s["overall_accuracy"], 1) for s in steps],
        }
        text = (
            "Each step decides again between a few classes, from its own inputs. The held-out "
            "accuracy above and the intervals are those of the first classifier."
        )
        page.add_section("Later classifiers", text, columns, slot=Slot.CHECKS, anchor="steps")


def _outline(steps: Sequence[LaterClassifierConfig]) -> list[dict[str, Any]]:
    return [step.model_dump(mode="json") for step in steps]
