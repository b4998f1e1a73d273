"""What `stormgrid impervious` prints."""

from rich.console import Console

from stormgrid.commands.summary import show_accuracy, show_result
from stormgrid.engine.run_record import RunResult
from stormgrid.report.numbers import figure, percent


def show_impervious(result: RunResult) -> None:
    show_result(result, _show_surfaces)


def _show_surfaces(console: Console, result: RunResult) -> None:
    record = result.record
    console.print(
        f"\n{percent(record.get('impervious'), 1)} of {figure(record['mapped_ha'])} "
        "mapped ha is impervious."
    )
    show_accuracy(console, record)
    console.print(
        f'For loads, write under [loads]: impervious = "{result.path}/impervious.zarr"',
        soft_wrap=True,
    )
