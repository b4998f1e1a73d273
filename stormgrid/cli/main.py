"""The Typer app. Each command imports its work when it runs, so that `--help` answers at once."""

import atexit
import gc
import io
import os
import sys
from typing import Annotated

import typer

from stormgrid._version import __version__
from stormgrid.cli.usage import ReportingGroup
from stormgrid.commands.assess import cli as assess
from stormgrid.commands.compare import cli as compare
from stormgrid.commands.demo import cli as demo
from stormgrid.commands.export import cli as export
from stormgrid.commands.history import cli as history
from stormgrid.commands.impervious import cli as impervious
from stormgrid.commands.index import cli as index
from stormgrid.commands.init import cli as init
from stormgrid.commands.run import cli as run
from stormgrid.commands.train import cli as train
from stormgrid.commands.water import cli as water

app = typer.Typer(
    cls=ReportingGroup,
    help="Stormwater pollutant loads from Landsat, per pixel and per watershed.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # its tracebacks can show local values, such as signed links
    rich_markup_mode=None,
)
app.command(epilog=run.EXAMPLE)(run.run)
app.command(epilog=run.UPDATE_EXAMPLE)(run.update)
app.command(epilog=history.EXAMPLE)(history.history)
app.command(epilog=impervious.EXAMPLE)(impervious.impervious)
app.command(epilog=water.EXAMPLE)(water.water)
app.command(epilog=demo.EXAMPLE)(demo.demo)
app.command(epilog=index.EXAMPLE)(index.index)
app.command(epilog=train.EXAMPLE)(train.train)
app.command(epilog=assess.EXAMPLE)(assess.assess)
app.command(epilog=compare.EXAMPLE)(compare.compare)
app.command(epilog=export.EXAMPLE)(export.export)
app.command(epilog=init.EXAMPLE)(init.init)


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


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that it cannot show must not end a run
        sys.stdout.reconfigure(errors="replace")
    atexit.register(gc.freeze)  # a last collection of all that was imported takes most of a second
    app(prog_name="stormgrid")
