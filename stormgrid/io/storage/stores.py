"""obstore's clients, and one attempt at a request with them."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import lru_cache
from typing import Any, TypeVar

import requests

from stormgrid.io.remote.limits import timeout_seconds
from stormgrid.io.remote.outages import Busy, absent
from stormgrid.io.storage.credentials import Location, S3Location, stated_regions
from stormgrid.io.storage.refusals import Failure, refusal

_Result = TypeVar("_Result")

_building = threading.Lock()


def store_of(location: Location, retries: bool = False) -> Any:
    """A bucket's client. With `retries` it repeats requests, for libraries that take a store."""
    region = stated_regions.get((location.bucket, location.endpoint))
    with _building:
        return _store(location, region, retries, timeout_seconds())


def attempt(url: str, location: Location, request: Callable[[Any], _Result]) -> _Result:
    """Try a request once, in the bucket's region. Raises `Busy`, `AbsentError`, `RefusedError`."""
    from obstore.exceptions import BaseError

    has_moved = False
    while True:
        try:
            return request(store_of(location))
        except (BaseError, FileNotFoundError, PermissionError) as error:
            failure = Failure.of(error)
        if failure.is_absence:
            raise absent(url)
        if failure.is_passing:
            reason = failure.reason + (f" at {location.endpoint}" if location.endpoint else "")
            pushes_back = failure.status in (429, 503)
            raise Busy(reason, pushes_back=pushes_back, is_unreachable=failure.is_unreachable)
        if has_moved or not (failure.may_be_wrong_region and _learn_region(location)):
            raise refusal(url, location, failure)
        has_moved = True


def _learn_region(location: Location) -> bool:
    """Ask S3 for a bucket's region, which its reply to HeadBucket states even in a refusal."""
    if not isinstance(location, S3Location):
        return False
    address = f"{location.endpoint or 'https://s3.amazonaws.com'}/{location.bucket[5:]}"
    with suppress(requests.RequestException):
        reply = requests.head(address, timeout=timeout_seconds())
        region = reply.headers.get("x-amz-bucket-region", "")
        if region.replace("-", "").isalnum():
            stated_regions[location.bucket, location.endpoint] = region
            return True
    return False


@lru_cache(maxsize=64)
def _store(location: Location, _region: str | None, retries: bool, seconds: float) -> Any:
    from obstore.store import from_url

    options = location.for_obstore()
    client: dict[str, Any] = {"timeout": timedelta(seconds=seconds)}
    if location.endpoint:
        client["allow_http"] = location.endpoint.startswith("http:")
    if not retries:
        options["retry_config"] = {"max_retries": 0}
    with _hiding(location.overruled):
        return from_url(location.bucket, client_options=client, **options)  # type: ignore[call-overload]


@contextmanager
def _hiding(variables: tuple[str, ...]) -> Iterator[None]:
    """Hide variables from obstore, which lets AWS_ENDPOINT_URL_S3 outrank any argument.

    `os.environ` is left as it is, so other threads still find them there.
    """
    hidden = {name: os.environ[name] for name in variables if name in os.environ}
    for name in hidden:
        os.unsetenv(name)
    try:
        yield
    finally:
        for name, value in hidden.items():
            os.putenv(name, value)
