"""What `stormgrid demo` prints."""

from stormgrid.commands.demo.api import PICTURE, PIPELINE
from stormgrid.commands.summary import show_result
from stormgrid.engine.console import summary_console
from stormgrid.engine.run_record import RunResult


def show_demo(result: RunResult) -> None:
    show_result(result)
    console = summary_console()
    console.print(f"Picture: {result.path}/{PICTURE}", soft_wrap=True)
    console.print(f"Pipeline to copy: {result.path}/{PIPELINE}", soft_wrap=True)
