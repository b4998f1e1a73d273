"""The arguments and flags of `stormgrid export`."""

from typing import Annotated

import typer

from stormgrid.commands.exits import print_json, reporting_errors
from stormgrid.commands.options import AsJson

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
) -> None:
    """Write layers as Cloud-Optimised GeoTIFFs, and the tables as xlsx."""
    with reporting_errors():
        from stormgrid.commands.export.api import export_run
        from stormgrid.commands.export.summary import show_export

        written = export_run(source, out, _listed(layers), _listed(pollutants))
        if as_json:
            print_json(written)
        else:
            show_export(written)


def _listed(given: list[str] | None) -> list[str]:
    return [name.strip() for text in given or () for name in text.split(",") if name.strip()]
