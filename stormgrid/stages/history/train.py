"""Train a model for each year, on the labelled pixels that did not change."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Self

import pystac

from stormgrid.engine.cache_keys import cache_key
from stormgrid.engine.result_cache import cached, is_cached
from stormgrid.errors import listing, recording_warnings, warn
from stormgrid.landuse.classify import map_attributes
from stormgrid.landuse.model import Model, model_from_dict
from stormgrid.landuse.training.training_set import wanted_features
from stormgrid.loads.coefficients import Coefficients
from stormgrid.series.training import LabelSample
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Cost, Stage
from stormgrid.stages.history.scenes import YearlyImagery, YearlyScenesStage
from stormgrid.stages.history.years import Years
from stormgrid.stages.imagery.imagery import Imagery
from stormgrid.stages.land_use.classify import warn_of_training_sites
from stormgrid.stages.land_use.coefficients import ClassesConfig
from stormgrid.stages.land_use.learning import Training
from stormgrid.stages.land_use.sources import SourceClasses
from stormgrid.stages.land_use.train import TrainConfig, TrainStage, check_labels_are_seen
from stormgrid.stages.plan import Plan, Run

_SAMPLE = "models/sample.json"


@dataclass(frozen=True)
class YearlyModels:
    """The model of each year that has a clear view of the labels."""

    by_year: dict[int, Model]


@dataclass(frozen=True)
class YearlyTrainStage(Stage):
    sections = (TrainConfig,)
    needs = (Domain, Years)
    uses = (YearlyImagery, Imagery, Coefficients, ClassesConfig)
    provides = (Training, SourceClasses, YearlyModels)
    revises = (Years,)
    timing, serves = "train", YearlyScenesStage.serves

    config: TrainConfig
    of_one_year: TrainStage

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        imagery = plan.get(YearlyImagery)
        if imagery is None or (stage := TrainStage.plan(plan)) is None:
            return None
        for own in imagery.by_year.values():  # a year may lack a band that `inputs` names
            wanted_features(stage.training.available(own.contents), stage.training.options)
        return cls(stage.config, stage)

    @property
    def items(self) -> list[pystac.Item]:
        return self.of_one_year.items

    def cost(self, plan: Plan) -> Cost:
        one, n_years = self.of_one_year.cost(plan), len(plan[Years].totalled)
        return one._replace(tasks=n_years * one.tasks, bytes_to_read=n_years * one.bytes_to_read)

    def check_pixels(self, plan: Plan) -> None:
        if not is_cached(plan.folder, _SAMPLE, cache_key(plan[Training], plan[Imagery])):
            check_labels_are_seen(plan[Training], plan[Imagery])

    def run(self, run: Run) -> None:
        plan, imagery = run.plan, run.plan[YearlyImagery]
        trained = self._train_each_year(run)
        found = plan.progress.track("Training", trained, len(imagery.by_year), "years")
        learned = {year: own for year, own in zip(imagery.by_year, found, strict=True) if own}
        models = {year: model_from_dict(own["model"]) for year, own in learned.items()}
        if unseen := tuple(year for year in imagery.by_year if year not in models):
            warn(
                f"The scenes of {listing(unseen, most=50)} show too few of the labels to learn "
                "from. Those years are wholly inferred from the others, and count in no trend."
            )
        years = replace(plan[Years], unseen=unseen)
        of_labels = models.get(imagery.label_year) or models[years.latest]
        warn_of_training_sites(of_labels)
        # The chain errs in the same places every year, so the years share one error.
        plan.revise(
            replace(years, attributes=dict.fromkeys(years.asked, map_attributes(of_labels)))
        )
        plan.provide(YearlyModels(models))
        run.record["models"] = [
            {
                "year": year,
                "samples": model.n_samples,
                "unchanged_share": learned[year]["unchanged_share"],
                "classes": list(model.legend.labels),
                "overall_accuracy": model.accuracy.get("overall_accuracy"),
            }
            for year, model in models.items()
        ]

    def _train_each_year(self, run: Run) -> Iterator[dict[str, Any] | None]:
        imagery, training = run.plan[YearlyImagery], run.plan[Training]
        labelled, options = training.labelled, training.options
        of_labels = imagery.pixels(imagery.label_year, run)
        shared_key = cache_key(training, of_labels.imagery)

        def draw() -> list[Any]:
            available, chunks = (
                training.available(of_labels.contents),
                of_labels.chunk_mapper(labelled),
            )
            return LabelSample.draw(labelled, available, options.samples, chunks).to_lists()

        @cache
        def sample() -> LabelSample:
            return LabelSample.from_lists(labelled, cached(run.folder, _SAMPLE, shared_key, draw))

        def learn(year: int) -> dict[str, Any] | None:
            pixels, labels = imagery.pixels(year, run), sample()
            available, chunks = training.available(pixels.contents), pixels.chunk_mapper(labelled)
            with recording_warnings(quietly=True) as doubts:
                learned = labels.learn(available, options, chunks)
            # Other years would repeat them, each with slightly other counts.
            for doubt in doubts if year == imagery.label_year else ():
                warn(doubt)
            return learned and {"model": learned[0].to_dict(), "unchanged_share": learned[1]}

        for year, own in imagery.by_year.items():
            key = cache_key(shared_key, own)
            yield cached(run.folder, f"models/{year}.json", key, partial(learn, year))
