"""The heavy stages of a run. Each does only what an earlier run has not already done."""

from dataclasses import dataclass
from typing import Any

from stormgrid.bayes.library import import_pgmpy
from stormgrid.cube.composite import Composite
from stormgrid.engine.cache_keys import Fingerprints, digest
from stormgrid.engine.checkpoints import ChunkResult, Job
from stormgrid.engine.session import Session, cached
from stormgrid.errors import UnreadableError
from stormgrid.grid.windows import pad_window
from stormgrid.io.zarr.chunks import Store
from stormgrid.io.zarr.metadata import finish_store
from stormgrid.io.zarr.schema import DatasetSchema, noted
from stormgrid.landuse.label_counts import LabelCounts
from stormgrid.landuse.legend import CONFIDENCE
from stormgrid.landuse.model import Model, model_from_dict
from stormgrid.report.overview import Overview
from stormgrid.stages import names
from stormgrid.stages.learning import Learning
from stormgrid.stages.map_source import MapSource, with_rules
from stormgrid.stages.plan import Plan
from stormgrid.stages.rules import RULE, rule_layer
from stormgrid.stages.tasks import CubeTask, MosaicTask


@dataclass(frozen=True)
class Mosaic:
    schema: DatasetSchema
    overview: Overview
    summaries: list[ChunkResult]


@dataclass(frozen=True)
class Stages:
    plan: Plan
    fingerprints: Fingerprints
    session: Session

    @property
    def learning(self) -> Learning:
        return Learning(self.plan, self.session.workers, self.session.progress)

    def write_cube(self, composite: Composite) -> tuple[Composite, Store]:
        """The store, and the composite that it holds, which lacks any skipped scenes."""
        plan, coverage = self.plan, self.plan.cube_coverage
        while True:
            composite = composite.without(record["file"] for record in plan.skips.records)
            schema = composite.schema()
            checkpoints = self.session.checkpoints(
                names.CUBE, schema, plan.settings.output.chunk, True
            )
            windows = [w for w in plan.windows if coverage.under(w).any() and composite.reaches(w)]
            jobs = [
                Job(w, digest(w, self.fingerprints.imagery(composite, w), coverage.under(w)))
                for w in windows
            ]
            _, jobs = self.session.resume(checkpoints, schema, jobs)
            ready = self.learning.prepared(composite) if jobs else composite
            if len(ready.scenes) < len(composite.scenes):  # matching met a damaged file
                continue
            results = self.session.start(
                CubeTask(ready, coverage, checkpoints, plan.skips.allowed), jobs
            )
            if jobs and isinstance(plan.land_use, LabelCounts):
                import_pgmpy()  # while the workers are busy
            try:
                found = self.session.progress.track("Building the cube", results, len(jobs))
            except UnreadableError as error:
                found = [error]
            if not (errors := [result for result in found if isinstance(result, UnreadableError)]):
                finish_store(checkpoints.store, schema)
                return ready, checkpoints.store
            composite = plan.skips.drop(composite, errors)

    def train(self, labelled: LabelCounts, composite: Composite, cube: Store) -> Model:
        def learn() -> dict[str, Any]:
            return self.learning.train(labelled, composite, cube, self.plan.direct_levels).to_dict()

        fingerprint = self.fingerprints.training(composite, labelled)
        return model_from_dict(cached(self.session.folder, names.MODEL, fingerprint, learn))

    def write_mosaic(
        self, source: MapSource, model: Model | None, composite: Composite | None
    ) -> Mosaic:
        plan, loads = self.plan, self.plan.loads.model
        schema = self._mosaic_layout(source, self.fingerprints.map(model, composite))
        checkpoints = self.session.checkpoints(names.MOSAIC, schema, plan.settings.output.chunk)
        halo = source.halo + loads.halo + (plan.rules.rules.halo + 1 if plan.rules else 0)
        shared, jobs = self.fingerprints.mosaic(model), []
        for window in (w for w in plan.windows if plan.coverage.under(w).any()):
            pieces, has_data = plan.zones.pieces(window), source.reaches(window)
            imagery = self.fingerprints.imagery(composite, pad_window(window, halo, plan.grid))
            zones = pieces.key, plan.coverage.under(window)
            if has_data or len(pieces.indices):
                jobs.append(Job(window, digest(shared, imagery, zones), pieces, has_data))

        overview = Overview.of(loads, source.imagery)
        task = MosaicTask(
            with_rules(source, plan),
            plan.reference,
            plan.loads,
            plan.coverage,
            overview,
            checkpoints,
        )
        return Mosaic(
            schema, overview, self.session.fill("Mapping loads", checkpoints, schema, task, jobs)
        )

    def _mosaic_layout(self, source: MapSource, map_id: str) -> DatasetSchema:
        plan, loads = self.plan, self.plan.loads.model
        land_use = plan.join.legend.layer(plan.join.row_names)
        layers = {"land_use": land_use, "confidence": CONFIDENCE, **source.layers, **loads.layers}
        attributes = (
            noted(plan.note) | {names.MAP_ID: map_id} | source.attributes | loads.attributes
        )
        if plan.rules:
            layers[RULE] = rule_layer(plan.rules.rules)
        if plan.loads.applied:
            attributes["scenario"] = plan.loads.applied.name
        return DatasetSchema(plan.grid, layers, source.axes | loads.axes, attributes)
