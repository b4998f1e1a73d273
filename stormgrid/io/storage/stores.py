"""obstore's clients, one attempt at a request with them, and which setting mends each error."""

import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import lru_cache
from typing import Any, TypeVar

import requests

from stormgrid.io.remote.limits import timeout_seconds
from stormgrid.io.remote.outages import Busy, RefusedError, absent
from stormgrid.io.storage.bucket_settings import VARIABLE
from stormgrid.io.storage.credentials import Location, S3Location, no_credentials, stated_regions
from stormgrid.io.storage.urls import redact

_BUSY_CODES = ("SlowDown", "RequestTimeout", "InternalError", "ServerBusy", "OperationAborted")
_REGION_CODES = ("AuthorizationHeaderMalformed", "IllegalLocationConstraintException")
_KEY_CODES = (
    "InvalidAccessKeyId",
    "SignatureDoesNotMatch",
    "ExpiredToken",
    "InvalidToken",
    "AuthenticationFailed",
)
_TOKEN_SERVICES = re.compile(r"/latest/(api/token|meta-data)|/computeMetadata/|/metadata/identity/")

_Result = TypeVar("_Result")

_building = threading.Lock()


@dataclass(frozen=True)
class Failure:
    """An error of obstore, parsed from its text. The body is dropped, as it can echo a token."""

    status: int | None
    code: str | None  # the service's own word. A reply to HEAD has none
    reason: str
    found_no_identity: bool
    is_unreachable: bool

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        text = str(error).partition("Debug source")[0]
        stated, code = re.search(r"status code: (\d{3})", text), re.search(r"<Code>(\w+)<", text)
        status = int(stated[1]) if stated else None
        if "redirect without LOCATION" in text:
            status = 301
        elif isinstance(error, FileNotFoundError):
            status = 404
        reason = redact(text.partition("<")[0].strip().split("\n")[0].rpartition(" - ")[2])[:200]
        if status:
            reason = f"status {status}" + (f", {code[1]}" if code else "")
        return cls(
            status,
            code[1] if code else None,
            reason,
            found_no_identity=bool(_TOKEN_SERVICES.search(text)),
            is_unreachable=bool(re.search("ConnectionRefused|dns error", str(error))),
        )

    @property
    def is_absence(self) -> bool:
        lacks_bucket = self.code in ("NoSuchBucket", "ContainerNotFound")
        return self.status == 404 and not lacks_bucket and not self.found_no_identity

    @property
    def is_passing(self) -> bool:
        if self.found_no_identity:
            return False
        if self.status is None:
            return "HTTP error" in self.reason or "timed out" in self.reason
        is_busy = self.status in (408, 429) or (self.status >= 500 and self.status != 501)
        return is_busy or self.code in _BUSY_CODES

    @property
    def may_be_wrong_region(self) -> bool:
        return self.status == 301 or (self.status == 400 and self.code in (None, *_REGION_CODES))


class DeniedError(RefusedError):
    """A plain 403, which S3 also gives for an absent file to one who may not list the bucket."""


def refusal(url: str, location: Location, failure: Failure) -> RefusedError:
    if failure.found_no_identity:
        return no_credentials(location.bucket)
    is_plain = failure.status == 403 and failure.code in (None, "AccessDenied")
    kind = DeniedError if is_plain else RefusedError
    return kind(f"Could not use {url}: {failure.reason}. {_fix(location, failure)}")


def _fix(location: Location, failure: Failure) -> str:
    entry = f'under ["{location.bucket}"] in {VARIABLE}'
    if failure.status == 404:
        server = redact(location.endpoint or "the provider's own address")
        return f"Check the bucket's name. It was sought at {server}; `endpoint` {entry} moves that."
    if failure.code in _KEY_CODES:
        own = f", or set a `profile` {entry}" if isinstance(location, S3Location) else ""
        return f"The credentials are wrong, lapsed or another service's. Renew them{own}."
    if isinstance(location, S3Location) and failure.may_be_wrong_region:
        return f"The bucket may be in another region. Set `region` {entry}, or AWS_REGION."
    if failure.status not in (401, 403):
        return "Check the bucket and the credentials."
    if not isinstance(location, S3Location):
        return f"Check that the credentials allow this, and `anonymous` {entry}."
    fixes = [
        "The request was anonymous: give credentials, and unset AWS_NO_SIGN_REQUEST or "
        f"`anonymous` {entry}."
        if location.anonymous
        else "The credentials need s3:GetObject for an input, s3:ListBucket for a folder, and "
        f"s3:PutObject and s3:DeleteObject too for the output; `profile` {entry} picks others.",
        "Without s3:ListBucket, a file that is absent gets the same answer.",
    ]
    if not location.requester_pays:
        fixes.append(f"If the bucket bills its readers, set `requester_pays = true` {entry}.")
    return " ".join(fixes)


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
    """Hide variables from obstore, in which AWS_ENDPOINT_URL_S3 always outranks any argument.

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
