"""[monitoring]: scale the table's runoff and concentrations to the place's own samples.

Samples are set against what the table predicts for their catchments, so those are mapped once
without being stored. The mosaic is then made with the factors that follow.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from stormgrid.config.section import Section
from stormgrid.config.types import PathOrFrame
from stormgrid.engine.cache_keys import cache_key
from stormgrid.engine.checkpoints import ChunkResult, Job
from stormgrid.engine.result_cache import cached
from stormgrid.errors import InputError
from stormgrid.grid.windows import Arrays
from stormgrid.io.zarr.schema import noted
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.model import LoadModel
from stormgrid.monitoring.learn import PartSums, learn_factors, spreads_for
from stormgrid.monitoring.sites import Parts, Sites
from stormgrid.report.page import Page, Slot
from stormgrid.stages.area.domain import AlsoMapped, AreaStage, Domain
from stormgrid.stages.area.mosaic import MosaicChunk, MosaicTask, mosaic_job
from stormgrid.stages.base import Cost, Lines, MainTable, Stage
from stormgrid.stages.loads.loads import layer_bytes
from stormgrid.stages.loads.monitoring_page import monitoring_lines, monitoring_section
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Chunk, FusedSteps, Step
from stormgrid.zonal.sums import ALL_ZONES, ZonalStats, ZonalSums
from stormgrid.zonal.zones import Watersheds, read_watersheds

MONITORING = "monitoring.csv"
_SUMS = "monitored"
# Shares of the rain that runs off are told apart in steps of 1 %, down to a thousandth.
_SHARE_STEP, _N_SHARES = 0.01, 700


class MonitoringConfig(Section):
    in_table = "monitoring"
    about_table = "Your own storm samples, which scale the coefficient table to your place."

    samples: PathOrFrame
    """A table of storm samples, or a download of the Water Quality Portal."""
    catchments: PathOrFrame | None = None
    """Polygons of what drains to each sampled site. They may nest, and may lie outside the
    watersheds. Without them, a site is the outlet of the watershed that bears its name."""
    name_column: str | None = None
    """The column that names the catchments."""
    layer: str | None = None
    """The layer of `catchments`, where the file has several."""
    downstream_column: str | None = None
    """The column of `catchments` that names the polygon into which each drains. A site's catchment
    is then its own polygon and all those above it."""

    def read_sites(self, watersheds: Watersheds | None, table: Coefficients) -> Sites:
        if self.catchments is not None:
            watersheds = read_watersheds(
                self.catchments, self.name_column, self.layer, self.downstream_column
            )
        else:
            keys = "name_column", "layer", "downstream_column"
            self.warn_unused("[monitoring] has no `catchments`", *keys)
        if watersheds is None:
            raise InputError(
                "Samples need the outline of what drains to each site. "
                "Give `catchments` under [monitoring], or `watersheds` under [area]."
            )
        return Sites.read(self.samples, watersheds, table)


@dataclass(frozen=True)
class CatchmentsStage(Stage):
    """Reads the catchments before the area is fixed, as one may lie outside the watersheds."""

    uses = (MonitoringConfig, Coefficients)
    provides = (Sites, AlsoMapped)

    @classmethod
    def plan(cls, plan: Plan) -> None:
        if plan.has_section(MonitoringConfig) and (table := plan.get(Coefficients)):
            config = plan.section(MonitoringConfig)
            if config.catchments is not None:
                sites = plan.provide(config.read_sites(None, table))
                plan.provide(AlsoMapped(sites.catchments.outlines))


def sum_parts(stats: ZonalStats, classes: np.ndarray, n_classes: int, layers: Arrays) -> ZonalSums:
    """Sum mapped ground by class and by the share of its rain that it sheds.

    A factor on the runoff stops where a pixel sheds all its rain, which a class's sum would hide.
    """
    wanted = {name: layers[name] for name in ("runoff", "retained", "load")}
    runoff, rain = layers["runoff"], layers["runoff"] + layers["retained"]
    room = np.divide(rain, runoff, out=np.ones_like(rain), where=runoff > 0)
    steps = np.where(runoff > 0, np.log(np.fmax(room, 1)) / _SHARE_STEP, _N_SHARES)
    groups = classes.astype(int) * _N_SHARES + np.minimum(steps, _N_SHARES - 1).astype(int)
    groups[np.isnan(runoff) | (classes >= n_classes)] = -1
    present, at = np.unique(groups, return_inverse=True)
    sums = stats.sum(at.reshape(groups.shape), len(present), wanted)
    sums = replace(sums, of_class=present[sums.of_class])
    return sums.at((sums.zone != ALL_ZONES) & (sums.of_class >= 0))


def part_sums(chunks: Iterable[ZonalSums | None], model: LoadModel) -> PartSums:
    """Add up what `sum_parts` gave for each chunk."""
    n_pollutants = len(model.pollutants)
    shapes: dict[str, tuple[int, ...]] = {"runoff": (), "retained": (), "load": (n_pollutants,)}
    sums = ZonalSums.merged(chunks).or_empty(shapes)
    runoff, retained, loads = (sums.layers[name] for name in shapes)
    classes = sums.of_class // _N_SHARES
    return PartSums(sums.zone, classes, sums.area_m2, runoff + retained, runoff, loads)


@dataclass(frozen=True)
class AsSampled:
    """In a plan, this asks stages for the steps that give the loads when samples were taken."""


@dataclass(frozen=True)
class SumParts(Step):
    n_classes: int

    def summarise(self, chunk: Chunk) -> ChunkResult:
        return ZonalSums.merged(
            sum_parts(piece.stats, piece.arrays[CLASSES], self.n_classes, piece.arrays)
            for piece in chunk.pieces()
        ).to_result(_SUMS)


@dataclass(frozen=True)
class OnlySums:
    task: MosaicTask

    def __call__(self, job: Job[MosaicChunk]) -> ZonalSums | None:
        return ZonalSums.from_result(_SUMS, self.task(job)[1])


@dataclass(frozen=True)
class MonitoringStage(Stage):
    sections = (MonitoringConfig,)
    needs: ClassVar[tuple[type, ...]] = (Coefficients, AreaStage, Domain, LoadModel)
    uses = (Sites,)
    revises = (LoadModel,)
    timing, may_write = "monitoring", (MONITORING,)

    config: MonitoringConfig
    sites: Sites
    parts: Parts

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        if not plan.has_section(MonitoringConfig):
            return None
        config, table = plan.section(MonitoringConfig), plan[Coefficients]
        sites = plan.get(Sites) or config.read_sites(plan[AreaStage].watersheds, table)
        spreads_for(table)  # for its warning
        return cls(config, sites, Parts.of(sites.catchments, plan[Domain].grid))

    def cost(self, plan: Plan) -> Cost:
        domain, zones = plan[Domain], self.parts.zones
        n_tasks = sum(len(zones.under(window).indices) > 0 for window in domain.mapped_windows)
        pixels = domain.pixels_per_task
        factors = 4 * pixels * (1 + self.sites.samples.concentrations["pollutant"].nunique())
        return Cost(
            tasks=n_tasks,
            held_bytes=8 * pixels + factors,
            scratch_bytes=layer_bytes(plan[LoadModel], pixels) + 3 * factors + 20 * pixels,
        )

    def run(self, run: Run) -> None:
        model = run.plan[LoadModel]
        factors, table = learn_factors(self.sites.samples, self.parts, self._predict(run), model)
        run.plan.revise(replace(model, local_factors=factors))
        run.folder.write_csv(MONITORING, table.assign(**noted(run.plan.note)))
        run.record["monitoring"] = json.loads(table.to_json(orient="records", double_precision=15))

    def report(self, run: Run, page: Page) -> None:
        if sites := run.record["monitoring"]:
            page.add(Slot.CHECKS, "loads/monitoring.html", monitoring=monitoring_section(sites))

    def summary(self, run: Run) -> Lines:
        return monitoring_lines(sites) if (sites := run.record["monitoring"]) else ()

    def _steps_to_loads(self, plan: Plan) -> list[Step]:
        """The run's own steps up to its totals, as they are before any sample is known."""
        return plan.steps(of=plan.stage_types[: plan.place_of(MainTable)])

    def _predict(self, run: Run) -> PartSums:
        plan, domain, zones = run.plan, run.plan[Domain], self.parts.zones
        path = self._steps_to_loads(plan.supposing(AsSampled()))
        makers = (step for step in path if not step.only_summarises)
        steps = *makers, SumParts(len(plan[LoadModel].crosswalk.legend))
        task = MosaicTask(domain.grid, FusedSteps(steps))
        jobs = [
            mosaic_job(plan, task.steps, zones.under(window)) for window in domain.mapped_windows
        ]
        jobs = [job for job in jobs if job.payload.has_source and len(job.payload.zones.indices)]

        def predict() -> list[Any]:
            chunks = run.session.workers.each("Mapping sampled sites", OnlySums(task), jobs)
            sums = part_sums(chunks, plan[LoadModel])
            return [values.tolist() for values in sums]

        key = cache_key(task, jobs, zones.names, PartSums._fields)
        part, of_class, *sums = cached(run.folder, "monitoring.json", key, predict)
        return PartSums(np.array(part, int), np.array(of_class, int), *map(np.array, sums))
