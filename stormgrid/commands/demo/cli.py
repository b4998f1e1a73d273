"""The arguments and flags of `stormgrid demo`."""

from pathlib import Path
from typing import Annotated

import typer

from stormgrid.commands.exits import reporting
from stormgrid.commands.options import AsJson, Quiet, WorkersOption, local_workers

EXAMPLE = "Example: stormgrid demo raleigh"


def demo(
    out: Annotated[Path, typer.Argument(help="The folder to write.")] = Path("stormgrid-demo"),
    workers: WorkersOption = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Map loads in Raleigh, North Carolina, from a 2.5 MB download."""
    with reporting(as_json, quiet):
        workers = local_workers(workers)
        from stormgrid.commands.demo.api import run_demo
        from stormgrid.commands.demo.summary import show_demo
        from stormgrid.commands.summary import present

        result = run_demo(out, workers)
        present(result, as_json, quiet, show_demo)
