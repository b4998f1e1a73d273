"""The flags that commands share. This module must stay light, so that `--help` answers at once."""

from typing import Annotated

import typer

from stormgrid.engine.forkserver import prestart

Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Local worker processes. [default: one per core]")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler's address or file.")
]
Pipeline = Annotated[str, typer.Argument(help="The pipeline file, in TOML.")]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Check the inputs and show the plan; write nothing.")
]
AsJson = Annotated[
    bool, typer.Option("--json", help="Print the result or the failure as one JSON object.")
]
Quiet = Annotated[
    bool, typer.Option("--quiet", "-q", help="Print only warnings, errors and --json's object.")
]


def local_workers(
    workers: int | None, scheduler: str | None = None, tasks: str = "stormgrid.stages.order"
) -> int | None:
    """Call this before the heavy imports, so that the workers' run beside them.

    `tasks` names the module that holds what the workers will run.
    """
    if scheduler:
        return workers
    prestart(tasks)
    from dask.system import CPU_COUNT

    return CPU_COUNT if workers is None else workers
