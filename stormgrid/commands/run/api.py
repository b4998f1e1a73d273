"""The Python function behind `stormgrid run` and `stormgrid update`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from stormgrid.commands.schema import schema_for
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.run_record import RUN, RunResult
from stormgrid.stages.base import Stage
from stormgrid.stages.order import RUN_STAGES
from stormgrid.stages.runner import PipelineSource, run_stages

if TYPE_CHECKING:
    from distributed import Client


def run(
    pipeline: PipelineSource,
    client: "Client | None" = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    dry_run: bool = False,
    update: bool = False,
    verify: bool = False,
    progress: bool = True,
    stages: Sequence[type[Stage]] = (),
) -> RunResult:
    """Run a whole pipeline. It uses threads, and starts no processes unless asked.

    What an earlier run finished in the same folder is kept, if its inputs have not changed.

    Parameters
    ----------
    pipeline : str, Path or dict
        A pipeline file, or a dict with the same keys. In a dict, a DataFrame may stand for a
        table's path, a GeoDataFrame for a vector file's, and a DataArray for a raster's. A Dataset
        with `land_use`, such as from `classify`, may be the `map`, and a `Model` the `model`.
    client : distributed.Client, optional
        A cluster to run on.
    workers : int, optional
        Start and close a local cluster of up to this many processes. A script that does so
        needs Python's `if __name__ == "__main__":` guard.
    scheduler : str, optional
        A Dask scheduler's address or file.
    dry_run : bool
        Check the inputs and plan, but write nothing.
    update : bool
        Keep the folder's model, whatever scenes are new. With nothing new, write nothing.
    verify : bool
        With `update` and nothing new, still check every stored chunk, and mend any damage.
        Any other run does so anyway.
    progress : bool
        Show the crosswalk and the progress on stderr.
    stages : list of type
        Stages of your own to add, as subclasses of `stormgrid.extend.Stage`. Those of installed
        packages are added anyway.

    Returns
    -------
    RunResult
        The output folder, the run's record, and its `totals`: a GeoDataFrame with a row per
        watershed. Areas are in hectares, runoff in m3 and loads in kg, per year or per storm.

    Examples
    --------
    >>> import stormgrid
    >>> result = stormgrid.run("town.toml", update=True, progress=False)
    >>> result.record["complete"], result.record["period"]
    (True, 'per year')
    """
    return run_stages(
        RUN,
        schema_for(RUN_STAGES, RUN, stages),
        pipeline,
        ExecutorConfig(client, workers, scheduler),
        progress=progress,
        dry_run=dry_run,
        update=update,
        verify=verify,
    )
