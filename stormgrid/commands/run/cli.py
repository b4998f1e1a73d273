"""The arguments and flags of `stormgrid run` and `stormgrid update`."""

from typing import Annotated

import typer

from stormgrid.commands.exits import reporting
from stormgrid.commands.options import (
    AsJson,
    PipelineArgument,
    Quiet,
    Scheduler,
    WorkersOption,
    local_workers,
    pipeline_command,
)

EXAMPLE = "Example: stormgrid run city.toml --workers 4"
UPDATE_EXAMPLE = "Example: stormgrid update city.toml --scheduler scheduler.json"
run = pipeline_command(
    "run",
    function="run",
    tasks="stormgrid.stages.order",
    about="Run a pipeline: scenes to land use, loads and watershed totals.",
)


def update(
    pipeline: PipelineArgument,
    workers: WorkersOption = None,
    scheduler: Scheduler = None,
    verify: Annotated[
        bool, typer.Option("--verify", help="Check the stored chunks even if nothing is new.")
    ] = False,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Search again, keep the model, and redo only what new or withdrawn scenes touch."""
    with reporting(as_json, quiet):
        workers = local_workers(workers, scheduler)
        from stormgrid.commands.run import api
        from stormgrid.commands.summary import present

        result = api.run(pipeline, workers=workers, scheduler=scheduler, update=True, verify=verify)
        present(result, as_json, quiet)
