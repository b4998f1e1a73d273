"""The arguments and flags of `stormgrid compare`, and what it prints."""

from typing import Annotated, Any

import typer

from stormgrid.commands.exits import print_record, reporting
from stormgrid.commands.options import AsJson, Quiet
from stormgrid.engine.console import summary_console, text_table
from stormgrid.report.numbers import figure

EXAMPLE = "Example: stormgrid compare out-2013 out-2023 --out change"


def compare(
    before: Annotated[str, typer.Argument(metavar="A", help="A run's output folder.")],
    after: Annotated[str, typer.Argument(metavar="B", help="Another date, table or scenario.")],
    out: Annotated[str, typer.Option("--out", "-o", help="The folder to write.")] = "comparison",
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Show how loads and land use differ between two runs."""
    with reporting(as_json, quiet):
        from stormgrid.commands.compare import api

        print_record(api.compare(before, after, out), as_json, quiet, _show)


def _show(record: dict[str, Any]) -> None:
    from stormgrid.commands.compare.page import CHANGE_HEADINGS, change_note, change_rows

    console = summary_console()
    console.print(
        f"Compared {figure(record['compared_ha'])} ha, "
        f"{record['coverage']:.0%} of the area, {record['period']}:"
    )
    console.print(text_table(("", *CHANGE_HEADINGS), change_rows(record), n_left=1))
    console.print(change_note(record))
    console.print(f"Open {record['output']}/comparison.html", soft_wrap=True)
