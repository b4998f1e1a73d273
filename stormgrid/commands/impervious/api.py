"""The Python function behind `stormgrid impervious`."""

from typing import TYPE_CHECKING

from stormgrid.commands.schema import schema_for
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.run_record import RunResult
from stormgrid.stages.impervious.stage import IMPERVIOUS_STAGES
from stormgrid.stages.runner import PipelineSource, run_stages

if TYPE_CHECKING:
    from distributed import Client


def map_impervious(
    pipeline: PipelineSource,
    client: "Client | None" = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    dry_run: bool = False,
    progress: bool = True,
) -> RunResult:
    """Map roofs and paving in an orthophoto, after Zhou and Wang (2008).

    Parameters
    ----------
    pipeline : str, Path or dict
        A pipeline file with [impervious], or a dict with the same keys.
    client, workers, scheduler, dry_run, progress
        As for `run`.

    Returns
    -------
    RunResult
        Its `totals` give each watershed's or planning cell's `impervious` fraction, and its areas
        in hectares.

    Examples
    --------
    >>> import stormgrid
    >>> keys = {"image": "stac.json", "labels": "labels.tif", "classes": [22]}
    >>> pipeline = {"impervious": keys, "output": {"path": "paving"}}
    >>> stormgrid.map_impervious(pipeline, dry_run=True, progress=False).record["command"]
    'impervious'
    """
    return run_stages(
        "impervious",
        schema_for(IMPERVIOUS_STAGES),
        pipeline,
        ExecutorConfig(client, workers, scheduler),
        progress=progress,
        dry_run=dry_run,
    )
