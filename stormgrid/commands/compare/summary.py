"""What `stormgrid compare` prints."""

from typing import Any

from stormgrid.commands.compare.page import change_rows
from stormgrid.engine.console import summary_console, text_table
from stormgrid.report.numbers import figure


def show_comparison(record: dict[str, Any]) -> None:
    console = summary_console()
    console.print(
        f"Compared {figure(record['compared_ha'])} ha, "
        f"{record['coverage']:.0%} of the area, in kg {record['period']}:"
    )
    rows = change_rows(record)
    console.print(
        text_table(("", "before", "after", "change", "could be map error"), rows, n_left=1)
    )
    console.print(f"Open {record['output']}/comparison.html", soft_wrap=True)
