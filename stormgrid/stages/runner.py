"""Plan a list of stages, and carry it out in a locked output folder."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dask.system import CPU_COUNT
from rich.console import RenderableType
from rich.filesize import decimal

from stormgrid.config.loader import read_pipeline
from stormgrid.engine.cache_keys import cache_key, cache_keys, files_in, signing_once
from stormgrid.engine.checkpoints import discard_checkpoints
from stormgrid.engine.cluster_check import Needs
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.lock import FencingToken
from stormgrid.engine.memory import IDLE_BYTES, check_machine
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.previous import has_previous
from stormgrid.engine.progress import Progress
from stormgrid.engine.run_record import RunResult, last_record, start_record
from stormgrid.engine.session import open_session
from stormgrid.errors import StageError, recording_warnings
from stormgrid.grid.coordinates import describe_crs
from stormgrid.io import scratch
from stormgrid.io.code_signatures import is_outside, packages_of
from stormgrid.io.opening import forget_remote_files
from stormgrid.io.remote.block_cache import forget_blocks
from stormgrid.io.remote.limits import limits_set
from stormgrid.io.remote.outages import stop_waiting, telling_of_waits
from stormgrid.io.signatures import InputFile
from stormgrid.io.storage.paths import ObjectPath
from stormgrid.io.versions_seen import forget_versions
from stormgrid.io.zarr.checksums import is_intact
from stormgrid.io.zarr.metadata import clear_store, is_complete, mark_incomplete
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Cost, Lines, MainTable
from stormgrid.stages.outside import keeping_record_sound
from stormgrid.stages.plan import Plan, Run, check_order
from stormgrid.stages.schema import FolderConfig, PipelineFile
from stormgrid.stages.unused_keys import warn_of_unused_keys

PipelineSource = str | Path | Mapping[str, Any]

_FRAGMENTATION = 1.25  # freed arrays do not all fit the next ones
_FILES_CHECKED_PER_STAGE = 4
_REQUESTS_PER_TASK = 2  # it reads the fencing token, and writes its checkpoint


@contextmanager
def fresh_start(progress: Progress) -> Iterator[list[str]]:
    """Begin a command: look at each input anew and only once, and collect the warnings."""
    limits_set()  # refuses a bad one
    forget_remote_files()
    scope = scratch.current_scope()
    try:
        with recording_warnings() as warnings, signing_once(), telling_of_waits(progress.say):
            yield warnings
    except KeyboardInterrupt:
        stop_waiting()
        raise
    finally:
        scratch.discard(scope)
        forget_versions(scope)
        forget_blocks()


def run_stages(
    command: str,
    schema: type[PipelineFile],
    source: PipelineSource,
    executor_config: ExecutorConfig,
    *,
    progress: bool,
    dry_run: bool,
    update: bool = False,
    verify: bool = False,
) -> RunResult:
    """Read a pipeline, plan the stages that its schema names, and carry them out."""
    check_order(schema.own_stages)
    shown = Progress(progress)
    with fresh_start(shown) as warnings:
        with shown.timing("plan"):
            pipeline = read_pipeline(source, schema)
            folder = OutputFolder(pipeline.section(FolderConfig).path)
            stage_types = schema.own_stages
            plan = Plan(pipeline, stage_types, folder, executor_config, shown, dry_run, update)
            warn_of_unused_keys(plan.make())
            _check_files(plan)
        if update and _is_up_to_date(plan, verify):
            return RunResult(folder.path, last_record(folder) | {"changed": False}, None)
        costs = [stage.cost(view) for stage, view in plan.views()]
        record = start_record(command, folder, pipeline, plan[Domain].grid, plan.note)
        check_machine(_client_bytes(costs), _local_chunks_bytes(costs, executor_config))
        record |= _describe_cost(plan, costs)
        record |= {"warnings": warnings, "timings": shown.seconds}
        for stage, view in plan.views():
            with keeping_record_sound(stage, record, set()):
                record |= stage.describe(view)
            stage.show(shown)
        if dry_run:
            return RunResult(folder.path, record, None, list(_preview(plan, record)))
        summary = _carry_out(plan, record, costs)
    changed = {"changed": True} if update else {}
    return RunResult(folder.path, record | changed, plan[MainTable].frame, summary)


def _check_files(plan: Plan) -> None:
    if twice := [name for name, count in Counter(plan.files).items() if count > 1]:
        raise StageError(f"Two stages write {twice[0]}. Give one of them another file name.")
    plan.folder.check(name for name in plan.files if name not in _kept(plan))


def _carry_out(plan: Plan, record: dict[str, Any], costs: Sequence[Cost]) -> list[RenderableType]:
    """Do every stage's work, and return the lines of the summary."""
    _key_of(plan)  # signs every input, so that a server's outage stops it before anything is lost
    for stage, view in plan.views():
        stage.check_pixels(view)

    def needs(fence: FencingToken) -> Needs:
        packages = packages_of(code for stage in plan.stages for code in stage.code)
        return Needs(
            _some_inputs(plan), fence, _thread_bytes(costs), _tasks_at_once(costs), packages
        )

    with open_session(
        plan.folder,
        record,
        plan.executor_config.for_chunks(_tasks_at_once(costs)),
        plan.progress,
        needs,
        results=[name for name in _withdrawn(plan) if not name.endswith(".zarr")],
    ) as session:
        _withdraw_earlier_results(plan)
        views = list(Run(plan, session, record).views())
        own_keys: set[str] = set()
        for stage, run in views:
            with plan.progress.timing(stage.timing), keeping_record_sound(stage, record, own_keys):
                stage.run(run)
        for stage, run in views:
            with plan.progress.timing(stage.timing), keeping_record_sound(stage, record, own_keys):
                stage.finish(run)
        record["fingerprint"] = _key_of(plan)
        views.sort(key=lambda pair: MainTable not in pair[0].provides)  # the totals lead
        return [line for stage, run in views for line in stage.summary(run)]


