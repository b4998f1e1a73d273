"""The arguments and flags of `stormgrid demo`, and what it prints."""

from pathlib import Path
from typing import Annotated, Any

import typer

from stormgrid.commands.exits import reporting
from stormgrid.commands.options import AsJson, Quiet, WorkersOption, local_workers
from stormgrid.engine.console import summary_console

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
        from stormgrid.commands.demo.api import PICTURE, PIPELINE, run_demo
        from stormgrid.commands.summary import present, show_result

        def show(result: Any) -> None:
            show_result(result)
            console = summary_console()
            console.print(f"Picture: {result.path}/{PICTURE}", soft_wrap=True)
            console.print(f"Pipeline to copy: {result.path}/{PIPELINE}", soft_wrap=True)

        present(run_demo(out, workers), as_json, quiet, show)
