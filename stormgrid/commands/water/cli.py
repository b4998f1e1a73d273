"""The arguments and flags of `stormgrid water`."""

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

EXAMPLE = "Example: stormgrid water lake.toml"


def water(
    pipeline: PipelineArgument,
    workers: WorkersOption = None,
    scheduler: Scheduler = None,
    dry_run: DryRun = False,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Find the water in Landsat scenes, and class it by its spectra."""
    with reporting(as_json, quiet):
        if not dry_run:
            workers = local_workers(workers, scheduler, "stormgrid.stages.water.stage")
        from stormgrid.commands.summary import present
        from stormgrid.commands.water import api

        result = api.map_water(pipeline, workers=workers, scheduler=scheduler, dry_run=dry_run)
        present(result, as_json, quiet)