def _preview(plan: Plan, record: Mapping[str, Any]) -> Lines:
    (height, width), size = record["grid"]["shape"], record["grid"]["transform"][0]
    crs = describe_crs(record["grid"]["crs"])
    yield f"Grid: {width:,} x {height:,} pixels of {size:g} in {crs}"
    yield f"Chunks: {record['chunks']:,}, in {record['tasks']:,} tasks"
    yield f"To read: {decimal(record['bytes_to_read'])} of pixels, less once compressed"
    if record["requests"]:
        yield f"Requests: about {record['requests']:,}, to read and to write"
    yield (
        f"Peak memory: about {decimal(record['peak_memory_bytes'])} per worker, "
        f"and {decimal(record['client_memory_bytes'])} for the client"
    )
    for stage in plan.stages:
        yield from stage.preview(record)


def _key_of(plan: Plan) -> str:
    return cache_key(
        # Sorted, since `update` has the model from another stage than the run that trained it.
        sorted(cache_keys(stage.state(view) for stage, view in plan.views())),
        [type(stage) for stage in plan.stages if is_outside(type(stage))],
    )


def _kept(plan: Plan) -> set[str]:
    return {name for stage in plan.stages for name in stage.kept}


def _is_up_to_date(plan: Plan, verify: bool) -> bool:
    """Whether the last run finished, nothing has changed since, and its files are there.

    Only with `verify` are the stores' chunks looked at.
    """
    record = last_record(plan.folder)
    if not record.get("complete") or record.get("fingerprint") != _key_of(plan):
        return False
    is_whole = is_intact if verify else is_complete
    return not has_previous(plan.folder, record["command"]) and all(
        is_whole(plan.folder / name) if name.endswith(".zarr") else (plan.folder / name).exists()
        for name in plan.files
    )


def _withdrawn(plan: Plan) -> list[str]:
    kept = _kept(plan)
    return [name for kind in plan.stage_types for name in kind.may_write if name not in kept]


def _withdraw_earlier_results(plan: Plan) -> None:
    """Remove what could be taken for this run's. A store keeps its chunks, to resume from."""
    for name in _withdrawn(plan):
        if not name.endswith(".zarr"):
            plan.folder.remove(name)
        elif name in plan.files:
            mark_incomplete(plan.folder / name)
        else:
            discard_checkpoints(plan.folder / name, {})
            clear_store(plan.folder / name)


def _some_inputs(plan: Plan) -> list[InputFile]:
    """A spread of each stage's files, for a cluster's workers to try."""
    by_stage = (files_in(stage) for stage in plan.stages)
    spread = (files[:: 1 + len(files) // _FILES_CHECKED_PER_STAGE] for files in by_stage)
    return list(dict.fromkeys(file for files in spread for file in files))


def _tasks_at_once(costs: Sequence[Cost]) -> int:
    return max(1, *(cost.tasks_at_once for cost in costs))


def _thread_bytes(costs: Sequence[Cost]) -> int:
    """What the largest task adds to the memory of the process that runs it."""
    of_mosaic = sum(cost.held_bytes for cost in costs) + max(cost.scratch_bytes for cost in costs)
    return round(_FRAGMENTATION * max(of_mosaic, *(cost.task_bytes for cost in costs)))


def _client_bytes(costs: Sequence[Cost]) -> int:
    lasting = sum(cost.client_bytes for cost in costs)
    return IDLE_BYTES + lasting + max(cost.client_peak_bytes for cost in costs)


def _local_chunks_bytes(costs: Sequence[Cost], executor_config: ExecutorConfig) -> int:
    """What the tasks take on the client's machine, in its threads or in local workers."""
    if executor_config.uses_threads:
        n_threads = CPU_COUNT + 1  # there is a spare for remote inputs
        return min(n_threads, _tasks_at_once(costs)) * _thread_bytes(costs)
    n_workers = min(executor_config.workers or 0, _tasks_at_once(costs))
    return n_workers * (IDLE_BYTES + _thread_bytes(costs))


def _store_requests(plan: Plan, n_tasks: int) -> int:
    if not isinstance(plan.folder.place, ObjectPath):
        return 0
    per_chunk = sum(stage.store_requests(view) for stage, view in plan.views())
    return len(plan[Domain].mapped_windows) * per_chunk + _REQUESTS_PER_TASK * n_tasks


def _describe_cost(plan: Plan, costs: Sequence[Cost]) -> dict[str, int]:
    executor_config, n_tasks = plan.executor_config, sum(cost.tasks for cost in costs)
    in_threads = _local_chunks_bytes(costs, executor_config) if executor_config.uses_threads else 0
    return {
        "pixels": plan[Domain].grid.width * plan[Domain].grid.height,
        "chunks": len(plan[Domain].mapped_windows),
        "tasks": n_tasks,
        "bytes_to_read": sum(cost.bytes_to_read for cost in costs),
        "requests": sum(cost.requests for cost in costs) + _store_requests(plan, n_tasks),
        "peak_memory_bytes": IDLE_BYTES + _thread_bytes(costs),
        "client_memory_bytes": _client_bytes(costs) + in_threads,
    }
