"""Classify each year's cube, and join the years of each pixel with the chain."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.grid.encoding import Encoding
from stormgrid.grid.windows import Arrays, Window, crop, pad_within, shape_of
from stormgrid.io.zarr.halo_cache import HaloCache
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.classify import STRIP_VALUES, Classifier
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.imperviousness.estimator import CompiledEstimator
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.series.built import impervious_of_classes
from stormgrid.series.chain import REACH, Chain
from stormgrid.series.kernels import NO_VIEW
from stormgrid.series.spells import steady_imperviousness
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Cost, Stage
from stormgrid.stages.history.config import HistoryConfig
from stormgrid.stages.history.imperviousness import YearlyEstimators
from stormgrid.stages.history.scenes import YearlyImagery
from stormgrid.stages.history.train import YearlyModels
from stormgrid.stages.history.years import IS_INFERRED, OWN_CLASSES, OWN_CONFIDENCE, Years
from stormgrid.stages.land_use.classify import CLASSIFIER_HALO_USES, classifier_halo
from stormgrid.stages.land_use.learning import Training
from stormgrid.stages.land_use.map_origin import ESTIMATE
from stormgrid.stages.land_use.rules import RulesConfig
from stormgrid.stages.plan import Plan
from stormgrid.stages.steps import Block, Step

_MOST_COST_BYTES = 250_000_000  # a chunk whose years and classes need more is done in strips
_FLAGS = {"flag_values": [0, 1], "flag_meanings": "seen inferred"}
_INFERRED = Variable(
    Encoding("uint8", 255),
    {"long_name": "whether the class comes from other years", **_FLAGS},
    "year",
)


@dataclass(frozen=True)
class YearView:
    """What is needed to look at one year."""

    cube: HaloCache
    classifier: Classifier
    classes: tuple[int, ...]  # the positions of its model's classes among those of all years
    estimator: CompiledEstimator | None

    def look(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        """The probability of each of its classes, and any estimate of imperviousness."""
        names = (
            *self.classifier.features.bands,
            *(self.estimator.encodings if self.estimator else ()),
        )
        padded = pad_within(window, self.classifier.halo, self.cube.limits)
        bands = self.cube.read(tuple(dict.fromkeys(names)), padded)
        probabilities = self.classifier(padded, window, bands).layers["probability"]
        estimate = crop(self.estimator(bands), padded, window) if self.estimator else None
        return probabilities, estimate


@dataclass(frozen=True)
class JoinYears(Step):
    """Gives every year's classes. It reads the cubes one at a time, and never holds them all."""

    years: tuple[int, ...]
    views: dict[int, YearView]
    chain: Chain
    positions: np.ndarray  # of the chain's classes in the map's legend, and then of nodata
    gives_confidence: bool = False  # for rules to read

    @property
    def halo(self) -> int:
        return REACH + max(view.classifier.halo for view in self.views.values())

    @property
    def variables(self) -> dict[str, Variable]:
        return {IS_INFERRED: _INFERRED}

    def __call__(self, block: Block) -> Arrays:
        strips = []
        for strip in self._strips(block.window):
            padded = pad_within(strip, REACH, block.padded)
            joined = self._join(padded)
            strips.append({name: crop(own, padded, strip) for name, own in joined.items()})
        return {name: np.concatenate([own[name] for own in strips], axis=1) for name in strips[0]}

    def _strips(self, window: Window) -> Iterator[Window]:
        (rows, columns), (height, width) = window, shape_of(window)
        n_values = self.chain.n_classes * height * width
        n_strips = max(len(self.views) * n_values / _MOST_COST_BYTES, n_values / STRIP_VALUES)
        step = math.ceil(height / math.ceil(n_strips))
        for top in range(rows.start, rows.stop, step):
            yield slice(top, min(top + step, rows.stop)), columns

    def _join(self, window: Window) -> Arrays:
        shape, estimates, likeliest, chances = shape_of(window), {}, {}, {}
        costs = np.empty((len(self.views), self.chain.n_classes, *shape), np.uint8)
        for own, (year, view) in zip(costs, self.views.items(), strict=True):
            probabilities, estimates[year] = view.look(window)
            own[:] = self.chain.costs(probabilities, view.classes)
            if self.gives_confidence:
                chances[self.years.index(year)] = probabilities.max(axis=0)
            best = np.array(view.classes, np.uint16)[np.nan_to_num(probabilities).argmax(axis=0)]
            likeliest[self.years.index(year)] = best
        # A year with no view at all is as the last one before it, or else as the first.
        nearest = (np.searchsorted(list(self.views), self.years, side="right") - 1).clip(0)
        classes = self.chain.decode(costs)[nearest]
        has_no_view = ~np.isin(self.years, list(self.views))[:, None, None]
        is_inferred = ((costs[:, 0] == NO_VIEW)[nearest] | has_no_view).astype(np.uint8)
        is_inferred[classes == self.chain.n_classes] = _INFERRED.encoding.fill
        arrays = {CLASSES: self.positions[classes], IS_INFERRED: is_inferred}
        as_seen = classes.copy()
        for at, best in likeliest.items():
            np.copyto(as_seen[at], best, where=is_inferred[at] == 0)
        arrays[OWN_CLASSES] = self.positions[as_seen]
        if self.gives_confidence:  # where the chain overruled a year, that was for another class
            confidence = arrays[OWN_CONFIDENCE] = np.full(classes.shape, np.nan, np.float32)
            for at, chance in chances.items():
                confidence[at] = chance
            arrays["confidence"] = np.where(classes == as_seen, confidence, np.float32(np.nan))
        if any(view.estimator for view in self.views.values()):
            yearly = np.full(classes.shape, np.nan, np.float32)
            for year, estimate in estimates.items():
                yearly[self.years.index(year)] = np.nan if estimate is None else estimate
            arrays[ESTIMATE] = steady_imperviousness(yearly, classes)
        return arrays


