"""The commands. Each imports its work when it runs, so that `--help` answers at once."""

import atexit
import gc
import io
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import stormgrid
from stormgrid._version import __version__
from stormgrid.commands.exits import reporting_errors
from stormgrid.engine.forkserver import prestart
from stormgrid.errors import InputError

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
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler's address or file.")
]
Pipeline = Annotated[str, typer.Argument(help="The pipeline file, in TOML.")]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Check the inputs and show the plan; write nothing.")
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


def _local_workers(workers: int | None, scheduler: str | None = None) -> int | None:
    """Call this before the heavy imports, so that the workers' run beside them."""
    if scheduler:
        return workers
    prestart()
    from dask.system import CPU_COUNT

    return CPU_COUNT if workers is None else workers


def _answer(record: dict[str, Any], as_json: bool, show: Callable[[dict[str, Any]], None]) -> None:
    if as_json:
        print(json.dumps(record, allow_nan=False))
    else:
        show(record)


@app.command(epilog="Example: stormgrid run city.toml --workers 4")
def run(
    pipeline: Pipeline,
    workers: Workers = None,
    scheduler: Scheduler = None,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Run a pipeline: scenes to land use, loads and watershed totals."""
    _run("run", pipeline, workers, scheduler, as_json, dry_run=dry_run)


@app.command(epilog="Example: stormgrid update city.toml --scheduler scheduler.json")
def update(
    pipeline: Pipeline,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Search again, keep the model, and redo only what new or withdrawn scenes touch."""
    _run("run", pipeline, workers, scheduler, as_json, update=True)


@app.command(epilog="Example: stormgrid impervious ortho.toml")
def impervious(
    pipeline: Pipeline,
    workers: Workers = None,
    scheduler: Scheduler = None,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Map roofs and paving in an orthophoto."""
    _run("map_impervious", pipeline, workers, scheduler, as_json, dry_run=dry_run)


@app.command(epilog="Example: stormgrid water lake.toml")
def water(
    pipeline: Pipeline,
    workers: Workers = None,
    scheduler: Scheduler = None,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Find the water in Landsat scenes, and class it by its spectra."""
    _run("map_water", pipeline, workers, scheduler, as_json, dry_run=dry_run)


def _run(
    function: str,
    pipeline: str,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    **how: Any,
) -> None:
    with reporting_errors():
        workers = workers if how.get("dry_run") else _local_workers(workers, scheduler)
        from stormgrid.cli.summary import show_result

        show_result(
            getattr(stormgrid, function)(pipeline, workers=workers, scheduler=scheduler, **how),
            as_json,
        )


@app.command(epilog="Example: stormgrid demo raleigh")
def demo(
    out: Annotated[Path, typer.Argument(help="The folder to write.")] = Path("stormgrid-demo"),
    workers: Workers = None,
    as_json: AsJson = False,
) -> None:
    """Map loads in Raleigh, North Carolina, from a 2.5 MB download."""
    with reporting_errors():
        workers = _local_workers(workers)
        from stormgrid.cli.summary import show_result
        from stormgrid.commands.demo.api import PICTURE, PIPELINE, run_demo

        result = run_demo(out, workers)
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
        from stormgrid.commands.index.api import product_items, write_index

        if all(given is None for given in (bands, date, mask, drop, scale, offset, nodata, name)):
            items = product_items(paths)
        else:
            items = [
                own_item(OwnImage(paths, bands, date, mask, drop, scale, offset, nodata, name))
            ]
        _answer(write_index(items, out), as_json, show_index)


@app.command(epilog="Example: stormgrid train city.toml --study")
def train(
    pipeline: Pipeline,
    out: Annotated[
        str | None, typer.Option("--out", "-o", help="A folder. [default: the pipeline's]")
    ] = None,
    study: Annotated[
        bool,
        typer.Option("--study", help="Also compare sample sizes, states, structures and inputs."),
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Train a pipeline's model, save it and explain it."""
    with reporting_errors():
        from stormgrid.cli.accuracy import show_training, training_record
        from stormgrid.commands.train.api import train_pipeline

        trained = train_pipeline(pipeline, out, study, workers, scheduler)
        _answer(training_record(trained), as_json, show_training)


@app.command(
    epilog="Examples: stormgrid assess out --sample 300; "
    "stormgrid assess out points.gpkg; stormgrid assess --matrix errors.csv"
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
        from stormgrid.cli.accuracy import show_assessment
        from stormgrid.commands.assess import api as work

        weighting = work.LoadWeights(coefficients, loads)
        if mapped and reference:
            figures = work.assess_map(
                work.open_map(mapped, nodata), reference, column, layer, weighting
            )
        elif mapped:
            figures = work.write_sample(work.open_map(mapped, nodata), sample or 0, seed, out)
        else:
            figures = work.assess_matrix(str(matrix), weighting, areas)
        _answer(figures, as_json, show_assessment)


@app.command(epilog="Example: stormgrid compare out-2013 out-2023 --out change")
def compare(
    before: Annotated[str, typer.Argument(metavar="A", help="A run's output folder.")],
    after: Annotated[str, typer.Argument(metavar="B", help="Another date, table or scenario.")],
    out: Annotated[str, typer.Option("--out", "-o", help="The folder to write.")] = "comparison",
    as_json: AsJson = False,
) -> None:
    """Show how loads and land use differ between two runs."""
    with reporting_errors():
        from stormgrid.cli.summary import show_comparison
        from stormgrid.commands.compare.api import compare_runs

        _answer(compare_runs(before, after, out), as_json, show_comparison)


@app.command(epilog="Example: stormgrid export out --layers land_use,load --pollutants TSS")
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

        written = export_run(source, out, _listed(layers), _listed(pollutants))
        _answer(written, as_json, lambda r: print(f"{len(r['files'])} files are in {r['output']}"))


def _listed(given: list[str] | None) -> list[str]:
    return [name.strip() for text in given or () for name in text.split(",") if name.strip()]


@app.command(
    epilog="Example: stormgrid init --watersheds basins.gpkg --map nlcd.tif --rainfall-mm 1170"
)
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
        str | None, typer.Option(help="Of scenes. [default: planetary-computer]")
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
    as_json: AsJson = False,
) -> None:
    """Look at your files, and write a commented pipeline file for them."""
    with reporting_errors():
        from stormgrid.cli.summary import show_starter
        from stormgrid.commands.init.api import InitOptions, write_starter

        given = InitOptions(
            watersheds,
            labels,
            finished,
            column,
            catalog,
            dates,
            coefficients,
            rainfall_mm,
            layer,
            labels_layer,
        )
        _answer(write_starter(pipeline, given), as_json, show_starter)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that it cannot show must not end a run
        sys.stdout.reconfigure(errors="replace")
    atexit.register(gc.freeze)  # a last collection of all that was imported takes most of a second
    app(prog_name="stormgrid")
