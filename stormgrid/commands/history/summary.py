"""What `stormgrid history` prints."""

from collections import Counter
from typing import Any

from rich.console import Console

from stormgrid.commands.summary import show_cost, show_grid, show_result
from stormgrid.engine.console import text_table
from stormgrid.engine.run_record import RunResult
from stormgrid.loads.ranking import in_reading_order
from stormgrid.loads.units import load_column
from stormgrid.report.intervals import load_heading
from stormgrid.report.numbers import figure, percent, rough, rounded, signed, span


def show_history(result: RunResult) -> None:
    show_result(result, _show_change, _show_plan)


def _show_plan(console: Console, record: dict[str, Any]) -> None:
    show_grid(console, record)
    show_cost(console, record)
    if n_scenes := Counter(scene["year"] for scene in record.get("scenes", ())):
        rows = [(year, n_scenes[year]) for year in record["years"]]
        console.print(text_table(("year", "scenes"), rows, n_left=1))


def _show_change(console: Console, result: RunResult) -> None:
    record, change = result.record, result.record["change"]
    names = in_reading_order(record["pollutants"])
    headings = ["year", "mapped", "inferred", "impervious", *map(load_heading, names[:3])]
    years = [
        (
            own["year"],
            *(percent(own[key], 1) for key in ("coverage", "inferred_share", "impervious")),
            *(rounded(own[load_column(name)]) for name in names[:3]),
        )
        for own in record["by_year"]
    ]
    console.print(f"\nThe whole area, {record['period']}:")
    console.print(text_table(headings, years, n_left=1))
    rows = [
        (
            load_heading(name),
            signed(change[f"{load_column(name)}_change"], rounded),
            signed(change[f"{name}_change_percent"], rough),
            span(
                change[f"{name}_change_percent_low"], change[f"{name}_change_percent_high"], rough
            ),
        )
        for name in names
    ]
    console.print(
        f"\nFrom {record['baseline_year']} to {record['latest_year']}, on the "
        f"{figure(change['compared_ha'])} ha that every year maps:"
    )
    console.print(text_table(("", "change", "%", "90 % interval, %"), rows, n_left=1))
