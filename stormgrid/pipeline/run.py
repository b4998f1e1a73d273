"""The run that joins the stages."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd

from stormgrid.errors import recording_warnings, warn
from stormgrid.io.files import redact
from stormgrid.landuse.census import Census
from stormgrid.pipeline import names, outputs
from stormgrid.pipeline.cluster import check_one_way, open_workers
from stormgrid.pipeline.describe import describe_scenes
from stormgrid.pipeline.findings import gather
from stormgrid.pipeline.folder import OutputFolder
from stormgrid.pipeline.map_source import from_map, from_model
from stormgrid.pipeline.pipeline_file import read_settings
from stormgrid.pipeline.plan import Plan, make_plan
from stormgrid.pipeline.probe import probe_scenes
from stormgrid.pipeline.progress import Progress
from stormgrid.pipeline.stages import Stages


@dataclass(frozen=True, repr=False)
class RunResult:
    path: Path  # the output folder
    record: dict[str, Any]  # what run.json holds
    totals: gpd.GeoDataFrame | None  # None after a dry run

    def __repr__(self) -> str:
        return f"<stormgrid {'run' if self.record['complete'] else 'dry run'} in {self.path}>"


def run(
    pipeline: str | Path | Mapping[str, Any],
    client: Any = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    dry_run: bool = False,
    progress: bool = True,
) -> RunResult:
    """Run a whole pipeline. It uses threads, and starts no processes unless asked.

    Parameters
    ----------
    pipeline
        A pipeline file, or a dict with the same keys.
    client, scheduler
        A `distributed.Client` to run on, or the address of a scheduler.
    workers
        Start and close a local cluster of up to this many processes. A script that does so
        needs Python's `if __name__ == "__main__":` guard.
    dry_run
        Check the inputs and plan, but write nothing.
    progress
        Show the join and the progress on stderr.
    """
    check_one_way(client, workers, scheduler)
    shown = Progress(progress)
    with recording_warnings() as warnings:
        with shown.timing("plan"):
            settings = read_settings(pipeline)
            folder = OutputFolder(settings.output.path)
            plan = make_plan(settings)
            outputs.check_folder(folder, plan)
        shown.show_join(plan.join)
        record = {**outputs.start_record(plan), "warnings": warnings, "timings": shown.seconds}
        if dry_run:
            return RunResult(folder.path, record, None)
        probe_scenes(plan)

        with open_workers(client, workers and min(workers, len(plan.windows)), scheduler) as pool:
            outputs.write_record(folder, record)
            try:
                outputs.clear_earlier_results(folder, plan)
                outputs.write_items(folder, plan)
                totals, figures = _work(plan, Stages(plan, pool, shown), folder)
            except Exception as error:
                outputs.write_record(folder, record | {"error": redact(str(error))})
                raise
        record = {**record, **figures, "complete": True}
        outputs.write_record(folder, record)
    return RunResult(folder.path, record, totals)


def _work(
    plan: Plan, stages: Stages, folder: OutputFolder
) -> tuple[gpd.GeoDataFrame, dict[str, Any]]:
    """The totals, and the main figures for the record."""
    timing = stages.progress.timing
    land_use, figures = plan.land_use, {}
    if plan.composite:
        with timing("cube"):
            composite, cube = stages.write_cube(plan.composite, folder.path / names.CUBE)
        with timing("train"):
            model = (
                stages.train(land_use, composite, cube)
                if isinstance(land_use, Census)
                else land_use
            )
        outputs.write_model(folder, model, trained_here=model is not land_use)
        figures = {
            name: model.accuracy.get(name) for name in ("overall_accuracy", "kappa", "levels")
        }
        figures["scenes"] = describe_scenes(composite)
        if (model.accuracy.get("split") or {}).get("drawn_polygons"):
            warn(
                "The labels are drawn polygons, which lie in pure places. "
                "Accuracy and intervals measured on them are likely too kind."
            )
        source = from_model(plan, model, composite, cube)
    else:
        assert isinstance(land_use, Census)
        source = from_map(plan, land_use)
    with timing("mosaic"):
        layout, summaries = stages.write_mosaic(source, folder.path / names.MOSAIC)
    with timing("tables"):
        findings = gather(plan, layout.attributes, summaries)
        outputs.write_totals(folder, findings.totals.table)
        outputs.write_tables(folder, findings.tables)
        outputs.write_catalog(folder, plan, plan.join)
    return findings.totals.table, figures | findings.figures
