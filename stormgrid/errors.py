"""Errors and warnings, and the phrases that their messages share."""

import difflib
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class StormgridError(Exception):
    """A run failed for a reason that the message explains."""


class InputError(StormgridError, ValueError):
    """An input breaks a rule. The message names the value, the rule and the fix."""


class StageError(StormgridError):
    """A stage breaks its contract, as by looking up something that it did not declare."""


class UnreadableError(StormgridError):
    """A file is absent, damaged or cut short."""

    def __init__(self, message: str, file: str) -> None:
        super().__init__(message, file)  # both, so that it survives the trip from a worker
        self.file = file

    def __str__(self) -> str:
        return str(self.args[0])


class UnreadableInputError(UnreadableError, InputError):
    """The same, found while planning."""


class StormgridWarning(UserWarning):
    """An input is doubtful, but the work goes on."""


_recorded: ContextVar[tuple[list[str], bool] | None] = ContextVar("recorded_warnings", default=None)


def warn(message: str) -> None:
    """Warn the user, and note the message if a run is recording."""
    recorded, quietly = _recorded.get() or ([], False)
    if message not in recorded:
        recorded.append(message)
        if not quietly:
            warnings.warn(message, StormgridWarning, stacklevel=2)


@contextmanager
def recording_warnings(quietly: bool = False) -> Iterator[list[str]]:
    """Collect this thread's warnings, whatever the caller's warning filters say."""
    messages: list[str] = []
    token = _recorded.set((messages, quietly))
    try:
        yield messages
    finally:
        _recorded.reset(token)


def listing(values: Iterable[object], most: int = 12) -> str:
    """The first few values, for a message."""
    shown = [repr(value) if isinstance(value, str) else str(value) for value in values]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that this one is likely a misspelling of, if any."""
    by_folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return by_folded[close[0]] if close else None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    names = list({name.casefold(): name for name in known}.values())
    if (meant := nearest(word, names)) is not None:
        return f"Did you mean {meant!r}?"
    return f"Choose from {listing(names, most=20)}."


def check_choice(given: object, known: Collection[str], kind: str) -> str:
    if not isinstance(given, str) or given not in known:
        raise InputError(f"There is no {kind} {given!r}. {suggestion(str(given), known)}")
    return given
