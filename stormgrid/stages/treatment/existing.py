"""[priorities] existing: the land that a plan leaves out, as it is treated or counted already."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stormgrid.config.section import Section
from stormgrid.config.types import LayerFile
from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.errors import InputError, listing, warn
from stormgrid.io.layers.layer import Layer
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.model import LoadModel
from stormgrid.loads.sums import M2_PER_HA
from stormgrid.loads.totals import Totals
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost, Stage
from stormgrid.stages.loads.loads import layer_bytes
from stormgrid.stages.loads.variants import under_scenario
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Chunk, Step
from stormgrid.stages.treatment.ground import sum_ground, sum_sampled
from stormgrid.treatment.ground import Ground
from stormgrid.treatment.left_out import LeftOut, ranks_by_size, sum_left_out
from stormgrid.treatment.scenarios import Scenario, Selection, Treatment, read_polygons
from stormgrid.zonal.sums import ALL_ZONES, ZonalSums
from stormgrid.zonal.zones import ChunkZones

_TREATED, _SHARED, _EXACT = "already_treated", "shared_ground", "by_exact_class"
_FREE, _FREE_SAMPLED = "free_ground", "free_sampled_ground"


class ExistingConfig(Section):
    in_table = "priorities"

    existing: LayerFile | None = None
    """Polygons of the areas that drain to your facilities. The plan leaves that land out."""


@dataclass(frozen=True)
class SumLeftOut(Step):
    model: LoadModel
    standing: Scenario  # the applied one, and then the existing facilities
    ranks: np.ndarray  # of the zones, for ground that they share

    def summarise(self, chunk: Chunk) -> ChunkResult:
        own, shared = chunk.stats.zones.split_overlaps(self.ranks)
        result = self._sums(chunk, shared, is_whole=True).to_result(_SHARED) if shared else {}
        if any(each.selection.reaches(chunk.window) for each in self.standing.practices):
            result |= self._sums(chunk, own, is_whole=False).to_result(_TREATED)
        if self.standing.changes:
            result |= self._sums(chunk, chunk.stats.zones, is_whole=True).to_result(_EXACT)
        if self.standing.practices or self.standing.changes:
            chunk = _over(own, chunk)
            pieces = under_scenario(self.standing, self.model, chunk)
            free = ZonalSums.merged(sum_ground(each, self.model, False) for each in pieces)
            sampled = sum_sampled(self.standing, self.model, chunk, False)
            result |= free.to_result(_FREE) | sampled.to_result(_FREE_SAMPLED)
        return result

    def _sums(self, chunk: Chunk, zones: ChunkZones, is_whole: bool) -> ZonalSums:
        nodata_index = len(self.model.crosswalk.legend)
        return ZonalSums.merged(
            sum_left_out(piece.stats, piece.arrays[CLASSES], nodata_index, piece.arrays, is_whole)
            for piece in under_scenario(self.standing, self.model, _over(zones, chunk))
        )


def _over(zones: ChunkZones, chunk: Chunk) -> Chunk:
    is_same = zones is chunk.stats.zones  # and then the cut that its stats have kept is of use
    return chunk if is_same else replace(chunk, stats=replace(chunk.stats, zones=zones))


@dataclass(frozen=True)
class ExistingStage(Stage):
    sections = (ExistingConfig,)
    needs = (Domain, LoadModel, Mosaic, Totals)
    uses = (Scenario,)
    provides = (LeftOut,)

    config: ExistingConfig
    drainage_areas: Selection | None

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        if not plan.has_section(ExistingConfig):
            return None
        config = plan.section(ExistingConfig)
        if config.existing is None:
            return cls(config, None)
        if isinstance(config.existing, dict) and (
            unused := sorted(config.existing.keys() - {"path", "layer"})
        ):
            raise InputError(
                "`existing` takes only `path` and `layer`, since every polygon counts as treated. "
                f"Remove {listing(unused)}."
            )
        layer, grid = Layer.of(config.existing), plan[Domain].grid
        parts = read_polygons(layer.path, layer.layer, grid, "layer of existing drainage areas")
        return cls(config, Selection(parts))

    def cost(self, plan: Plan) -> Cost:
        layers = layer_bytes(plan[LoadModel], plan[Domain].pixels_per_task)
        return Cost(scratch_bytes=3 * layers if self.steps(plan) else 0)

    def steps(self, plan: Plan) -> list[Step]:
        standing, zones = self._standing(plan), plan[Domain].zones
        if zones.are_cells and not (standing.practices or standing.changes):
            return []
        return [SumLeftOut(plan[LoadModel], standing, ranks_by_size(zones))]

    def run(self, run: Run) -> None:
        plan, mosaic = run.plan, run.plan[Mosaic]
        n_loads = len(plan[LoadModel].pollutants)
        left_out = LeftOut.merged(mosaic.take(_SHARED), mosaic.take(_TREATED), n_loads)
        if exact := list(mosaic.take(_EXACT)):
            left_out = left_out._replace(by_exact_class=ZonalSums.merged(exact))
        if free := list(mosaic.take(_FREE)):
            ground = Ground.merged(free, mosaic.take(_FREE_SAMPLED), n_loads)
            left_out = left_out._replace(free=ground)
        plan.provide(left_out)
        if self._standing(plan).practices:
            self._record(run, left_out.treated.at(left_out.treated.zone == ALL_ZONES))

    def _standing(self, plan: Plan) -> Scenario:
        """The applied scenario, with the existing facilities as practices that remove nothing."""
        model = plan[LoadModel]
        standing = plan.get(Scenario) or Scenario("", (), (), model.crosswalk.row_indices)
        if self.drainage_areas is None:
            return standing
        existing = Treatment(self.drainage_areas, 1, np.zeros(len(model.pollutants), np.float32), 0)
        return replace(standing, practices=(*standing.practices, existing))

    def _record(self, run: Run, treated: ZonalSums) -> None:
        area_ha, paved_ha = (treated.layers[n].sum() / M2_PER_HA for n in ("ground", "impervious"))
        if self.drainage_areas and area_ha == 0:
            warn("The `existing` drainage areas cover no mapped ground in any watershed.")
        run.plan.progress.say(
            f"Treated already, and left out of the plan: {area_ha:,.1f} ha, "
            f"of which {paved_ha:,.1f} ha is impervious"
        )
        every = run.plan[Totals].sums.entries
        all_paved_ha = every.layers["impervious"][every.zone == ALL_ZONES].sum() / M2_PER_HA
        share = np.round(paved_ha / (all_paved_ha or 1), 6).clip(0, 1)
        figures = {"area_ha": area_ha, "impervious_ha": paved_ha, "impervious_share": share}
        run.record[_TREATED] = {k: None if np.isnan(v) else float(v) for k, v in figures.items()}
