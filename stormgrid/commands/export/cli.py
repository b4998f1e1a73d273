"""The arguments and flags of `stormgrid export`, and what it prints."""

from typing import Annotated, Any

import typer

from stormgrid.commands.exits import print_record, reporting
from stormgrid.commands.options import AsJson, Quiet, Scheduler, WorkersOption, local_workers

DEFAULT_TILE = 8192  # a whole Landsat scene is one file, and the United States a few hundred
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
    tile: Annotated[
        int,
        typer.Option(metavar="PIXELS", help="The longest side of a file. A larger grid is tiled."),
    ] = DEFAULT_TILE,
    workers: WorkersOption = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Write layers as Cloud-Optimised GeoTIFFs with STAC, and the tables as xlsx."""
    with reporting(as_json, quiet):
        workers = local_workers(workers, scheduler, "stormgrid.commands.export.tiles")
        from stormgrid.commands.export import api

        written = api.export(
            source,
            out,
            layers=layers,
            pollutants=pollutants,
            tile=tile,
            workers=workers,
            scheduler=scheduler,
        )
        print_record(written, as_json, quiet, _show)


def _show(written: dict[str, Any]) -> None:
    print(f"{len(written['files']):,} files are in {written['output']}")
    if written["catalog"]:
        print(f"{written['catalog']} lists the maps as a STAC Collection")
