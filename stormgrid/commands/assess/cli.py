"""The arguments and flags of `stormgrid assess`, and what it prints."""

from pathlib import Path
from typing import Annotated, Any

import typer

from stormgrid.commands.exits import print_record, reporting
from stormgrid.commands.options import AsJson, Quiet
from stormgrid.engine.console import summary_console, text_table
from stormgrid.report.numbers import decimal_text, percent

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
        print_record(figures, as_json, quiet, _show)


def _show(figures: dict[str, Any]) -> None:
    from stormgrid.commands.summary import show_agreement

    console = summary_console()
    if "points" in figures:
        console.print(f"{figures['points']:,} points are in {figures['output']}.", soft_wrap=True)
        console.print(
            "Fill in `reference` without looking at `stratum`, then give the file to `assess`."
        )
        return
    show_agreement(console, figures)
    if weighted := figures.get("load_weighted"):
        rows = [
            (name, rule, percent(f["overall_accuracy"], 1), decimal_text(f["kappa"]))
            for name, rules in weighted.items()
            for rule, f in rules.items()
        ]
        console.print("\nWeighted by load:")
        console.print(text_table(("pollutant", "rule", "accuracy", "kappa"), rows, n_left=2))
    if areas := figures.get("areas"):
        columns = (
            [f"{value:,.1f}" for value in areas[key]]
            for key in ("mapped_area", "area", "area_ci95")
        )
        console.print(
            "\nWeighted by area, overall accuracy is "
            f"{percent(areas['overall_accuracy'], 1)} "
            f"± {percent(areas['overall_accuracy_ci95'], 1)}."
        )
        headings = "class", f"mapped {areas['unit']}", "adjusted", "± at 95 %"
        console.print(
            text_table(headings, zip(figures["classes"], *columns, strict=True), n_left=1)
        )
        if areas["caveat"]:
            console.print(areas["caveat"])
