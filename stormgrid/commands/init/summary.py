"""What `stormgrid init` prints."""

from typing import Any

from stormgrid.engine.console import summary_console, text_table
from stormgrid.errors import listing


def show_starter(starter: dict[str, Any]) -> None:
    console = summary_console()
    classes = f", for {len(starter['classes'])} classes" if starter["classes"] else ""
    console.print(f"Wrote {starter['pipeline']}{classes}.")
    if starter["names"]:
        console.print(text_table(("label", "name in the map"), starter["names"].items(), n_left=2))
    if starter["guessed"]:
        console.print("Check these guesses under [land_use.classes]:")
        console.print(text_table(("label", "row"), starter["guessed"].items(), n_left=2))
    if starter["need_a_row"]:
        console.print(
            "These need a coefficient row. Fill them in under [land_use.classes]: "
            f"{listing(starter['need_a_row'], most=100)}"
        )
    console.print(f"Then: stormgrid run {starter['pipeline']}")
