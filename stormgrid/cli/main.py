"""The commands. Each imports its work when it runs, so that `--help` answers at once."""

import os
from pathlib import Path
from typing import Annotated

import typer

from stormgrid._version import __version__
from stormgrid.cli.exits import reporting_errors

app = typer.Typer(
    help="Stormwater pollutant loads from Landsat, per pixel and per watershed.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # its tracebacks can show local values, such as signed links
    rich_markup_mode=None,
)

Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Local worker processes. [default: one per core]")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"stormgrid {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    # Dask supplies the parallelism; idle BLAS threads would only slow the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def _or_all_cores(workers: int | None) -> int:
    from dask.system import CPU_COUNT

    return CPU_COUNT if workers is None else workers


@app.command(epilog="Example: stormgrid run city.toml --workers 4")
def run(
    pipeline: Annotated[Path, typer.Argument(help="The pipeline file, in TOML.")],
    workers: Workers = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the inputs and show the plan; write nothing.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Run a pipeline: scenes to land use, loads and watershed totals."""
    with reporting_errors():
        from stormgrid.cli.summary import show_result
        from stormgrid.pipeline.run import run as run_pipeline

        workers = workers if scheduler else _or_all_cores(workers)
        result = run_pipeline(pipeline, workers=workers, scheduler=scheduler, dry_run=dry_run)
        show_result(result, as_json)


@app.command(epilog="Example: stormgrid demo raleigh")
def demo(
    out: Annotated[Path, typer.Argument(help="The folder to write.")] = Path("stormgrid-demo"),
    workers: Workers = None,
    as_json: AsJson = False,
) -> None:
    """Map loads in Raleigh, North Carolina, from a 2.5 MB download."""
    with reporting_errors():
        from stormgrid.cli.summary import show_result
        from stormgrid.pipeline.demo import PICTURE, PIPELINE, run_demo

        result = run_demo(out, _or_all_cores(workers))
        show_result(result, as_json, {"Picture": PICTURE, "Pipeline to copy": PIPELINE})


@app.command(
    epilog="Examples: stormgrid index downloads/ --out scenes; "
    "stormgrid index stack.tif --bands blue,green,red,nir08,mask --drop 2,4 --date 2002-04-16"
)
def index(
    paths: Annotated[list[Path], typer.Argument(help="USGS products, or one scene's GeoTIFFs.")],
    out: Annotated[
        Path, typer.Option("--out", "-o", help="A folder, or a .json file. Scenes are added to it.")
    ] = Path("scenes"),
    bands: Annotated[
        str | None,
        typer.Option(
            metavar="NAMES", help="Your files' bands in order, with - for one to leave out."
        ),
    ] = None,
    date: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD", help="When your image was taken.")
    ] = None,
    mask: Annotated[Path | None, typer.Option(help="A cloud mask in a file of its own.")] = None,
    drop: Annotated[
        str | None, typer.Option(metavar="VALUES", help="The mask's values to drop.")
    ] = None,
    scale: Annotated[
        float | None, typer.Option(help="Reflectance = count x scale + offset.")
    ] = None,
    offset: Annotated[float | None, typer.Option(help="See --scale.")] = None,
    nodata: Annotated[
        float | None, typer.Option(help="The gap value, if the files have no tag.")
    ] = None,
    name: Annotated[str | None, typer.Option("--id", help="A name for the scene.")] = None,
    as_json: AsJson = False,
) -> None:
    """Make a STAC catalog of USGS downloads, or of your own GeoTIFFs."""
    with reporting_errors():
        from stormgrid.catalog.own_images import OwnImage, own_item
        from stormgrid.cli.summary import show_index
        from stormgrid.pipeline.indexing import product_items, write_index

        if all(given is None for given in (bands, date, mask, drop, scale, offset, nodata, name)):
            items = product_items(paths)
        else:
            items = [
                own_item(OwnImage(paths, bands, date, mask, drop, scale, offset, nodata, name))
            ]
        show_index(write_index(items, out), as_json)


def main() -> None:
    app(prog_name="stormgrid")
