"""The parts that the commands' summaries on stdout share."""

from collections.abc import Callable
from typing import Any

from rich.console import Console

from stormgrid.accuracy.rows import BY_ROW
from stormgrid.commands.exits import print_json
from stormgrid.engine.console import summary_console, text_table
from stormgrid.engine.run_record import RunResult
from stormgrid.io.zarr.schema import NOTE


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
            console.print(f"Weighted by area, accuracy over the rows is {percent_text(by_area)}.")
        console.print(f"\nOver the {len(figures['classes'])} labels, some of which share a row:")
    _show_classes(console, figures)


def _show_classes(console: Console, figures: dict[str, Any]) -> None:
    console.print(
        f"Overall accuracy {percent_text(figures['overall_accuracy'])}, "
        f"kappa {decimal_text(figures['kappa'])}. "
        f"The commonest class alone would score {percent_text(figures['majority_baseline'])}."
    )
    users, producers = (
        map(percent_text, figures[f"{kind}_accuracy"]) for kind in ("users", "producers")
    )
    rows = zip(
        figures["classes"],
        users,
        producers,
        map(decimal_text, figures["conditional_kappa"]),
        strict=True,
    )
    console.print(
        text_table(("class", "user's", "producer's", "conditional kappa"), rows, n_left=1)
    )


def percent_text(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def decimal_text(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"
