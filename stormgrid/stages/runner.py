"""Plan a list of stages, and carry it out in a locked output folder."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from dask.system import CPU_COUNT
from pydantic import Field

from stormgrid.config.loader import read_pipeline
from stormgrid.config.section import Section
from stormgrid.config.types import PathOrUrl
from stormgrid.engine.cache_keys import cache_key, files_in, signing_once
from stormgrid.engine.checkpoints import discard_checkpoints
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.memory import IDLE_BYTES, check_machine
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.previous import has_previous
from stormgrid.engine.progress import Progress
from stormgrid.engine.run_record import RunResult, last_record, start_record
from stormgrid.engine.session import open_session
from stormgrid.errors import recording_warnings
from stormgrid.io import scratch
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
from stormgrid.stages.base import Cost, MainTable, Plan, Run, Stage
from stormgrid.stages.unused_keys import warn_of_unused_keys

PipelineSource = str | Path | Mapping[str, Any]

_FRAGMENTATION = 1.25  # freed arrays do not all fit the next ones
_FILES_CHECKED_PER_STAGE = 4
_REQUESTS_PER_TASK = 2  # it reads the fencing token, and writes its checkpoint


class FolderConfig(Section):
    path: PathOrUrl = Field("out", validate_default=True)
    """A folder, or a URL in an object store."""


@contextmanager
def fresh_start(progress: Progress) -> Iterator[list[str]]:
    """Round any command: it looks at each input anew and once, and its warnings are collected."""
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


def plan_stages(plan: Plan) -> Plan:
    """Check every input, so that mistakes surface before the heavy work."""
    for kind in plan.stage_types:
        if (stage := kind.plan(plan)) is not None:
            plan.provide(stage)
    warn_of_unused_keys(plan)
    return plan


def run_stages(
    command: str,
    stage_types: Sequence[type[Stage]],
    source: PipelineSource,
    schema: type[Section],
    executor_config: ExecutorConfig,
    *,
    progress: bool,
    dry_run: bool,
    update: bool = False,
    verify: bool = False,
) -> RunResult:
    """The whole of a command that is a list of stages."""
    shown = Progress(progress)
    with fresh_start(shown) as warnings:
        with shown.timing("plan"):
            pipeline = read_pipeline(source, schema)
            folder = OutputFolder(dict(pipeline)["output"].path)
            plan = Plan(pipeline, stage_types, folder, executor_config, shown, dry_run, update)
            plan_stages(plan)
            folder.check(name for name in plan.files if name not in _kept(plan))
        if update and _is_up_to_date(plan, verify):
            return RunResult(folder.path, last_record(folder) | {"changed": False}, None)
        costs = [stage.cost(plan) for stage in plan.stages]
        record = start_record(command, folder, pipeline, plan[Domain].grid, plan.note)
        check_machine(_client_bytes(costs), _local_chunks_bytes(costs, executor_config))
        record |= _describe_cost(plan, costs)
        record |= {"warnings": warnings, "timings": shown.seconds}
        for stage in plan.stages:
            record |= stage.describe(plan)
            stage.show(shown)
        if dry_run:
            return RunResult(folder.path, record, None)
        _carry_out(plan, record, costs)
    changed = {"changed": True} if update else {}
    return RunResult(folder.path, record | changed, plan[MainTable].frame)


def _carry_out(plan: Plan, record: dict[str, Any], costs: Sequence[Cost]) -> None:
    _key_of(plan)  # signs every input, so that a server's outage stops it before anything is lost
    for stage in plan.stages:
        stage.check_pixels(plan)
    with open_session(
        plan.folder,
        record,
        plan.executor_config.for_chunks(_tasks_at_once(costs)),
        plan.progress,
        partial(_some_inputs, plan),
        results=[name for name in _withdrawn(plan) if not name.endswith(".zarr")],
        thread_bytes=_thread_bytes(costs),
        most_tasks=_tasks_at_once(costs),
    ) as session:
        _withdraw_earlier_results(plan)
        run = Run(plan, session, record)
        for stage in plan.stages:
            with plan.progress.timing(stage.timing):
                stage.run(run)
        for stage in plan.stages:
            with plan.progress.timing(stage.timing):
                stage.finish(run)
        record["fingerprint"] = _key_of(plan)


def _key_of(plan: Plan) -> str:
    return cache_key([stage.state(plan) for stage in plan.stages])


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
    """So that none of them is taken for this run's. A store keeps its chunks, to resume from."""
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
    per_chunk = sum(stage.store_requests(plan) for stage in plan.stages)
    return len(plan[Domain].mapped_windows) * per_chunk + _REQUESTS_PER_TASK * n_tasks


def _describe_cost(plan: Plan, costs: Sequence[Cost]) -> dict[str, int]:
    if not any(cost.tasks for cost in costs):
        return {}
    executor_config, n_tasks = plan.executor_config, sum(cost.tasks for cost in costs)
    in_threads = _local_chunks_bytes(costs, executor_config) if executor_config.uses_threads else 0
    return {
        "tasks": n_tasks,
        "bytes_to_read": sum(cost.bytes_to_read for cost in costs),
        "requests": sum(cost.requests for cost in costs) + _store_requests(plan, n_tasks),
        "peak_memory_bytes": IDLE_BYTES + _thread_bytes(costs),
        "client_memory_bytes": _client_bytes(costs) + in_threads,
    }
