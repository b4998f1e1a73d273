"""The flags that commands share. This module must stay light, so that `--help` answers at once."""

from collections.abc import Callable
from importlib import import_module
from typing import Annotated

import typer

from stormgrid.commands.exits import reporting
from stormgrid.engine.forkserver import prestart
from stormgrid.engine.process import importing, keep_freed_memory

_MOST_THREADS = 8  # chunk tasks hold the GIL for about a tenth of their time

WorkersOption = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        help="Local worker processes. [default: a thread per core, or past 8 cores a process each]",
    ),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler's address or file.")
]
PipelineArgument = Annotated[str, typer.Argument(help="The pipeline file, in TOML.")]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Check the inputs and show the plan; write nothing.")
]
AsJson = Annotated[
    bool, typer.Option("--json", help="Print the result or the failure as one JSON object.")
]
Quiet = Annotated[
    bool, typer.Option("--quiet", "-q", help="Print only warnings, errors and --json's object.")
]


def pipeline_command(name: str, function: str, tasks: str, about: str) -> Callable[..., None]:
    """Make the command `name`, which gives a pipeline file to `function` in that command's `api`.

    `tasks` is the module that workers import, and `about` is the command's line in `--help`.
    """

    def command(
        pipeline: PipelineArgument,
        workers: WorkersOption = None,
        scheduler: Scheduler = None,
        dry_run: DryRun = False,
        as_json: AsJson = False,
        quiet: Quiet = False,
    ) -> None:
        with reporting(as_json, quiet):
            if not dry_run:
                workers = local_workers(workers, scheduler, tasks)
            from stormgrid.commands.summary import present

            run = getattr(import_module(f"stormgrid.commands.{name}.api"), function)
            result = run(pipeline, workers=workers, scheduler=scheduler, dry_run=dry_run)
            present(result, as_json, quiet)

    command.__name__, command.__doc__ = name, about
    return command


def local_workers(
    workers: int | None, scheduler: str | None = None, tasks: str = "stormgrid.stages.order"
) -> int | None:
    """Return how many processes to start, or None for threads, which start sooner and copy nothing.

    Call this before the heavy imports, so that the workers' imports run beside them. `tasks` names
    the module that holds what the workers will run.
    """
    with importing():
        if not scheduler:
            workers = _default_workers() if workers is None else workers
            if workers is None:
                keep_freed_memory()
            else:
                prestart(tasks)
        import_module(tasks)
    return workers


def _default_workers() -> int | None:
    from dask.system import CPU_COUNT

    return CPU_COUNT if CPU_COUNT > _MOST_THREADS else None
