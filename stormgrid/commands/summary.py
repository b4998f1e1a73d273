"""The parts that the commands' summaries on stdout share."""

from collections.abc import Callable
from typing import Any

from rich.console import Console

from stormgrid.accuracy.rows import BY_ROW
from stormgrid.commands.exits import print_json
from stormgrid.engine.console import summary_console, text_table
from stormgrid.engine.run_record import RunResult
from stormgrid.io.zarr.schema import NOTE
from stormgrid.report.numbers import decimal_text, percent


def show_result(result: RunResult) -> None:
    """Print what the stages say of a finished pipeline or a dry run, and where its files are."""
    console, record = summary_console(), result.record
    if NOTE in record:
        console.print(f"Note: {record[NOTE]}")
    for line in result.summary:
        console.print(line, crop=False)
    if record.get("changed") is False:
        console.print(f"Nothing is new, and {result.path} is up to date.")
    elif not record["complete"]:
        console.print(f"The inputs pass their checks. A run would write to {result.path}")
    else:
        console.print(f"\nResults: {result.path}", soft_wrap=True)
        console.print(f"Report: {result.path}/{record['report']}", soft_wrap=True)


def present(
    result: RunResult, as_json: bool, quiet: bool, show: Callable[[RunResult], None] = show_result
) -> None:
    """Print a pipeline's result in the way that the flags ask for."""
    if as_json:
        print_json({"output": str(result.path), **result.record})
    elif not quiet:
        show(result)


def show_agreement(console: Console, figures: dict[str, Any]) -> None:
    """Print an error matrix's figures: over the table's rows first, where labels share them."""
    if merged := figures.get(BY_ROW):
        console.print(f"Over the table's {len(merged['classes'])} rows, which set the loads:")
        _show_classes(console, merged)
        if (by_area := merged.get("area_weighted_accuracy")) is not None:
            console.print(f"Weighted by area, accuracy over the rows is {percent(by_area, 1)}.")
        console.print(f"\nOver the {len(figures['classes'])} labels, some of which share a row:")
    _show_classes(console, figures)


def _show_classes(console: Console, figures: dict[str, Any]) -> None:
    console.print(
        f"Overall accuracy {percent(figures['overall_accuracy'], 1)}, "
        f"kappa {decimal_text(figures['kappa'])}. "
        f"The commonest class alone would score {percent(figures['majority_baseline'], 1)}."
    )
    keys = "classes", "users_accuracy", "producers_accuracy", "conditional_kappa"
    rows = [
        (name, percent(users, 1), percent(producers, 1), decimal_text(kappa))
        for name, users, producers, kappa in zip(*(figures[key] for key in keys), strict=True)
    ]
    headings = "class", "user's", "producer's", "conditional kappa"
    console.print(text_table(headings, rows, n_left=1))
