"""The arguments and flags of `stormgrid compare`."""

from typing import Annotated

import typer

from stormgrid.commands.exits import print_json, reporting
from stormgrid.commands.options import AsJson, Quiet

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
        from stormgrid.commands.compare.summary import show_comparison

        record = api.compare(before, after, out)
        if as_json:
            print_json(record)
        elif not quiet:
            show_comparison(record)
