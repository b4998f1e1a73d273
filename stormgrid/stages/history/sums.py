"""The step that sums a chunk's loads, one year at a time. No year's layers are kept."""

from dataclasses import dataclass, field, replace

import numpy as np

from stormgrid.engine.checkpoints import Arrays, ChunkResult
from stormgrid.io.zarr.schema import Total, Variable
from stormgrid.jit import take
from stormgrid.loads.inputs import Values
from stormgrid.loads.layers import quantity, variables_of
from stormgrid.loads.model import LoadModel
from stormgrid.loads.runoff import SiteInputs
from stormgrid.loads.sums import sum_mapped
from stormgrid.stages.history.loads import ADJUSTMENT
from stormgrid.stages.history.years import FALSE_CLEARINGS, IS_INFERRED, Years
from stormgrid.stages.land_use.imperviousness import ESTIMATE
from stormgrid.stages.steps import CLASSES, Chunk, Step
from stormgrid.zonal.sums import ZonalSums

CONVERSIONS = "conversions"
_INFERRED = quantity("inferred from other years", "1", total=Total("inferred_share", "mean"))


def of_year(year: int) -> str:
    """The name of a year's sums."""
    return f"year.{year}"


def on_common_ground(year: int) -> str:
    """The name of those over the ground that every observed year maps, if that is not all."""
    return f"common.{year}"


def totalled_layers(model: LoadModel) -> dict[str, Variable]:
    return variables_of(model.layer_names, model.period, model.pollutants) | {
        IS_INFERRED: _INFERRED
    }


@dataclass(frozen=True)
class _ChunkOfYears:
    chunk: Chunk
    years: tuple[int, ...]
    _read: dict[int, Values] = field(default_factory=dict)  # years mostly share their inputs

    def plane(self, name: str, year: int) -> np.ndarray | None:
        stack = self.chunk.arrays.get(name)
        return None if stack is None else stack[self.years.index(year)]

    def classes(self, year: int) -> np.ndarray:
        return np.asarray(self.plane(CLASSES, year))

    def layers(self, year: int, model: LoadModel, classes: np.ndarray) -> Arrays:
        for source in model.inputs.values():
            if id(source) not in self._read:
                self._read[id(source)] = source.read(model.grid, self.chunk.window)
        site = SiteInputs(**{name: self._read[id(each)] for name, each in model.inputs.items()})
        site = site._replace(runoff_adjustment=self.plane(ADJUSTMENT, year))
        if model.estimate:
            site = site._replace(impervious=self.plane(ESTIMATE, year))
        # A load is its class's runoff times a constant, so it is worked out from the sums.
        layers = model.water_of_rows(take(model.crosswalk.row_indices, classes), site)
        is_inferred = self.plane(IS_INFERRED, year)
        unflagged = np.zeros(layers["runoff"].shape, np.float32)
        return layers | {IS_INFERRED: unflagged if is_inferred is None else is_inferred == 1}


@dataclass(frozen=True)
class SumYears(Step):
    years: Years
    models: dict[int, LoadModel]

    @property
    def _nodata_index(self) -> int:
        return len(self.models[self.years.latest].crosswalk.legend)

    def summarise(self, chunk: Chunk) -> ChunkResult:
        own, mapped = _ChunkOfYears(chunk, self.years.asked), {}
        result: ChunkResult = {}
        for year in self.years.totalled:
            layers = own.layers(year, self.models[year], own.classes(year))
            result |= self._sum(own, own.classes(year), layers).to_result(of_year(year))
            mapped[year] = np.isfinite(layers["runoff"])
        is_common = np.all([mapped[year] for year in self.years.observed], axis=0)
        for year in self.years.observed:
            if not np.array_equal(mapped[year], is_common):
                classes = np.where(is_common, own.classes(year), self._nodata_index)
                sums = self._sum(own, classes, own.layers(year, self.models[year], classes))
                result |= sums.to_result(on_common_ground(year))
        if (cleared := chunk.arrays.get(FALSE_CLEARINGS)) is not None:
            result |= self._by_pair(own, cleared, is_common).to_result(FALSE_CLEARINGS)
        ends = np.array([own.classes(self.years.baseline), own.classes(self.years.latest)])
        return result | self._by_pair(own, ends, is_common).to_result(CONVERSIONS)

    def _sum(self, own: _ChunkOfYears, classes: np.ndarray, layers: Arrays) -> ZonalSums:
        return sum_mapped(own.chunk.stats, classes, self._nodata_index, layers)

    def _by_pair(self, own: _ChunkOfYears, ends: np.ndarray, is_common: np.ndarray) -> ZonalSums:
        """By the classes of the baseline and the latest year, both under the baseline's rain."""
        first, last, n_classes = self.years.baseline, self.years.latest, self._nodata_index
        before, after = self.models[first], self.models[last]
        after = replace(after, inputs=after.inputs | {"rainfall_mm": before.inputs["rainfall_mm"]})
        layers = {
            "before": own.layers(first, before, ends[0])["runoff"],
            "after": own.layers(last, after, ends[1])["runoff"],
        }
        is_counted = is_common & np.isfinite(layers["before"] + layers["after"])
        pairs = np.where(is_counted, ends[0].astype(np.int64) * n_classes + ends[1], -1)
        present, at = np.unique(pairs, return_inverse=True)
        sums = own.chunk.stats.sum(at.reshape(pairs.shape), len(present), layers)
        sums = replace(sums, of_class=present[sums.of_class])
        return sums.at(sums.of_class >= 0)
