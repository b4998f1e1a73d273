"""What `stormgrid compare` prints."""

from typing import Any

from stormgrid.commands.compare.page import CHANGE_HEADINGS, change_note, change_rows
from stormgrid.engine.console import summary_console, text_table
from stormgrid.report.numbers import figure


def show_comparison(record: dict[str, Any]) -> None:
    console = summary_console()
    console.print(
        f"Compared {figure(record['compared_ha'])} ha, "
        f"{record['coverage']:.0%} of the area, {record['period']}:"
    )
    console.print(text_table(("", *CHANGE_HEADINGS), change_rows(record), n_left=1))
    console.print(change_note(record))
    console.print(f"Open {record['output']}/comparison.html", soft_wrap=True)
