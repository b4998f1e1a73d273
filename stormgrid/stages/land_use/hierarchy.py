"""[[land_use.steps]]: a hierarchy of classifiers (Abellera and Stenstrom 2005)."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
from odc.geo.geobox import GeoBox
from pydantic import Field, StrictBool, model_validator

from stormgrid.config.section import Section
from stormgrid.config.types import Integer, Names, TableRowRef
from stormgrid.engine.cache_keys import cache_key
from stormgrid.engine.checkpoints import Arrays
from stormgrid.engine.result_cache import cached
from stormgrid.errors import InputError, listing, suggestion, warn
from stormgrid.io.names import normalise_name
from stormgrid.landuse.classify import Classifier, check_fit
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import DEFAULT_INPUTS
from stormgrid.landuse.labels import RasterLabels
from stormgrid.landuse.legend import Label, Legend
from stormgrid.landuse.model import ChainedModel, Model, model_from_dict
from stormgrid.landuse.training.fit import train_model
from stormgrid.landuse.training.options import TrainingOptions
from stormgrid.landuse.training.sampling import MapChunks
from stormgrid.landuse.training.training_set import wanted_features
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Cost, Plan, Run, Stage
from stormgrid.stages.imagery.imagery import Imagery, StoredCube
from stormgrid.stages.land_use.classify import ClassifyStage, classifier_reach
from stormgrid.stages.land_use.saved_model import saved_model
from stormgrid.stages.land_use.sources import LabelsConfig
from stormgrid.stages.land_use.train import Training
from stormgrid.stages.loads.layers import PROBABILITY, LayersConfig
from stormgrid.stages.loads.loads import LoadsConfig
from stormgrid.stages.steps import CLASSES, Block, Step


def before_step(number: int) -> str:
    """The name of the array of classes that a step, counted from 0, was given."""
    return f"classes_before_step.{number}"


class LaterClassifierConfig(Section):
    name: str | None = None
    """What the summary and the report call the step."""
    classes: tuple[TableRowRef, ...] = Field(min_length=1)
    """The labels, or rows of the table, that it chooses between. It learns from their labels
    alone."""
    within: tuple[TableRowRef, ...] = ()  # by default, its own classes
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
    steps: tuple[LaterClassifierConfig, ...] = Field((), max_length=20)
    """Later classifiers, each of which decides again between a few classes. There may be 20."""


@dataclass(frozen=True)
class Reclassify(Step):
    """It decides again between a few classes. A pixel that lacks its inputs keeps its class."""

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
        options = replace(config.options, samples=training.config.samples)
        try:
            classes = _labels_named(config.classes, legend, plan.get(Crosswalk))
            within = _labels_named(config.within, legend, plan.get(Crosswalk)) or classes
            if len(classes) < 2:
                raise InputError(f"`classes` holds only {listing(classes)}. Give two or more.")
            options.check_for(Legend(classes))
            wanted_features(replace(training.available, layers={}), options)
        except InputError as error:
            raise InputError(f"In the step {name!r}: {error}") from None
        return cls(name, classes, within, options)

    def learn(self, training: Training, map_chunks: MapChunks) -> dict[str, Any]:
        """From the labels of its own classes alone."""
        labelled, labels = training.labelled, training.labelled.labels
        if isinstance(labels, RasterLabels):  # shapes leave out what a legend lacks
            labels = labels.without(set(labelled.counts) - set(self.classes))
        counts = Counter({label: labelled.counts[label] for label in self.classes})
        own = replace(labelled, labels=labels, counts=counts)
        available = replace(training.available, layers={})
        return train_model(own, available, self.options, map_chunks).to_dict()


def _labels_named(
    names: Sequence[Any], legend: Legend, crosswalk: Crosswalk | None
) -> tuple[Label, ...]:
    """Each name is a label, or a row of the table that stands for all of its labels."""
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
    timing = "train"
    serves = "training from `labels`; a saved `model` brings its own steps"

    config: HierarchyConfig | None = field(compare=False)  # None for a saved model's steps
    planned: tuple[LaterClassifier, ...] = field(
        compare=False
    )  # `update` compares the model instead

    @classmethod
    def reach(cls, plan: Plan, grid: GeoBox) -> int:
        model = saved_model(plan)
        n_steps = len(model.steps if model else plan.section(HierarchyConfig).steps)
        return n_steps * classifier_reach(plan, grid)

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        config, training = plan.section(HierarchyConfig), plan.get(Training)
        has_labels = plan.section(LabelsConfig).labels is not None
        if training and has_labels and config.steps:
            numbered = enumerate(config.steps, start=1)
            stage = cls(
                config, tuple(LaterClassifier.of(*each, training, plan) for each in numbered)
            )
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
        if plan.has_section(LoadsConfig) and plan.section(LoadsConfig).weighting == "probability":
            refuse_probabilities("`weighting`")
        if PROBABILITY in plan.section(LayersConfig).layers:
            refuse_probabilities("the layer `probability`")
        return stage

    def cost(self, plan: Plan) -> Cost:
        n_steps = len(self.planned) or len(plan[Model].steps)
        n_windows = len(plan[Training].labelled.windows) if self.planned else 0
        return Cost(
            tasks=n_windows * sum(2 if step.options.context else 1 for step in self.planned),
            held_bytes=(2 * n_steps + 6) * plan[Domain].pixels_per_task,
        )

    def added_to(self, model: Model, learned: Sequence[dict[str, Any]]) -> Model:
        if not (self.planned and self.config):
            return model
        each = zip(self.planned, learned, _outline(self.config.steps), strict=True)
        steps = (
            ChainedModel(step.name, step.within, model_from_dict(own), settings)
            for step, own, settings in each
        )
        return replace(model, steps=tuple(steps))

    def run(self, run: Run) -> None:
        if not self.planned:
            return
        plan = run.plan
        training = replace(plan[Training], imagery=plan[Imagery])

        def learn(step: LaterClassifier) -> dict[str, Any]:
            return step.learn(
                training, training.chunk_mapper(run.session.workers, plan[StoredCube])
            )

        learned = [
            cached(
                run.folder,
                f"step_{number}.json",
                cache_key(training, step.classes, step.options),
                partial(learn, step),
            )
            for number, step in enumerate(self.planned, start=1)
        ]
        plan.provide(self.added_to(plan[Model], learned))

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


def _outline(steps: Sequence[LaterClassifierConfig]) -> list[dict[str, Any]]:
    return [step.model_dump(mode="json") for step in steps]
