"""The limits on remote reading. Each is set by an environment variable."""

import os
from typing import NamedTuple

from stormgrid.errors import InputError

_of_client: dict[str, str] = {}  # on a worker, these come before its own


class Limit(NamedTuple):
    variable: str
    default: float
    lowest: float
    highest: float

    def __call__(self) -> float:
        text = _of_client.get(self.variable) or os.environ.get(self.variable, "").strip()
        try:
            value = float(text or self.default)
        except ValueError:
            value = -1
        if not self.lowest <= value <= self.highest:
            raise InputError(
                f"{self.variable} is {text!r}. Give a number from {self.lowest:g} to "
                f"{self.highest:,.0f}, or unset it."
            )
        return value


most_requests = Limit("STORMGRID_REQUESTS", 64, 1, 256)  # in flight to one server, per process
timeout_seconds = Limit("STORMGRID_HTTP_TIMEOUT", 30, 0.01, 86_400)
outage_seconds = Limit("STORMGRID_OUTAGE_SECONDS", 120, 0, 86_400)
tile_cache_mb = Limit("STORMGRID_TILE_CACHE_MB", 300, 1, 10_000_000)  # in each process

_LIMITS = most_requests, timeout_seconds, outage_seconds, tile_cache_mb


def limits_set() -> dict[str, str]:
    """The variables that are set, for a client to hand on to its workers."""
    return {limit.variable: str(limit()) for limit in _LIMITS if os.environ.get(limit.variable)}


def take_limits(limits: dict[str, str]) -> None:
    _of_client.clear()
    _of_client.update(limits)
