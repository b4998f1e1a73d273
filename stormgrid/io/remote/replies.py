"""What a server's answer means."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import NamedTuple

from urllib3.exceptions import NewConnectionError, SSLError

from stormgrid.io.remote.outages import Busy
from stormgrid.io.storage.urls import redact

_PUSHING_BACK = (429, 503)
_PASSING = (408, 425, 429)
_LASTING = (501, 505)  # the server cannot do this at all


class Reply(NamedTuple):
    """Part of a file. It is shorter than was asked for at the end of the file."""

    start: int
    data: bytes
    file_size: int | None
    version: str | None  # such as an ETag


def raise_if_busy(status: int, headers: Mapping[str, str]) -> None:
    if status in _PASSING or (status >= 500 and status not in _LASTING):
        raise Busy(
            f"HTTP {status}",
            pushes_back=status in _PUSHING_BACK,
            retry_after_seconds=_retry_after_seconds(headers.get("Retry-After", "")),
        )


def describe_failure(error: BaseException) -> str:
    """An error's innermost cause, in a few words."""
    *_, cause = _causes(error)
    return redact(str(getattr(cause, "strerror", None) or cause))


def is_unreachable(error: BaseException) -> bool:
    """Whether there is no such host, nothing listens there, or it cannot prove who it is."""
    return any(isinstance(cause, NewConnectionError | SSLError) for cause in _causes(error))


def _causes(error: BaseException) -> Iterator[BaseException]:
    yield error
    inner = (*error.args, getattr(error, "reason", None), error.__cause__)
    if cause := next((each for each in inner if isinstance(each, BaseException)), None):
        yield from _causes(cause)


def _retry_after_seconds(text: str) -> float:
    """The wait in a Retry-After header, which gives seconds or a date (RFC 9110)."""
    with suppress(ValueError):
        return max(0, float(text))
    with suppress(ValueError, TypeError):
        return max(0, parsedate_to_datetime(text).timestamp() - time.time())
    return 0
