"""Run a run's own steps of loads on each year's map, and sum them. No year's loads are kept."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.grid.windows import Arrays
from stormgrid.io.zarr.schema import Total, Variable
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.inputs import Values
from stormgrid.loads.layers import quantity
from stormgrid.loads.model import LoadModel, site_key
from stormgrid.loads.sums import M2_PER_HA
from stormgrid.stages.history.years import (
    IS_INFERRED,
    OWN_CLASSES,
    Years,
    by_year,
    of_year,
    one_year,
    stacked,
)
from stormgrid.stages.loads.loads import ComputeLoads
from stormgrid.stages.loads.totals import SUMS, sum_layers
from stormgrid.stages.steps import Block, Chunk, FusedSteps, Step
from stormgrid.zonal.sums import ZonalSums

CONVERSIONS = "conversions"
ON_COMMON_GROUND = "common"  # a year's sums over the ground that every observed year maps
OVERRULED = "overruled"  # the kg by which a year's own classes differ from those of the chain
INFERRED_SHARE = quantity("inferred from other years", "1", total=Total("inferred_share", "mean"))


@dataclass(frozen=True)
class YearlyLoads(Step):
    """Each year's steps begin with its `ComputeLoads`. The later steps' layers are stored."""

    years: Years
    steps: dict[int, FusedSteps]
    under_first_rain: FusedSteps  # the latest year's steps, with the baseline year's rain
    nodata_index: int

    @property
    def halo(self) -> int:
        return self.under_first_rain.halo

    @cached_property
    def variables(self) -> dict[str, Variable]:
        later = FusedSteps(self.under_first_rain.steps[1:]).variables
        return {name: by_year(each) for name, each in later.items()}

    @property
    def axes(self) -> dict[str, np.ndarray]:
        used = {axis for each in self.variables.values() for axis in each.dimensions}
        return {name: own for name, own in self.under_first_rain.axes.items() if name in used}

    @cached_property
    def layers_of_a_year(self) -> dict[str, Variable]:
        return self.under_first_rain.variables | {IS_INFERRED: INFERRED_SHARE}

    def work(self, block: Block) -> tuple[Arrays, ChunkResult]:
        years, own = self.years, _ChunkOfYears(self, block)
        stored: dict[str, dict[int, np.ndarray]] = {name: {} for name in self.variables}
        result: ChunkResult = {}
        is_mapped = {}
        for year in years.totalled:
            chunk, summary = own.work(year, self.steps[year])
            result |= of_year(year, summary | sum_layers(chunk, self.nodata_index).to_result(SUMS))
            is_mapped[year] = np.isfinite(chunk.arrays["runoff"])
            for name, planes in stored.items():
                planes[year] = chunk.arrays[name]
        is_common = np.all([is_mapped[year] for year in years.observed], axis=0)
        for year in years.observed:
            if not np.array_equal(is_mapped[year], is_common):
                chunk, _ = own.work(year, self.steps[year])
                chunk.arrays["runoff"] = np.where(is_common, chunk.arrays["runoff"], np.nan)
                sums = sum_layers(chunk, self.nodata_index)
                result |= of_year(year, sums.to_result(ON_COMMON_GROUND))
            if OWN_CLASSES in block.arrays:
                result |= of_year(year, self._overruled(own, year, is_common).to_result(OVERRULED))
        before, _ = own.work(years.baseline, self.steps[years.baseline])
        after, _ = own.work(years.latest, self.under_first_rain)
        result |= self._by_pair(before, after, is_common).to_result(CONVERSIONS)
        return {n: stacked(v, years.asked, self.variables[n]) for n, v in stored.items()}, result

    def _overruled(self, own: "_ChunkOfYears", year: int, is_common: np.ndarray) -> ZonalSums:
        """Sum by zone the kg that a year's own classes would add to its load."""
        steps = self.steps[year]
        chained, as_seen = (own.work(year, steps, name)[0] for name in (CLASSES, OWN_CLASSES))
        pairs = self._by_pair(chained, as_seen, is_common)
        before, after = loads_by_pair(pairs, cast(ComputeLoads, steps.steps[0]).model)
        added = {"kg": np.nan_to_num(after - before)}
        return ZonalSums.merged([replace(pairs, of_class=pairs.of_class * 0, layers=added)])

    def _by_pair(self, before: Chunk, after: Chunk, is_common: np.ndarray) -> ZonalSums:
        """Sum two maps' runoff, and any loads, by the pair of classes that a pixel has in them."""
        runoff = np.where(is_common, before.arrays["runoff"], np.nan)
        before = replace(before, arrays=before.arrays | {"runoff": runoff})
        return ZonalSums.merged(map(self._piece_by_pair, before.pieces(), after.pieces()))

    def _piece_by_pair(self, before: Chunk, after: Chunk) -> ZonalSums:
        layers = {"before": before.arrays["runoff"], "after": after.arrays["runoff"]}
        layers["fall"] = np.maximum(layers["before"] - layers["after"], 0)
        is_counted = np.isfinite(layers["fall"])
        if "load" in before.arrays:
            layers |= {"load_before": before.arrays["load"], "load_after": after.arrays["load"]}
        pairs = before.arrays[CLASSES].astype(np.int64) * self.nodata_index + after.arrays[CLASSES]
        present, at = np.unique(np.where(is_counted, pairs, -1), return_inverse=True)
        sums = before.stats.sum(at.reshape(pairs.shape), len(present), layers)
        sums = replace(sums, of_class=present[sums.of_class])
        return sums.at(sums.of_class >= 0)


