"""Report a mistake in the arguments as any other bad input is reported."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from typer.core import TyperGroup

from stormgrid.commands.exits import BAD_INPUT, announce_failure

_AS_JSON = "stormgrid.as_json"


class ReportingGroup(TyperGroup):
    """Reports mistakes in the arguments. Parsing stops at one, so `--json` is sought in the raw."""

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
