"""The arguments and flags of `stormgrid assess`."""

from pathlib import Path
from typing import Annotated

import typer

from stormgrid.commands.exits import print_json, reporting
from stormgrid.commands.options import AsJson, Quiet

EXAMPLE = (
    "Examples: stormgrid assess out --sample 300; "
    "stormgrid assess out points.gpkg; "
    "stormgrid assess --matrix errors.csv"
)


def assess(
    mapped: Annotated[
        str | None,
        typer.Argument(metavar="MAP", help="A run's folder, a mosaic.zarr or a raster."),
    ] = None,
    reference: Annotated[str | None, typer.Argument(help="Points, polygons or a raster.")] = None,
    matrix: Annotated[
        str | None, typer.Option(metavar="FILE", help="Assess this error matrix instead.")
    ] = None,
    sample: Annotated[
        int | None, typer.Option(metavar="N", help="Draw stratified random points to label.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", help="Where to save those points. [default: points.gpkg]"),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, help="Another number draws other points. [default: 0]")
    ] = None,
    column: Annotated[str | None, typer.Option(help="The reference's column of classes.")] = None,
    layer: Annotated[str | None, typer.Option(help="The reference's layer.")] = None,
    nodata: Annotated[float | None, typer.Option(help="A value that means no class.")] = None,
    coefficients: Annotated[
        str | None, typer.Option(metavar="TABLE", help="Weight errors by this table's loads.")
    ] = None,
    loads: Annotated[
        str | None,
        typer.Option(metavar="A,B,...", help="Weight errors by these loads, one per class."),
    ] = None,
    areas: Annotated[
        str | None,
        typer.Option(metavar="A,B,...", help="With --matrix: mapped hectares per class."),
    ] = None,
    legend: Annotated[
        str | None, typer.Option(help="With --coefficients: the codes' legend, such as corine.")
    ] = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Measure a map's accuracy, and adjust its areas for error."""
    with reporting(as_json, quiet):
        from stormgrid.commands.assess import api
        from stormgrid.commands.assess.summary import show_assessment

        figures = api.assess(
            mapped,
            reference,
            matrix=matrix,
            sample=sample,
            out=out,
            seed=seed,
            column=column,
            layer=layer,
            nodata=nodata,
            coefficients=coefficients,
            loads=loads,
            areas=areas,
            legend=legend,
        )
        if as_json:
            print_json(figures)
        elif not quiet:
            show_assessment(figures)
