"""[priorities] existing: the land that is treated already, which no plan may treat again."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from stormgrid.config.section import Section
from stormgrid.config.types import LayerFile
from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.errors import InputError, listing, warn
from stormgrid.io.layers.layer import Layer
from stormgrid.loads.model import LoadModel
from stormgrid.loads.sums import M2_PER_HA, sum_mapped
from stormgrid.loads.totals import Totals
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost, Stage
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import CLASSES, Chunk, Step
from stormgrid.stages.treatment.scenario_keys import AppliedScenarioConfig
from stormgrid.stages.treatment.scenarios import ScenariosStage
from stormgrid.treatment.scenarios import TREATED, Selection, paved_part, read_polygons
from stormgrid.zonal.sums import ALL_ZONES, ZonalSums

_SUMS = "already_treated"


class ExistingConfig(Section):
    in_table = "priorities"

    existing: LayerFile | None = None
    """Polygons of the areas that drain to your facilities. The plan leaves that land out."""


@dataclass(frozen=True)
class AlreadyTreated:
    """The land that drains to an existing facility, or that the applied scenario treats."""

    by_source: pd.Series  # shares of impervious surface, by the zone's position and the land use
    area_ha: float  # of mapped ground in the watersheds, with overlaps counted once
    impervious_ha: float
    impervious_share: float  # of all the watersheds' impervious surface

    def shares(self, sources: pd.DataFrame) -> np.ndarray:
        """The treated share of the impervious surface, for rows of `Totals.sources` by index."""
        return np.asarray(self.by_source.loc[_source_keys(sources)], float)


def _source_keys(sources: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([sources.index, sources.land_use.astype(str)])


@dataclass(frozen=True)
class SumTreatedLand(Step):
    drainage_areas: Selection | None
    nodata_index: int

    def summarise(self, chunk: Chunk) -> ChunkResult:
        arrays, shares = chunk.arrays, chunk.arrays.get(TREATED)
        if self.drainage_areas and self.drainage_areas.reaches(chunk.window):
            drained = self.drainage_areas.fractions(chunk.window, arrays[CLASSES])
            shares = drained if shares is None else shares + (1 - shares) * drained
        if shares is None:
            return {}
        paved = paved_part(shares, arrays["impervious"])
        layers = {"runoff": arrays["runoff"], "ground": shares, "paved": paved}
        sums = sum_mapped(chunk.stats, arrays[CLASSES], self.nodata_index, layers)
        is_treated = (sums.of_class != self.nodata_index) & (sums.layers["ground"] > 0)
        return sums.at(is_treated).to_result(_SUMS)


@dataclass(frozen=True)
class ExistingStage(Stage):
    sections = (ExistingConfig,)
    needs = (Domain, LoadModel, Mosaic, Totals)
    uses = (AppliedScenarioConfig, ScenariosStage)
    provides = (AlreadyTreated,)

    config: ExistingConfig
    drainage_areas: Selection | None

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        if not plan.has_section(ExistingConfig):
            return None
        config = plan.section(ExistingConfig)
        if config.existing is None:
            applied = plan.section(AppliedScenarioConfig).scenario
            treats = applied is not None and plan[ScenariosStage].scenarios[applied].practices
            return cls(config, None) if treats else None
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
        return Cost(scratch_bytes=40 * plan[Domain].pixels_per_task)

    def steps(self, plan: Plan) -> list[Step]:
        return [SumTreatedLand(self.drainage_areas, len(plan[LoadModel].crosswalk.legend))]

    def run(self, run: Run) -> None:
        sums = ZonalSums.merged(run.plan[Mosaic].sums(_SUMS)).or_empty({"ground": (), "paved": ()})
        treated = run.plan.provide(_already_treated(sums, run.plan[Totals]))
        if self.drainage_areas and treated.area_ha == 0:
            warn("The `existing` drainage areas cover no mapped ground in any watershed.")
        run.plan.progress.say(
            f"Treated already, and left out of the plan: {treated.area_ha:,.1f} ha, "
            f"of which {treated.impervious_ha:,.1f} ha is impervious"
        )
        figures = {
            "area_ha": treated.area_ha,
            "impervious_ha": treated.impervious_ha,
            "impervious_share": treated.impervious_share,
        }
        run.record[_SUMS] = {k: None if np.isnan(v) else v for k, v in figures.items()}


def _already_treated(treated: ZonalSums, totals: Totals) -> AlreadyTreated:
    every = totals.sums.entries
    paved_m2 = pd.Series(treated.layers["paved"], [treated.zone, treated.of_class], float)
    entries = pd.MultiIndex.from_arrays([every.zone, every.of_class])
    treated_m2 = paved_m2.reindex(entries, fill_value=0).to_numpy()
    impervious_m2, overall = every.layers["impervious"], every.zone == ALL_ZONES
    return AlreadyTreated(
        by_source=pd.Series(
            _share(treated_m2, impervious_m2)[~overall], _source_keys(totals.sources)
        ),
        area_ha=float(treated.layers["ground"][treated.zone == ALL_ZONES].sum() / M2_PER_HA),
        impervious_ha=float(treated_m2[overall].sum() / M2_PER_HA),
        impervious_share=float(_share(treated_m2[overall].sum(), impervious_m2[overall].sum())),
    )


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """A share that is rounded, so that a source that is wholly treated leaves no sliver."""
    return np.asarray(np.round(part / np.where(whole == 0, 1, whole), 6).clip(0, 1))
