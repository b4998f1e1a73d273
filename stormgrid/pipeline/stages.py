"""The heavy stages of a run. Each does only what an earlier run has not already done."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import shapely

from stormgrid.bayes.library import import_pgmpy
from stormgrid.cube.composite import Composite
from stormgrid.errors import UnreadableError, recording_warnings, warn
from stormgrid.io.chunks import RIM_PIXELS, Store
from stormgrid.io.grid import grown
from stormgrid.io.layout import Layout, noted
from stormgrid.io.stores import begin_store, finish_store, store_for
from stormgrid.landuse.census import Census
from stormgrid.landuse.legend import CONFIDENCE
from stormgrid.landuse.model import Model, model_from_dict
from stormgrid.pipeline import names
from stormgrid.pipeline.fingerprints import Fingerprints, digest
from stormgrid.pipeline.folder import OutputFolder
from stormgrid.pipeline.learning import Learning
from stormgrid.pipeline.lock import Claim
from stormgrid.pipeline.map_source import MapSource, with_rules
from stormgrid.pipeline.plan import Plan
from stormgrid.pipeline.receipts import Receipts, Summary, discard_receipts
from stormgrid.pipeline.ruling import RULE, rule_layer
from stormgrid.pipeline.tasks import CubeTask, Job, MosaicTask
from stormgrid.report.overview import Overview


@dataclass(frozen=True)
class Mosaic:
    layout: Layout
    overview: Overview
    summaries: list[Summary]


@dataclass(frozen=True)
class Stages:
    plan: Plan
    fingerprints: Fingerprints
    folder: OutputFolder
    claim: Claim
    learning: Learning

    @cached_property
    def computed(self) -> dict[str, int]:
        """How many chunks of each store this run had to make."""
        return {}

    def _receipts(self, name: str, layout: Layout, is_cube: bool = False) -> Receipts:
        place, chunk = (
            self.folder / names.WORK / name.removesuffix(".zarr"),
            self.plan.settings.output.chunk,
        )
        rims = place / "rims" if is_cube and chunk > 4 * RIM_PIXELS else None
        return Receipts(
            store_for(self.folder / name, layout, chunk, rims, is_cube), place, self.claim
        )

    def _resume(
        self, receipts: Receipts, layout: Layout, jobs: list[Job]
    ) -> tuple[dict[str, Summary], list[Job]]:
        """Clear out all that is not a finished chunk. Returns those, and the jobs that are left."""
        store = receipts.store
        wanted = {store.name_of(job.window): job.fingerprint for job in jobs}
        done, files = receipts.finished(wanted)
        discard_receipts(receipts.place, {chunk: wanted[chunk] for chunk in done})
        begin_store(store, layout, files)
        left = [job for job in jobs if store.name_of(job.window) not in done]
        self.computed[str(store.place).rpartition("/")[2].removesuffix(".zarr")] = len(left)
        return done, left

    def _start(self, task: Callable[[Job], Any], jobs: list[Job]) -> Iterator[Any]:
        return self.learning.workers.map(task, jobs) if jobs else iter(())

    def write_cube(self, composite: Composite) -> tuple[Composite, Store]:
        """The store, and the composite that it holds, which lacks any skipped scenes."""
        plan, coverage = self.plan, self.plan.cube_coverage
        while True:
            composite = composite.without(record["file"] for record in plan.skips.records)
            layout = composite.layout()
            receipts = self._receipts(names.CUBE, layout, is_cube=True)
            windows = [w for w in plan.windows if coverage.under(w).any() and composite.reaches(w)]
            jobs = [
                Job(w, digest(w, self.fingerprints.imagery(composite, w), coverage.under(w)))
                for w in windows
            ]
            _, jobs = self._resume(receipts, layout, jobs)
            ready = self.learning.prepared(composite) if jobs else composite
            if len(ready.scenes) < len(composite.scenes):  # matching met a damaged file
                continue
            results = self._start(CubeTask(ready, coverage, receipts, plan.skips.allowed), jobs)
            if jobs and isinstance(plan.land_use, Census):
                import_pgmpy()  # while the workers are busy
            try:
                found = self.learning.progress.track("Building the cube", results, len(jobs))
            except UnreadableError as error:
                found = [error]
            if not (errors := [result for result in found if isinstance(result, UnreadableError)]):
                finish_store(receipts.store, layout)
                return ready, receipts.store
            composite = plan.skips.drop(composite, errors)

    def train(self, census: Census, composite: Composite, cube: Store) -> Model:
        fingerprint = self.fingerprints.training(composite, census)
        if not (kept := kept_model(self.folder, fingerprint)):
            with recording_warnings(quietly=True) as warnings:
                model = self.learning.train(census, composite, cube, self.plan.direct_levels)
            kept = {"fingerprint": fingerprint, "warnings": warnings, "model": model.to_dict()}
            (self.folder / names.WORK / names.MODEL).write(json.dumps(kept).encode())
        for message in kept["warnings"]:
            warn(message)
        return model_from_dict(kept["model"])

    def write_mosaic(
        self, source: MapSource, model: Model | None, composite: Composite | None
    ) -> Mosaic:
        plan, loads = self.plan, self.plan.loads.model
        layout = self._mosaic_layout(source, self.fingerprints.map(model, composite))
        receipts, shared, jobs = (
            self._receipts(names.MOSAIC, layout),
            self.fingerprints.mosaic(model),
            [],
        )
        for window in (w for w in plan.windows if plan.coverage.under(w).any()):
            pieces, has_data = plan.zones.pieces(window), source.reaches(window)
            imagery = self.fingerprints.imagery(
                composite,
                grown(
                    window,
                    source.halo + loads.halo + (plan.rules.rules.halo + 1 if plan.rules else 0),
                    plan.grid,
                ),
            )
            zones = (
                pieces.indices,
                shapely.get_coordinates(pieces.shapes),
                plan.coverage.under(window),
            )
            if has_data or len(pieces.indices):
                jobs.append(Job(window, digest(shared, imagery, zones), pieces, has_data))
        done, left = self._resume(receipts, layout, jobs)

        overview = Overview.of(loads, source.imagery)
        task = MosaicTask(
            with_rules(source, plan), plan.reference, plan.loads, plan.coverage, overview, receipts
        )
        made = self.learning.progress.track("Mapping loads", self._start(task, left), len(left))
        done |= {receipts.store.name_of(job.window): s for job, s in zip(left, made, strict=True)}
        self.claim.check()
        finish_store(receipts.store, layout)
        return Mosaic(layout, overview, [done[receipts.store.name_of(job.window)] for job in jobs])

    def _mosaic_layout(self, source: MapSource, map_id: str) -> Layout:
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
        return Layout(plan.grid, layers, source.axes | loads.axes, attributes)


def kept_model(folder: OutputFolder, fingerprint: str) -> dict[str, Any] | None:
    """What an earlier run learned from the same labels, settings and scenes."""
    try:
        kept = json.loads((folder / names.WORK / names.MODEL).read() or b"")
        return dict(kept) if kept["fingerprint"] == fingerprint else None
    except (ValueError, LookupError, TypeError):
        return None
