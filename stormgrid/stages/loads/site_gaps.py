"""Say what rainfall a run used, and name the input that leaves mapped land out of the totals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.errors import warn
from stormgrid.grid.coordinates import pixel_size_m
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.model import LoadModel, site_key
from stormgrid.report.numbers import figure
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Lines, Stage
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Chunk, Step

MEAN_RAINFALL = "mean_rainfall_mm"
_NOTABLE_SHARE = 0.005
_RAIN, _CLASSIFIED = "site.rain_sum", "site.classified"
_FIXES = {
    "soil_group": 'To count it, name a group for it under [loads]: `missing_soil_group = "D"`.',
    "rainfall_mm": "To count it, give a layer that covers it, or one number.",
    "impervious": "To count it, give a layer that covers it, or remove `impervious`.",
}


@dataclass(frozen=True)
class CountGaps(Step):
    layers: tuple[str, ...]
    nodata_index: int

    def summarise(self, chunk: Chunk) -> ChunkResult:
        classified = (chunk.arrays[CLASSES] < self.nodata_index) & chunk.stats.zones.hold_centres()
        lost = classified & np.isnan(chunk.arrays["runoff"])
        counts = {_CLASSIFIED: np.array(np.count_nonzero(classified))}
        for name in self.layers:
            values = chunk.arrays[site_key(name)]
            counts[_gaps_key(name)] = np.array(np.count_nonzero(np.isnan(values[lost])))
            if name == "rainfall_mm":
                used = values[classified & ~lost]
                counts[_RAIN] = np.array([used.sum(dtype=float), used.size])
        return counts


def _gaps_key(name: str) -> str:
    return f"site.gaps.{name}"


@dataclass(frozen=True)
class SiteGapsStage(Stage):
    needs = (LoadModel, Mosaic)

    model: LoadModel

    @classmethod
    def plan(cls, plan: Plan) -> Self:
        return cls(plan[LoadModel])

    @property
    def _layers(self) -> dict[str, Any]:
        inputs = self.model.inputs.items()
        return {name: given for name, given in inputs if not isinstance(given.source, float)}

    def describe(self, plan: Plan) -> dict[str, Any]:
        return {MEAN_RAINFALL: _rounded(self.model.mean_rainfall_mm)}

    def steps(self, plan: Plan) -> list[Step]:
        step = CountGaps(tuple(self._layers), len(self.model.crosswalk.legend))
        return [step] if self._layers else []

    def run(self, run: Run) -> None:
        mosaic = run.plan[Mosaic]
        total_mm, n_pixels = mosaic.total(_RAIN, (2,))
        if n_pixels:
            run.record[MEAN_RAINFALL] = _rounded(total_mm / n_pixels)
        for name, given in self._layers.items():
            n_gaps, n_classified = mosaic.total(_gaps_key(name)), mosaic.total(_CLASSIFIED)
            if n_gaps > _NOTABLE_SHARE * n_classified:
                hectares = n_gaps * pixel_size_m(self.model.grid) ** 2 / 10_000
                warn(
                    f"The {given.quantity.role} layer {given.source.name} has no value on "
                    f"{hectares:,.1f} ha, {n_gaps / n_classified:.1%} of the land whose use is "
                    f"known, so the totals leave that land out. {_FIXES[name]}"
                )

    def preview(self, record: Mapping[str, Any]) -> Lines:
        yield f"Mean rainfall used: {figure(record[MEAN_RAINFALL])} mm"

    def summary(self, run: Run) -> Lines:
        return self.preview(run.record)


def _rounded(depth_mm: float) -> float:
    return float(f"{depth_mm:.6g}")
