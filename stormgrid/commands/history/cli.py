"""The arguments and flags of `stormgrid history`."""

from stormgrid.commands.exits import reporting
from stormgrid.commands.options import (
    AsJson,
    DryRun,
    PipelineArgument,
    Quiet,
    Scheduler,
    WorkersOption,
    local_workers,
)

EXAMPLE = "Example: stormgrid history city.toml"


def history(
    pipeline: PipelineArgument,
    workers: WorkersOption = None,
    scheduler: Scheduler = None,
    dry_run: DryRun = False,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Follow land use and loads year by year, and give the change since a baseline."""
    with reporting(as_json, quiet):
        if not dry_run:
            workers = local_workers(workers, scheduler, "stormgrid.stages.history.order")
        from stormgrid.commands.history import api
        from stormgrid.commands.summary import present

        result = api.history(pipeline, workers=workers, scheduler=scheduler, dry_run=dry_run)
        present(result, as_json, quiet)