def loads_by_pair(pairs: ZonalSums, model: LoadModel) -> tuple[np.ndarray, np.ndarray]:
    """The (pollutant, entry) kg before and after, from sums by pairs of classes."""
    if "load_after" in pairs.layers:
        return pairs.layers["load_before"] / M2_PER_HA, pairs.layers["load_after"] / M2_PER_HA
    old, new = np.divmod(pairs.of_class, len(model.crosswalk.legend))
    per_mm = model.load_per_mm / M2_PER_HA
    return pairs.layers["before"] * per_mm[:, old], pairs.layers["after"] * per_mm[:, new]


@dataclass(frozen=True)
class _ChunkOfYears:
    loads: YearlyLoads
    block: Block
    _read: dict[int, Values] = field(default_factory=dict)  # years mostly share their inputs

    def work(
        self, year: int, steps: FusedSteps, classes: str = CLASSES
    ) -> tuple[Chunk, ChunkResult]:
        """Run the steps on a year's planes, with the array of this name as the classes."""
        stacks = self.block.arrays | {CLASSES: self.block.arrays[classes]}
        arrays = one_year(stacks, self.loads.years.asked.index(year))
        inferred = arrays.get(IS_INFERRED, np.zeros_like(arrays[CLASSES])) == 1
        model, years = cast(ComputeLoads, steps.steps[0]).model, self.loads.years
        arrays |= self._inputs(model)
        if model.local_factors:  # samples are of the latest year's land
            latest = self.block.arrays[CLASSES][years.asked.index(years.latest)]
            arrays[site_key("sampled_row")] = model.crosswalk.row_indices[latest]
        block = replace(self.block, arrays=arrays, variables=steps.variables, made_by={})
        made, summary = steps.work(block)
        block = replace(
            block, arrays={IS_INFERRED: inferred}, variables=self.loads.layers_of_a_year
        )
        made.pop(IS_INFERRED, None)
        return block.chunk_after(made), summary

    def _inputs(self, model: LoadModel) -> Arrays:
        for source in model.inputs.values():
            if id(source) not in self._read:
                self._read[id(source)] = source.read(model.grid, self.block.padded)
        read = {site_key(name): self._read[id(source)] for name, source in model.inputs.items()}
        return {name: values for name, values in read.items() if isinstance(values, np.ndarray)}
