"""HTTP requests that time out and retry."""

import os
from typing import Any

import requests
from requests.adapters import HTTPAdapter
from urllib3 import Retry

from stormgrid.errors import StormgridError
from stormgrid.io.storage.urls import redact

_MAY_REFUSE_ONLY_HEAD = (400, 403, 405, 501)  # a presigned link is good for one method


def timeout_seconds() -> float:
    return float(os.environ.get("STORMGRID_HTTP_TIMEOUT", 30))


def retries() -> Retry:
    """Four more tries, a little longer apart each time. A search is a POST, but safe to repeat."""
    busy = (429, 500, 502, 503, 504)
    return Retry(4, read=2, backoff_factor=0.5, status_forcelist=busy, allowed_methods=None)


def fetch(url: str, most_mb: int, headers: dict[str, str] | None = None) -> bytes:
    body = bytearray()
    try:
        with _session() as session:
            reply = session.get(url, headers=headers, timeout=timeout_seconds(), stream=True)
            reply.raise_for_status()
            for piece in reply.iter_content(2**16):
                body += piece
                if len(body) > most_mb * 1e6:
                    raise StormgridError(f"{redact(url)} is larger than the limit of {most_mb} MB.")
            return bytes(body)
    except requests.RequestException as error:
        reason = describe_failure(error)
    raise StormgridError(
        f"Could not fetch {redact(url)}: {reason}. Check the address, or try later."
    )


def head(url: str, headers: dict[str, str]) -> requests.Response:
    """A file's status and headers, which may be those of a refusal."""
    try:
        with _session() as session:
            options: dict[str, Any] = {"timeout": timeout_seconds(), "allow_redirects": True}
            reply = session.head(url, headers=headers, **options)
            if reply.status_code in _MAY_REFUSE_ONLY_HEAD:
                one_byte = headers | {"Range": "bytes=0-0"}
                reply = session.get(url, headers=one_byte, stream=True, **options)
                reply.close()
            return reply
    except requests.RequestException as error:
        reason = describe_failure(error)
    raise StormgridError(
        f"Could not reach {redact(url)}: {reason}. Check the address, or try later."
    )


def _session() -> requests.Session:
    session = requests.Session()
    for scheme in ("http://", "https://"):
        session.mount(scheme, HTTPAdapter(max_retries=retries()))
    return session


def describe_failure(error: Any) -> str:
    return redact(" ".join(str(error).split()))[:300]
