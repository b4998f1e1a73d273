"""The arguments and flags of `stormgrid export`."""

from typing import Annotated

import typer

from stormgrid.commands.exits import print_json, reporting
from stormgrid.commands.options import AsJson, Quiet

EXAMPLE = "Example: stormgrid export out --layers land_use,load --pollutants TSS"


def export(
    source: Annotated[str, typer.Argument(metavar="RUN", help="A run's output folder.")],
    layers: Annotated[
        list[str] | None,
        typer.Option(
            "--layers",
            "--layer",
            metavar="NAMES",
            help="Layers, bands or `tables`. [default: all but bands]",
        ),
    ] = None,
    pollutants: Annotated[
        list[str] | None,
        typer.Option("--pollutants", "--pollutant", metavar="NAMES", help="[default: all]"),
    ] = None,
    out: Annotated[
        str | None, typer.Option("--out", "-o", help="A folder. [default: RUN/export]")
    ] = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Write layers as Cloud-Optimised GeoTIFFs, and the tables as xlsx."""
    with reporting(as_json, quiet):
        from stormgrid.commands.export import api
        from stormgrid.commands.export.summary import show_export

        written = api.export(source, out, layers=layers, pollutants=pollutants)
        if as_json:
            print_json(written)
        elif not quiet:
            show_export(written)
