"""The arguments and flags of `stormgrid init`, and what it prints."""

from pathlib import Path
from typing import Annotated, Any

import typer

from stormgrid.commands.exits import print_record, reporting
from stormgrid.commands.options import AsJson, Quiet
from stormgrid.engine.console import summary_console, text_table
from stormgrid.errors import listing

EXAMPLE = "Example: stormgrid init --watersheds basins.gpkg --map nlcd.tif --rainfall-mm 1170"


def init(
    pipeline: Annotated[Path, typer.Argument(help="The pipeline file to write.")] = Path(
        "pipeline.toml"
    ),
    watersheds: Annotated[
        str | None, typer.Option(metavar="FILE", help="Polygons to total by.")
    ] = None,
    labels: Annotated[
        str | None, typer.Option(metavar="FILE", help="Known land use to train on.")
    ] = None,
    finished: Annotated[
        str | None, typer.Option("--map", metavar="FILE", help="A finished land-use map instead.")
    ] = None,
    column: Annotated[str | None, typer.Option(help="The labels' column of classes.")] = None,
    catalog: Annotated[
        str | None,
        typer.Option(help="Of scenes, or of a place's layers. [default: planetary-computer]"),
    ] = None,
    dates: Annotated[
        str | None, typer.Option(help="[default: last year's May to September]")
    ] = None,
    coefficients: Annotated[
        str | None, typer.Option(metavar="TABLE", help="[default: the built-in that fits best]")
    ] = None,
    rainfall_mm: Annotated[
        str | None,
        typer.Option("--rainfall-mm", "--rainfall", help="Per year: a number or a raster."),
    ] = None,
    layer: Annotated[
        str | None, typer.Option(help="The watersheds' layer, in a file of several.")
    ] = None,
    labels_layer: Annotated[str | None, typer.Option(help="The labels' layer, likewise.")] = None,
    huc: Annotated[
        str | None, typer.Option(metavar="CODE", help="A US hydrologic unit, or several: A,B.")
    ] = None,
    gauge: Annotated[
        str | None, typer.Option(metavar="NUMBER", help="The basin of a USGS stream gauge.")
    ] = None,
    bbox: Annotated[
        str | None, typer.Option(metavar="W,S,E,N", help="Anywhere on Earth, in degrees.")
    ] = None,
    service: Annotated[
        str | None, typer.Option(metavar="URL", help="For --huc or --gauge. [default: USGS's]")
    ] = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Write a commented pipeline file for your files, or for a place."""
    with reporting(as_json, quiet):
        from stormgrid.commands.init.api import write_starter
        from stormgrid.commands.init.sections import InitOptions, PlaceOptions

        given = InitOptions(
            watersheds=watersheds,
            labels=labels,
            map=finished,
            column=column,
            catalog=catalog,
            dates=dates,
            coefficients=coefficients,
            rainfall_mm=rainfall_mm,
            watersheds_layer=layer,
            labels_layer=labels_layer,
            place=PlaceOptions(huc, gauge, bbox, service),
        )
        record = write_starter(pipeline, given)
        print_record(record, as_json, quiet, _show)


def _show(starter: dict[str, Any]) -> None:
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
