"""How many requests one server is sent at a time. As in TCP, it grows until the server objects."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from stormgrid.io.remote.limits import most_requests

_FIRST_ALLOWED = 6  # a burst of new connections overflows a small server's queue
_SECONDS_BETWEEN_CUTS = 0.25  # the refusals of one burst count once
_FORGOTTEN_SECONDS = 45  # a failure this long after the last is a new outage

_holding = threading.local()


class Throttle:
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
