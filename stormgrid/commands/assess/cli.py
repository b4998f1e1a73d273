"""The arguments and flags of `stormgrid assess`."""

from pathlib import Path
from typing import Annotated

import typer

from stormgrid.commands.exits import print_json, reporting_errors
from stormgrid.commands.options import AsJson
from stormgrid.errors import InputError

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
    out: Annotated[Path, typer.Option("--out", "-o", help="Where to save those points.")] = Path(
        "points.gpkg"
    ),
    seed: Annotated[int, typer.Option(min=0, help="Another number draws other points.")] = 0,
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
    as_json: AsJson = False,
) -> None:
    """Measure a map's accuracy, and adjust its areas for error."""
    with reporting_errors():
        n_sources = sum(given is not None for given in (reference, matrix, sample))
        if n_sources != 1 or (mapped is None) == (matrix is None):
            raise InputError(
                "Give a map and reference data, a map and `--sample N`, or `--matrix FILE`."
            )
        from stormgrid.commands.assess import api as work
        from stormgrid.commands.assess.summary import show_assessment

        weighting = work.LoadWeights(coefficients, loads)
        if mapped and reference:
            figures = work.assess_map(
                work.open_map(mapped, nodata), reference, column, layer, weighting
            )
        elif mapped:
            figures = work.write_sample(work.open_map(mapped, nodata), sample or 0, seed, out)
        else:
            figures = work.assess_matrix(str(matrix), weighting, areas)
        if as_json:
            print_json(figures)
        else:
            show_assessment(figures)
