"""The run that joins the stages."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import geopandas as gpd

from stormgrid.catalog.items import credits_of
from stormgrid.commands.run.summary import show_crosswalk
from stormgrid.commands.schema import RunPipeline
from stormgrid.config.loader import read_pipeline
from stormgrid.engine.cache_keys import Fingerprints
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.lock import locked
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.progress import Progress
from stormgrid.engine.run_record import REPORT, RUN, RunResult, last_record, start_record
from stormgrid.engine.session import earlier_result, open_session
from stormgrid.errors import recording_warnings, warn
from stormgrid.landuse.label_counts import LabelCounts
from stormgrid.landuse.model import Model
from stormgrid.report.run_page import run_page
from stormgrid.stages import names, outputs
from stormgrid.stages.describe import describe, describe_scenes
from stormgrid.stages.learning import Learning
from stormgrid.stages.map_source import from_map, from_model
from stormgrid.stages.plan import LandUsePlan, Plan
from stormgrid.stages.planning import make_plan, plan_land_use
from stormgrid.stages.probe import probe_scenes
from stormgrid.stages.stages import Stages
from stormgrid.stages.totals import gather
from stormgrid.stages.unsupervised import check_named, find_clusters


def run(
    pipeline: str | Path | Mapping[str, Any],
    client: Any = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    dry_run: bool = False,
    update: bool = False,
    progress: bool = True,
) -> RunResult:
    """Run a whole pipeline. It uses threads, and starts no processes unless asked.

    What an earlier run finished in the same folder is kept, if its inputs have not changed.

    Parameters
    ----------
    pipeline
        A pipeline file, or a dict with the same keys.
    client, scheduler
        A `distributed.Client` to run on, or a scheduler's address or file.
    workers
        Start and close a local cluster of up to this many processes. A script that does so
        needs Python's `if __name__ == "__main__":` guard.
    dry_run
        Check the inputs and plan, but write nothing.
    update
        Keep the folder's model, whatever scenes are new. With nothing new, write nothing.
    progress
        Show the join and the progress on stderr.
    """
    executor_config, shown = ExecutorConfig(client, workers, scheduler), Progress(progress)
    with recording_warnings() as warnings:
        with shown.timing("plan"):
            settings = read_pipeline(pipeline, RunPipeline)
            folder = OutputFolder(settings.output.path)
            settings = _keeping_the_model(settings, folder) if update else settings
            mapping = None
            if settings.land_use.is_unlabelled:
                with executor_config.open() as pool:
                    mapping = _with_clusters(
                        Learning(plan_land_use(settings), pool, shown), None if dry_run else folder
                    )
            plan = make_plan(settings, mapping)
            outputs.check_folder(folder, plan)
            fingerprints = Fingerprints(plan)
        if update and (earlier := _if_current(plan, fingerprints, folder)):
            return RunResult(folder.path, earlier | {"changed": False}, None)
        show_crosswalk(shown, plan.join)
        record = start_record(RUN, folder, settings, plan.grid, plan.note) | describe(plan)
        record |= {"warnings": warnings, "timings": shown.seconds}
        if dry_run:
            return RunResult(folder.path, record, None)
        if not _has_seen_the_scenes(plan, fingerprints, folder):
            probe_scenes(plan)

        executor_config = executor_config.for_chunks(len(plan.windows))
        with open_session(
            folder, record, executor_config, plan.rasters_to_check(), shown
        ) as session:
            outputs.clear_earlier_results(folder, plan)
            outputs.write_items(folder, plan)
            totals, figures = _work(Stages(plan, fingerprints, session), record)
            record |= figures
    return RunResult(folder.path, record | ({"changed": True} if update else {}), totals)


def _keeping_the_model(settings: RunPipeline, folder: OutputFolder) -> RunPipeline:
    given = settings.land_use
    if given.model or given.map or not (folder / names.MODEL).exists():
        return settings
    changes = {
        "labels": None,
        "model": str(folder / names.MODEL),
        "reference": given.checked_against,
    }
    return settings.model_copy(update={"land_use": given.model_copy(update=changes)})


def _with_clusters(learning: Learning, folder: OutputFolder | None) -> LandUsePlan:
    with locked(folder.place) if folder else nullcontext():
        model = find_clusters(learning, folder)
    check_named(model, learning.plan, folder)
    return replace(learning.plan, land_use=model)


def _if_current(
    plan: Plan, fingerprints: Fingerprints, folder: OutputFolder
) -> dict[str, Any] | None:
    """The last run's record, if that run finished and nothing has changed since."""
    record, source = last_record(folder), plan.land_use
    now = fingerprints.run(source if isinstance(source, Model) else None, plan.composite)
    is_whole = record.get("complete") and outputs.are_present(folder, plan)
    return record if is_whole and record.get("fingerprint") == now else None


def _has_seen_the_scenes(plan: Plan, fingerprints: Fingerprints, folder: OutputFolder) -> bool:
    if plan.composite and isinstance(plan.land_use, LabelCounts):
        fingerprint = fingerprints.training(plan.composite, plan.land_use)
        return bool(earlier_result(folder, names.MODEL, fingerprint))
    earlier = last_record(folder).get("map_id")
    return isinstance(plan.land_use, Model) and earlier == fingerprints.map(
        plan.land_use, plan.composite
    )


def _work(stages: Stages, record: dict[str, Any]) -> tuple[gpd.GeoDataFrame, dict[str, Any]]:
    """The totals, and the main figures for the record."""
    plan, folder, timing = stages.plan, stages.session.folder, stages.session.progress.timing
    land_use, composite, model, figures = plan.land_use, plan.composite, None, {}
    if composite:
        with timing("cube"):
            composite, cube = stages.write_cube(composite)
        with timing("train"):
            model = (
                stages.train(land_use, composite, cube)
                if isinstance(land_use, LabelCounts)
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
        assert isinstance(land_use, LabelCounts)
        source = from_map(plan, land_use)
    with timing("mosaic"):
        mosaic = stages.write_mosaic(source, model, composite)
    with timing("tables"):
        findings = gather(plan, mosaic.schema.attributes, mosaic.summaries)
        outputs.write_totals(folder, findings.totals.table)
        outputs.write_tables(folder, findings.tables)
        outputs.write_catalog(folder, plan, plan.join)
    figures |= {
        "fingerprint": stages.fingerprints.run(model, composite),
        "map_id": mosaic.schema.attributes[names.MAP_ID],
    }
    figures |= findings.figures
    with timing("report"):
        pictures = mosaic.overview.assemble(mosaic.summaries)
        credits = credits_of(plan.items)
        page = run_page(
            record | figures,
            findings.totals,
            plan.zones,
            plan.join,
            model,
            mosaic.overview,
            pictures,
            credits,
        )
        folder.write(REPORT, page)
    return findings.totals.table, figures
