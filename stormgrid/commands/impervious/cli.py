"""The arguments and flags of `stormgrid impervious`."""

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

EXAMPLE = "Example: stormgrid impervious ortho.toml"


def impervious(
    pipeline: PipelineArgument,
    workers: WorkersOption = None,
    scheduler: Scheduler = None,
    dry_run: DryRun = False,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Map roofs and paving in an orthophoto."""
    with reporting(as_json, quiet):
        if not dry_run:
            workers = local_workers(workers, scheduler, "stormgrid.stages.impervious.stage")
        from stormgrid.commands.impervious import api
        from stormgrid.commands.summary import present

        result = api.map_impervious(pipeline, workers=workers, scheduler=scheduler, dry_run=dry_run)
        present(result, as_json, quiet)
