"""The Typer app. Each command imports its work when it runs, so that `--help` answers at once."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from stormgrid._version import __version__
from stormgrid.commands.assess import cli as assess
from stormgrid.commands.compare import cli as compare
from stormgrid.commands.demo import cli as demo
from stormgrid.commands.exits import BAD_INPUT, announce_failure
from stormgrid.commands.export import cli as export
from stormgrid.commands.history import cli as history
from stormgrid.commands.impervious import cli as impervious
from stormgrid.commands.index import cli as index
from stormgrid.commands.init import cli as init
from stormgrid.commands.run import cli as run
from stormgrid.commands.train import cli as train
from stormgrid.commands.water import cli as water

_AS_JSON = "stormgrid.as_json"


class ReportingGroup(TyperGroup):
    """Reports a mistake in the arguments as any other bad input is reported.

    Parsing stops at a mistake, so this looks for `--json` in the raw arguments.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if not args:  # the help is shown
            return super().parse_args(ctx, args)
        ctx.meta[_AS_JSON] = "--json" in args
        with _announcing_usage_errors(ctx.meta[_AS_JSON]):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        with _announcing_usage_errors(ctx.meta.get(_AS_JSON, False)):
            return super().invoke(ctx)


@contextmanager
def _announcing_usage_errors(as_json: bool) -> Iterator[None]:
    """Announce a usage error and pass it on. Typer then prints the usage and the `Error:` line."""
    try:
        yield
    except Exception as error:
        # Typer exports no UsageError: it is Click's class in some versions, and a copy in others.
        if hasattr(error, "format_message"):
            announce_failure(error.format_message(), BAD_INPUT, as_json=as_json)
        raise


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
