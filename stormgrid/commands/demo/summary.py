"""What `stormgrid demo` prints."""

from stormgrid.commands.demo.api import PICTURE, PIPELINE
from stormgrid.commands.run.summary import show_run
from stormgrid.engine.console import summary_console
from stormgrid.engine.run_record import RunResult


def show_demo(result: RunResult) -> None:
    show_run(result)
    console = summary_console()
    console.print(f"Picture: {result.path}/{PICTURE}", soft_wrap=True)
    console.print(f"Pipeline to copy: {result.path}/{PIPELINE}", soft_wrap=True)
