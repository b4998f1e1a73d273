"""The share of the area at each load level (Park 2004, Table 7.2), for each layer of levels."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.loads.levels import (
    DIRECT,
    DIRECT_NORMALISED,
    LEVEL_NAMES,
    NO_LEVEL,
    NORMALISED_LEVELS,
)
from stormgrid.loads.model import LoadModel
from stormgrid.loads.sums import M2_PER_HA
from stormgrid.report.page import Page, Slot
from stormgrid.report.thumbnails import MOST_PICTURED, Thumbnails
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Lines, Stage
from stormgrid.stages.loads.direct_levels import DirectLevelsStage
from stormgrid.stages.loads.layers import LayersConfig
from stormgrid.stages.loads.level_page import add_direct_layers, level_accuracy_lines, level_tables
from stormgrid.stages.loads.loads import table_labels
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Chunk, Step
from stormgrid.zonal.sums import ALL_ZONES

LEVEL_SHARES = "level_shares.csv"
_AREAS = "level_areas_m2"
_UNKNOWN, _UNMAPPED = 0, len(NORMALISED_LEVELS) + 1  # the levels lie between


@dataclass(frozen=True)
class SumLevelAreas(Step):
    planes: tuple[tuple[str, int], ...]  # a layer, and a pollutant's position

    def summarise(self, chunk: Chunk) -> ChunkResult:
        is_mapped = ~np.isnan(chunk.arrays["runoff"])
        areas_m2 = np.zeros((len(self.planes), _UNMAPPED + 1))
        for own, (layer, pollutant) in zip(areas_m2, self.planes, strict=True):
            levels = chunk.arrays[layer][pollutant]
            levels = np.where(levels == NO_LEVEL, _UNKNOWN, levels)
            sums = chunk.stats.sum(np.where(is_mapped, levels, _UNMAPPED), _UNMAPPED + 1)
            overall = sums.at(sums.zone == ALL_ZONES)
            np.add.at(own, overall.of_class, overall.area_m2)
        thumbnails, direct = Thumbnails(chunk.stats.grid), {DIRECT, DIRECT_NORMALISED}
        at = thumbnails.picks(chunk.window)
        shown = {n: chunk.arrays[n][:MOST_PICTURED][at] for n in direct & chunk.arrays.keys()}
        return {_AREAS: areas_m2[:, :_UNMAPPED]} | thumbnails.pieces(chunk.window, shown)


def _shares(layer: str, pollutant: str, areas_m2: np.ndarray) -> Iterator[dict[str, Any]]:
    """Each level's share of the mapped area. Ground of unknown load has a line of its own."""
    named = dict(zip(LEVEL_NAMES[layer], areas_m2[1:], strict=False))
    if areas_m2[_UNKNOWN]:
        named["unknown"] = areas_m2[_UNKNOWN]
    for level, area_m2 in named.items():
        yield {
            "layer": layer,
            "pollutant": pollutant,
            "level": level,
            "area_ha": float(area_m2 / M2_PER_HA),
            "share": float(area_m2 / areas_m2.sum()) if areas_m2.any() else None,
        }


@dataclass(frozen=True)
class LevelSharesStage(Stage):
    needs = (LoadModel, Mosaic)
    uses = (LayersConfig, DirectLevelsStage)
    may_write = (LEVEL_SHARES,)

    step: SumLevelAreas

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        pollutants = plan[LoadModel].pollutants
        layers = [name for name in LEVEL_NAMES if name in plan.section(LayersConfig).layers]
        planes = [(layer, at) for layer in layers for at in range(len(pollutants))]
        if direct := plan.get(DirectLevelsStage):
            planes += direct.planes
        return cls(SumLevelAreas(tuple(planes))) if planes else None

    def steps(self, plan: Plan) -> list[Step]:
        return [self.step]

    def finish(self, run: Run) -> None:
        planes, pollutants = self.step.planes, run.plan[LoadModel].pollutants
        areas_m2 = run.plan[Mosaic].total(_AREAS, (len(planes), _UNMAPPED))
        rows = [
            row
            for (layer, at), own in zip(planes, areas_m2, strict=True)
            for row in _shares(layer, pollutants[at], own)
        ]
        run.record["level_shares"] = rows
        run.folder.write_csv(LEVEL_SHARES, pd.DataFrame(rows).assign(**table_labels(run.plan)))

    def report(self, run: Run, page: Page) -> None:
        page.add(Slot.CHECKS, "loads/levels.html", levels=level_tables(run.record))
        add_direct_layers(page.view, page.pictures, run.record, run.plan[LoadModel].pollutants)

    def summary(self, run: Run) -> Lines:
        return level_accuracy_lines(run.record)
