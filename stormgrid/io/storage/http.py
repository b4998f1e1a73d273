"""Fetch a whole small file from the web, waiting out any outage."""

from collections.abc import Iterator
from contextlib import contextmanager

import requests

from stormgrid.errors import StormgridError
from stormgrid.io.remote.limits import timeout_seconds
from stormgrid.io.remote.outages import Busy, patiently
from stormgrid.io.remote.replies import describe_failure, is_unreachable, raise_if_busy
from stormgrid.io.storage.urls import redact

_PASSING_ERRORS = (
    requests.ConnectionError,
    requests.Timeout,
    requests.exceptions.ChunkedEncodingError,
)


def fetch(url: str, most_mb: int, headers: dict[str, str] | None = None) -> bytes:
    def attempt() -> bytes:
        body = bytearray()
        with (
            one_attempt(url),
            requests.get(url, headers=headers, timeout=timeout_seconds(), stream=True) as reply,
        ):
            raise_if_busy(reply.status_code, reply.headers)
            reply.raise_for_status()
            for piece in reply.iter_content(2**16):
                body += piece
                if len(body) > most_mb * 1e6:
                    raise StormgridError(f"{redact(url)} is larger than the limit of {most_mb} MB.")
        return bytes(body)

    return patiently(url, attempt, may_be_mistyped=True)


@contextmanager
def one_attempt(url: str) -> Iterator[None]:
    """Turn an error of requests into `Busy` if it may pass, and else into a message."""
    try:
        yield
    except _PASSING_ERRORS as error:
        raise Busy(describe_failure(error), is_unreachable=is_unreachable(error)) from None
    except requests.RequestException as error:
        reason = redact(" ".join(str(error).split()))[:300]
        raise StormgridError(
            f"Could not fetch {redact(url)}: {reason}. Check the address, or try later."
        ) from None
