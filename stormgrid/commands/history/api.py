"""The Python function behind `stormgrid history`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from stormgrid.commands.schema import schema_for
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.run_record import RunResult
from stormgrid.stages.base import Stage
from stormgrid.stages.history.order import HISTORY_STAGES
from stormgrid.stages.runner import PipelineSource, run_stages

if TYPE_CHECKING:
    from distributed import Client


def history(
    pipeline: PipelineSource,
    client: "Client | None" = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    dry_run: bool = False,
    progress: bool = True,
    stages: Sequence[type[Stage]] = (),
) -> RunResult:
    """Follow land use and loads through the years, from scenes or from finished maps.

    What an earlier call finished in the same folder is kept, so a year that is added is the only
    one to be fetched.

    Parameters
    ----------
    pipeline : str, Path or dict
        A pipeline file with [history], or a dict with the same keys.
    client, workers, scheduler, dry_run, progress, stages
        As for `run`.

    Returns
    -------
    RunResult
        Its `totals` have a row for each watershed and year, as in history.csv. The change of the
        whole area since the baseline year is under `change` in its `record`.

    Examples
    --------
    >>> import stormgrid
    >>> pipeline = {
    ...     "history": {"maps": {2001: "labels.tif", 2021: "labels.tif"}},
    ...     "loads": {"coefficients": "nsqd", "rainfall_mm": 1000},
    ...     "output": {"path": "years"},
    ... }
    >>> stormgrid.history(pipeline, progress=False).record["change"]["TP_kg_change"]
    0.0
    """
    return run_stages(
        "history",
        schema_for(HISTORY_STAGES, "history", stages, always_there=("land_use",)),
        pipeline,
        ExecutorConfig(client, workers, scheduler),
        progress=progress,
        dry_run=dry_run,
    )
