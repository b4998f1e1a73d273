"""[land_use] imperviousness in a history: an estimator for each year."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np

from stormgrid.engine.cache_keys import cache_key
from stormgrid.engine.result_cache import cached
from stormgrid.errors import InputError, listing, recording_warnings, warn
from stormgrid.grid.windows import Arrays
from stormgrid.landuse.features.spec import CubeContents
from stormgrid.landuse.imperviousness.estimator import (
    ImperviousnessEstimate,
    ImperviousnessEstimator,
)
from stormgrid.landuse.imperviousness.learn import learned_bands
from stormgrid.landuse.imperviousness.vegetation import ASSUMED_ERROR, vegetation_bands
from stormgrid.series.labels import unchanged
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Stage
from stormgrid.stages.history.scenes import YearlyImagery
from stormgrid.stages.history.train import YearlyModels
from stormgrid.stages.land_use.imperviousness import (
    Fitting,
    ImperviousnessConfig,
    warn_of_measured_layer,
)
from stormgrid.stages.land_use.map_origin import MapOrigins
from stormgrid.stages.land_use.sources import PavingIsMeasured
from stormgrid.stages.plan import Plan, Run

_SHARE_BOUNDS = (0.05, 0.3, 0.6)  # labels between two of these change alike with the season


@dataclass(frozen=True)
class YearlyEstimators:
    by_year: dict[int, ImperviousnessEstimator]


@dataclass(frozen=True)
class YearlyImperviousnessStage(Stage):
    sections = (ImperviousnessConfig,)
    needs = (Domain,)
    uses = (YearlyImagery, YearlyModels, PavingIsMeasured, MapOrigins)
    provides = (ImperviousnessEstimate, YearlyEstimators)
    revises = (ImperviousnessEstimate,)
    timing = "train"

    config: ImperviousnessConfig
    fitting: Fitting  # of the labels' year. Every year has the same sample.

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        config, imagery = plan.section(ImperviousnessConfig), plan.get(YearlyImagery)
        if config.wanted_method is None:
            return None
        if imagery is None:
            if not all(each.estimate for each in plan[MapOrigins].by_year.values()):
                warn(
                    "A history does not apply `imperviousness` to finished `maps`, so its totals "
                    "will differ from those of a run with this pipeline."
                )
            return None
        if plan.wishes(PavingIsMeasured):
            warn_of_measured_layer()
            return None
        fitting = Fitting.on_domain(config, imagery.by_year[imagery.label_year], plan[Domain])
        plan.provide(
            ImperviousnessEstimate(config.wanted_method, ASSUMED_ERROR)
        )  # `run` gives it its own error
        return cls(config, fitting)

    def run(self, run: Run) -> None:
        plan, imagery = run.plan, run.plan[YearlyImagery]
        shared_key = cache_key(self.fitting, imagery.by_year[imagery.label_year])

        @cache
        def of_label_year() -> np.ndarray:
            return _decoded(pick(imagery.label_year)[1], self.fitting.cube)

        def pick(year: int) -> tuple[Fitting, Arrays]:
            own = imagery.by_year[year]
            has_labels = self.fitting.sample.shares is not None
            bands = learned_bands(own.contents) if has_labels else vegetation_bands(own.contents)
            fitting = replace(self.fitting, bands=bands, cube=own.contents)
            return fitting, fitting.pick(imagery.pixels(year, run))

        def learn(year: int) -> dict[str, Any] | None:
            fitting, bands = pick(year)
            if fitting.sample.shares is not None:
                bands = _without_changed(bands, fitting, of_label_year())
            return fitting.fit(bands).to_dict()

        def learn_if_possible(year: int) -> dict[str, Any] | None:
            if year == imagery.label_year:
                return learn(year)
            try:
                with recording_warnings(quietly=True):
                    return learn(year)
            except InputError:  # it has too few clear pixels, or lacks a band
                return None

        def recalled(year: int) -> Any:
            name, key = (
                f"models/{year}.imperviousness.json",
                cache_key(shared_key, imagery.by_year[year]),
            )
            return cached(run.folder, name, key, lambda: learn_if_possible(year))

        years = sorted({*plan[YearlyModels].by_year, imagery.label_year})
        found = plan.progress.track("Imperviousness", map(recalled, years), len(years), "years")
        fitted = dict(zip(years, found, strict=True))
        if lacking := [year for year, each in fitted.items() if each is None]:
            warn(
                f"The scenes of {listing(lacking, most=50)} are too cloudy, or lack a band, to "
                "estimate imperviousness. Their pixels take that of other years in the same class."
            )
        estimators = {y: ImperviousnessEstimator.from_dict(e) for y, e in fitted.items() if e}
        plan.provide(YearlyEstimators(estimators))
        plan.revise(estimators[imagery.label_year].estimate)


def _decoded(bands: Arrays, cube: CubeContents) -> np.ndarray:
    """Decode the bands as (pixel, band), with NaN for a gap."""
    return np.column_stack([cube.encodings[name].decode(each[0]) for name, each in bands.items()])


def _without_changed(bands: Arrays, fitting: Fitting, of_label_year: np.ndarray) -> Arrays:
    """A pixel that was paved later would teach that woods are impervious."""
    assert fitting.sample.shares is not None
    groups = np.digitize(fitting.sample.shares, _SHARE_BOUNDS)
    is_changed = ~unchanged(of_label_year, _decoded(bands, fitting.cube), groups)
    for name, values in bands.items():
        values[:, is_changed] = fitting.cube.encodings[name].fill
    return bands
