"""Train a model for each year, on the labelled pixels that did not change."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import pystac

from stormgrid.engine.cache_keys import cache_key
from stormgrid.engine.progress import Progress
from stormgrid.engine.result_cache import cached, is_cached
from stormgrid.errors import listing, recording_warnings, warn
from stormgrid.landuse.classify import map_attributes
from stormgrid.landuse.model import Model, model_from_dict
from stormgrid.landuse.training.training_set import wanted_features
from stormgrid.series.training import LabelSample
from stormgrid.stages.base import Cost, Plan, Run, Stage
from stormgrid.stages.history.scenes import YearlyImagery, YearlyScenesStage
from stormgrid.stages.history.years import Years
from stormgrid.stages.land_use.classify import warn_of_training_sites
from stormgrid.stages.land_use.train import TrainConfig, Training, TrainStage

_SAMPLE = "models/sample.json"


@dataclass(frozen=True)
class YearlyModels:
    """Of the years with a clear view of the labels."""

    by_year: dict[int, Model]


@dataclass(frozen=True)
class YearlyTrainStage(Stage):
    timing, serves = "train", YearlyScenesStage.serves

    config: TrainConfig
    training: Training  # with the imagery of the labels' year

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        if (imagery := plan.get(YearlyImagery)) is None:
            return None
        training = Training.of(plan, imagery.by_year[imagery.label_year])
        for own in imagery.by_year.values():  # a year may lack a band that `inputs` names
            wanted_features(replace(training, imagery=own).available, training.config.options)
        plan.provide(training.source_classes())
        return cls(training.config, training)

    @property
    def items(self) -> list[pystac.Item]:
        return self.training.tiles

    def cost(self, plan: Plan) -> Cost:
        one, n_years = TrainStage(self.config, self.training).cost(plan), len(plan[Years].totalled)
        return one._replace(tasks=n_years * one.tasks, bytes_to_read=n_years * one.bytes_to_read)

    def check_pixels(self, plan: Plan) -> None:
        if not is_cached(plan.folder, _SAMPLE, cache_key(self.training)):
            self.training.check_pixels()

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
        plan.provide(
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
        imagery, options = run.plan[YearlyImagery], self.config.options
        workers = replace(run.session.workers, progress=Progress(visible=False))
        trainings = {y: replace(self.training, imagery=own) for y, own in imagery.by_year.items()}
        of_labels = trainings[imagery.label_year]
        labelled, shared_key = of_labels.labelled, cache_key(of_labels)

        def draw() -> list[Any]:
            chunks = of_labels.chunk_mapper(workers, imagery.cubes[imagery.label_year])
            drawn = LabelSample.draw(labelled, of_labels.available, options.samples, chunks)
            return drawn.to_lists()

        @cache
        def sample() -> LabelSample:
            lists = cached(run.folder, _SAMPLE, shared_key, draw)
            return LabelSample.from_lists(labelled, lists)

        for year, training in trainings.items():

            def learn(year: int = year, training: Training = training) -> dict[str, Any] | None:
                chunks, labels = training.chunk_mapper(workers, imagery.cubes[year]), sample()
                with recording_warnings(quietly=True) as doubts:
                    learned = labels.learn(training.available, options, chunks)
                # Other years would repeat them, each with slightly other counts.
                for doubt in doubts if year == imagery.label_year else ():
                    warn(doubt)
                return learned and {"model": learned[0].to_dict(), "unchanged_share": learned[1]}

            key = cache_key(shared_key, training.imagery)
            yield cached(run.folder, f"models/{year}.json", key, learn)
