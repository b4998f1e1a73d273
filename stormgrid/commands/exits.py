"""Errors and warnings as a terminal shows them."""

import json
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

from stormgrid.errors import InputError, StormgridError, StormgridWarning

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


@contextmanager
def reporting_errors() -> Iterator[None]:
    """One line per warning, and one message with an exit code for what stormgrid can explain."""
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *place: Any) -> None:
            if issubclass(category, StormgridWarning):
                print(f"Warning: {message}", file=sys.stderr)
            else:
                usual(message, category, *place)

        warnings.showwarning = show  # type: ignore[assignment]
        warnings.simplefilter("default", StormgridWarning)
        try:
            yield
        except KeyboardInterrupt:
            print("Interrupted. Run it again to finish what is missing.", file=sys.stderr)
            raise typer.Exit(INTERRUPTED) from None
        except (StormgridError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(record, allow_nan=False))
