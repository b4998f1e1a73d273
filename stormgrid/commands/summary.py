"""The parts that the commands' summaries on stdout share."""

from collections.abc import Callable
from typing import Any

from rich.console import Console
from rich.filesize import decimal

from stormgrid.accuracy.rows import BY_ROW, leading
from stormgrid.commands.exits import print_json
from stormgrid.engine.console import summary_console, text_table
from stormgrid.engine.run_record import RunResult, plain_totals
from stormgrid.grid.coordinates import describe_crs
from stormgrid.io.zarr.schema import NOTE
from stormgrid.report.levels import ACCURACY_HEADINGS, accuracy_rows


def present(
    result: RunResult, show: Callable[[RunResult], None], as_json: bool, quiet: bool
) -> None:
    """Print a pipeline's result in the way that the flags ask for."""
    if as_json:
        print_json({"output": str(result.path), **result.record})
    elif not quiet:
        show(result)


def show_grid(console: Console, record: dict[str, Any]) -> None:
    grid = record["grid"]
    (height, width), size = grid["shape"], grid["transform"][0]
    console.print(f"Grid: {width:,} x {height:,} pixels of {size:g} in {describe_crs(grid['crs'])}")


def show_cost(console: Console, record: dict[str, Any]) -> None:
    console.print(f"Chunks: {record['chunks']:,}, in {record['tasks']:,} tasks")
    console.print(f"To read: {decimal(record['bytes_to_read'])} of pixels, less once compressed")
    if record["requests"]:
        console.print(f"Requests: about {record['requests']:,}, to read and to write")
    console.print(
        f"Peak memory: about {decimal(record['peak_memory_bytes'])} per worker, "
        f"and {decimal(record['client_memory_bytes'])} for the client"
    )


def show_result(
    result: RunResult,
    show_figures: Callable[[Console, RunResult], None],
    show_plan: Callable[[Console, dict[str, Any]], None] = show_grid,
) -> None:
    """Print a finished pipeline's figures and files, or a dry run's plan."""
    console = summary_console()
    if NOTE in result.record:
        console.print(f"Note: {result.record[NOTE]}")
    if result.record.get("changed") is False:
        console.print(f"Nothing is new, and {result.path} is up to date.")
        return
    if plain_totals(result) is None:
        show_plan(console, result.record)
        console.print(f"The inputs pass their checks. A run would write to {result.path}")
        return
    show_figures(console, result)
    console.print(f"\nResults: {result.path}", soft_wrap=True)
    console.print(f"Report: {result.path}/{result.record['report']}", soft_wrap=True)


def show_accuracy(console: Console, record: dict[str, Any]) -> None:
    if record.get("overall_accuracy") is None:
        return
    first = leading(record)
    kappa = "" if first["kappa"] is None else f" (kappa {first['kappa']:.2f})"
    text = f"Agreement with held-out labels: {first['overall_accuracy']:.1%}{kappa}"
    if merged := record.get(BY_ROW):
        text += (
            f" over the table's {len(merged['classes'])} rows, which set the loads; "
            f"{record['overall_accuracy']:.1%} over the {sum(map(len, merged['labels']))} labels"
        )
    console.print(text)


def show_levels(console: Console, record: dict[str, Any]) -> None:
    if rows := accuracy_rows(record):
        console.print("\nHeld-out accuracy of load levels:")
        console.print(text_table(ACCURACY_HEADINGS, rows, n_left=1))


def show_agreement(console: Console, figures: dict[str, Any]) -> None:
    """The table's rows come first, where labels share them."""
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