@dataclass(frozen=True)
class JoinYearsStage(Stage):
    needs = (Domain, Years, Crosswalk)
    uses = (
        HistoryConfig,
        RulesConfig,
        Training,
        YearlyImagery,
        YearlyModels,
        YearlyEstimators,
        *CLASSIFIER_HALO_USES,
    )

    @classmethod
    def halo(cls, plan: Plan, grid: GeoBox) -> int:
        return 0 if plan.section(HistoryConfig).maps else REACH + classifier_halo(plan, grid)

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        return cls() if plan.get(YearlyImagery) else None

    def cost(self, plan: Plan) -> Cost:
        n_values = len(plan[Crosswalk].legend) * plan[Domain].pixels_per_task
        of_costs = min(len(plan[Years].totalled) * n_values, _MOST_COST_BYTES)
        return Cost(scratch_bytes=of_costs + 20 * min(n_values, STRIP_VALUES))

    def steps(self, plan: Plan) -> list[Step]:
        imagery, crosswalk = plan[YearlyImagery], plan[Crosswalk]
        models = plan[YearlyModels].by_year
        estimators = found.by_year if (found := plan.get(YearlyEstimators)) else {}
        labels = sorted({label for model in models.values() for label in model.legend.labels})
        views = {}
        for year, model in models.items():
            cube = imagery.by_year[year].contents
            available = Features((), cube, plan[Domain].grid, plan[Training].layers)
            views[year] = YearView(
                cube=imagery.cubes[year].cache,
                classifier=Classifier.compile(model, available, with_probabilities=True),
                classes=tuple(map(labels.index, model.legend.labels)),
                estimator=estimators[year].compile(cube) if year in estimators else None,
            )
        positions = [*map(crosswalk.legend.labels.index, labels), len(crosswalk.legend)]
        chain = Chain.of(list(models), impervious_of_classes(crosswalk)[positions[:-1]])
        years, in_legend = plan[Years], np.array(positions, np.uint16)
        has_rules = plan.section(RulesConfig).has_rules
        return [JoinYears(years.asked, views, chain, in_legend, has_rules)]
