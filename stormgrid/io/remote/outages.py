"""Tell an outage from damage, wait it out, and send no server more than it will take."""

import logging
import os
import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar
from urllib.parse import urlsplit

from stormgrid.errors import StormgridError, UnreadableError
from stormgrid.io.remote.limits import most_requests, outage_seconds
from stormgrid.io.storage.urls import redact

_Result = TypeVar("_Result")

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.05, 10
_PAUSE_PER_WAIT = 0.1  # so that the end of an outage is seen within a tenth of its length
_UNKNOWN_HOST_SECONDS = 1.5
_QUIET_SECONDS, _REMINDER_SECONDS = 2, 30

_FIRST_ALLOWED = 6  # a burst of new connections overflows a small server's queue
_SECONDS_BETWEEN_CUTS = 0.25  # the refusals of one burst count once
_FORGOTTEN_SECONDS = 45  # a failure this long after the last is a new outage

_holding = threading.local()


class Busy(Exception):
    """One attempt failed in a way that may pass. It never reaches the user."""

    def __init__(
        self,
        reason: str,
        *,
        pushes_back: bool = False,
        retry_after_seconds: float = 0,
        is_unreachable: bool = False,
    ) -> None:
        super().__init__(redact(" ".join(reason.split()))[:300].rstrip("."))
        self.pushes_back = pushes_back  # it asks for fewer requests
        self.retry_after_seconds = retry_after_seconds
        self.is_unreachable = is_unreachable  # no such host, or nothing listens there


class OutageError(StormgridError):
    """A server stayed down. Its files may be sound, so they are never skipped."""


class RefusedError(StormgridError):
    """A server will not give a file, for a reason that a setting mends."""


class AbsentError(UnreadableError):
    """A server says that it has no such file."""


def absent(href: str) -> AbsentError:
    name = redact(href)
    return AbsentError(f"Could not read {name}: the server has no such file.", name)


_listeners: list[Callable[[str], None]] = []
_told_at: dict[str, float] = {}  # by server
_stopping = threading.Condition()
_n_stops = 0


@contextmanager
def telling_of_waits(listener: Callable[[str], None]) -> Iterator[None]:
    """Tell the listener of each wait for a server in the block. With none, waits are logged."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def stop_waiting() -> None:
    """End every wait that is under way, so that an interrupted run can close."""
    global _n_stops
    with _stopping:
        _n_stops += 1
        _stopping.notify_all()


def patiently(url: str, attempt: Callable[[], _Result], may_be_mistyped: bool = False) -> _Result:
    """Call `attempt` until it raises no `Busy`, for as long as an outage may last.

    An address that `may_be_mistyped` is given up on quickly if its server has never answered.
    """
    server = redact(f"//{urlsplit(url).netloc.rpartition('@')[2]}").removeprefix("//")
    throttle, n_stops = throttle_for(server), _n_stops
    since, pause = time.monotonic(), _FIRST_PAUSE_SECONDS
    while True:
        _sleep(throttle.seconds_to_wait(), n_stops)
        with throttle.slot():
            try:
                result = attempt()
            except Busy as error:
                busy = error
            else:
                throttle.succeeded()
                return result
        limit = outage_seconds()
        since = min(since, throttle.failed(busy.pushes_back, min(busy.retry_after_seconds, limit)))
        waited = time.monotonic() - since
        if may_be_mistyped and busy.is_unreachable and not throttle.has_answered:
            if waited >= min(_UNKNOWN_HOST_SECONDS, limit):
                raise OutageError(
                    f"Could not reach {redact(url)}: {busy}. Check the address, or try later."
                )
        elif waited >= limit or busy.retry_after_seconds > limit:
            raise _gave_up(server, url, busy, waited)
        elif max(waited, busy.retry_after_seconds) >= _QUIET_SECONDS:
            _tell(server, f"Waiting for {server} ({busy}): {waited:.0f} s of at most {limit:.0f}.")
        _sleep(pause * random.uniform(0.5, 1), n_stops)
        longest = min(max(_PAUSE_PER_WAIT * waited, 0.5), _LONGEST_PAUSE_SECONDS)
        pause = min(2 * pause, longest)


def _gave_up(server: str, url: str, busy: Busy, waited: float) -> OutageError:
    how = f"failed for {waited:.0f} s"
    if busy.retry_after_seconds > outage_seconds():
        how = f"asks for a wait of {busy.retry_after_seconds:.0f} s"
    return OutageError(
        f"The server {server} {how}, on {redact(url)}: {busy}. Run again later: finished chunks "
        f"are kept. To wait longer, raise {outage_seconds.variable}."
    )


def _sleep(seconds: float, n_stops: int) -> None:
    with _stopping:
        if _stopping.wait_for(lambda: _n_stops != n_stops, max(seconds, 0)) and seconds > 0:
            raise OutageError("The run was stopped while it waited for a server.")


def _tell(server: str, message: str) -> None:
    now = time.monotonic()
    with _stopping:
        if now - _told_at.get(server, -_REMINDER_SECONDS) < _REMINDER_SECONDS:
            return
        _told_at[server] = now
    tell_of_wait(message)


def tell_of_wait(message: str) -> None:
    listener = _listeners[-1] if _listeners else logging.getLogger("stormgrid").warning
    listener(message)


class Throttle:
    """How many requests one server is sent at a time. As in TCP, it grows until that objects."""

    def __init__(self) -> None:
        self.has_answered = False
        self._changed = threading.Condition()
        self._allowed, self._in_flight = float(_FIRST_ALLOWED), 0
        self._cut_at: float | None = None
        self._not_before = 0.0
        self._failing: tuple[float, float] | None = None  # the first and last failure in a row

    @contextmanager
    def slot(self) -> Iterator[None]:
        if getattr(_holding, "slot", False):  # a request that needs a token fetches that first
            yield
            return
        most = most_requests()
        with self._changed:
            self._changed.wait_for(lambda: self._in_flight < min(int(self._allowed), most))
            self._in_flight += 1
        _holding.slot = True
        try:
            yield
        finally:
            _holding.slot = False
            with self._changed:
                self._in_flight -= 1
                self._changed.notify(2)

    def seconds_to_wait(self) -> float:
        """What is left of a wait that the server asked for."""
        return self._not_before - time.monotonic()

    def succeeded(self) -> None:
        with self._changed:
            self.has_answered, self._failing = True, None
            step = 1 if self._cut_at is None else 1 / self._allowed
            self._allowed = min(self._allowed + step, most_requests())

    def failed(self, pushes_back: bool, retry_after_seconds: float) -> float:
        """Return when the server began to fail every request."""
        now = time.monotonic()
        with self._changed:
            if pushes_back and (self._cut_at is None or now - self._cut_at > _SECONDS_BETWEEN_CUTS):
                self._allowed, self._cut_at = max(self._allowed / 2, 1), now
            self._not_before = max(self._not_before, now + retry_after_seconds)
            is_same_outage = self._failing and now - self._failing[1] < _FORGOTTEN_SECONDS
            self._failing = self._failing[0] if self._failing and is_same_outage else now, now
            return self._failing[0]

    def forget_failures(self) -> None:
        self._failing = None


_throttles: dict[tuple[int, str], Throttle] = {}


def throttle_for(server: str) -> Throttle:
    key = os.getpid(), server
    return _throttles.get(key) or _throttles.setdefault(key, Throttle())


def forget_failures() -> None:
    """Forget every server's outage, so that a new run waits its own full time."""
    for throttle in list(_throttles.values()):
        throttle.forget_failures()
