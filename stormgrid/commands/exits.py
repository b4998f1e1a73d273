"""How a command reports its result, warnings and failure, to a person or to a scheduler."""

import json
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import typer

from stormgrid.engine.console import log, silencing_progress, stderr_is_terminal
from stormgrid.errors import InputError, StormgridError, StormgridWarning
from stormgrid.io.storage.urls import redact

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_KINDS = {FAILED: "failed", BAD_INPUT: "bad_input", INTERRUPTED: "interrupted"}
_RESUME = "Interrupted. Run it again to finish what is missing."


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(record, allow_nan=False))


def print_record(
    record: dict[str, Any], as_json: bool, quiet: bool, show: Callable[[dict[str, Any]], None]
) -> None:
    """Print a command's record as JSON, as a summary, or not at all, as the flags ask."""
    if as_json:
        print_json(record)
    elif not quiet:
        show(record)


@contextmanager
def reporting(as_json: bool, quiet: bool) -> Iterator[None]:
    """Log each warning in a line, and end a failure with one message and its exit code."""
    with _logging_warnings() as warned, silencing_progress(quiet):
        try:
            yield
        except KeyboardInterrupt as error:
            log(message := _with_notes(_RESUME, error))
            if as_json:
                _print_failure(message, INTERRUPTED, warned)
            raise typer.Exit(INTERRUPTED) from None
        except Exception as error:
            message = _with_notes(str(error), error)
            if not isinstance(error, StormgridError | OSError):  # a fault of stormgrid's own
                log(redact(traceback.format_exc()).rstrip())
                message = f"{type(error).__name__}: {message}"
            exit_code = BAD_INPUT if isinstance(error, InputError) else FAILED
            announce_failure(message, exit_code, warned, as_json=as_json)
            print(f"Error: {message}", file=sys.stderr)  # scripts look for this first word
            raise typer.Exit(exit_code) from None


def _with_notes(message: str, error: BaseException) -> str:
    return redact(" ".join([message, *getattr(error, "__notes__", ())]))


def announce_failure(
    message: str, exit_code: int, warned: Sequence[str] = (), *, as_json: bool
) -> None:
    """Print all that comes before the `Error:` line: the time for a log, and the JSON object."""
    if not stderr_is_terminal():
        log(f"Stopped with exit status {exit_code}.")
    if as_json:
        _print_failure(message, exit_code, warned)


def _print_failure(message: str, exit_code: int, warned: Sequence[str]) -> None:
    failure = {
        "complete": False,
        "error": redact(message),
        "kind": _KINDS[exit_code],
        "exit_code": exit_code,
        "warnings": list(warned),
    }
    with suppress(OSError):  # a closed stdout may be the failure itself
        print_json(failure)


@contextmanager
def _logging_warnings() -> Iterator[list[str]]:
    """Send warnings to the log, and collect stormgrid's own."""
    warned: list[str] = []

    def show(message: Any, category: type[Warning], filename: str, line: int, *_: Any) -> None:
        if issubclass(category, StormgridWarning):
            warned.append(redact(str(message)))
            log(f"Warning: {warned[-1]}")
        else:
            log(redact(warnings.formatwarning(message, category, filename, line)).rstrip())

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        warnings.simplefilter("default", StormgridWarning)
        yield warned
