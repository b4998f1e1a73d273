"""The Python function behind `stormgrid water`."""

from typing import TYPE_CHECKING

from stormgrid.commands.schema import schema_for
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.run_record import RunResult
from stormgrid.stages.runner import PipelineSource, run_stages
from stormgrid.stages.water.stage import WATER_STAGES

if TYPE_CHECKING:
    from distributed import Client


def map_water(
    pipeline: PipelineSource,
    client: "Client | None" = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    dry_run: bool = False,
    progress: bool = True,
) -> RunResult:
    """Find the water in scenes and class it by its spectra, after LaPotin and Kennedy (2000).

    Parameters
    ----------
    pipeline : str, Path or dict
        A pipeline file with [scenes], or a dict with the same keys.
    client, workers, scheduler, dry_run, progress
        As for `run`.

    Returns
    -------
    RunResult
        Its `totals` give each class's area in hectares, its mean spectrum and its purity.

    Examples
    --------
    >>> import stormgrid
    >>> pipeline = {"scenes": {"catalog": "stac.json"}, "output": {"path": "lakes"}}
    >>> stormgrid.map_water(pipeline, dry_run=True, progress=False).record["found_by"]
    'index'
    """
    return run_stages(
        "water",
        schema_for(WATER_STAGES),
        pipeline,
        ExecutorConfig(client, workers, scheduler),
        progress=progress,
        dry_run=dry_run,
    )
