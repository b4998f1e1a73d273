"""The settings that a user gives single buckets, in the TOML that STORMGRID_BUCKETS names."""

import os
import tomllib
from dataclasses import dataclass, fields
from typing import Any

from stormgrid.errors import InputError, suggestion
from stormgrid.io.storage.urls import local_path, redact

VARIABLE = "STORMGRID_BUCKETS"
AMAZON = "aws"  # as an `endpoint`: Amazon's own, whatever the environment says
_KEYS_BY_SCHEME = {
    "s3": ("profile", "endpoint", "region", "anonymous", "requester_pays"),
    "az": ("account", "endpoint", "anonymous"),
    "gs": ("anonymous",),
}


@dataclass(frozen=True)
class BucketSettings:
    """One bucket's settings, with no secret. None is left to the catalog and the environment."""

    profile: str | None = None
    endpoint: str | None = None
    region: str | None = None
    account: str | None = None
    anonymous: bool | None = None
    requester_pays: bool | None = None


def bucket_of(url: str) -> str:
    """The bucket that a URL lies in, such as "s3://name"."""
    return "/".join(url.split("/", 3)[:3])


def own_settings(url: str) -> BucketSettings:
    given = os.environ.get(VARIABLE)
    return (read_bucket_settings(given) if given else {}).get(bucket_of(url), BucketSettings())


def is_inline(given: str) -> bool:
    return given.lstrip().startswith(("[", '"', "'"))


def read_bucket_settings(given: str) -> dict[str, BucketSettings]:
    """Each bucket's settings, from a file's path or from TOML itself, which suits a container."""
    try:
        text = given if is_inline(given) else local_path(given).read_text("utf-8-sig")
        tables = tomllib.loads(text)
    except OSError as error:
        raise InputError(
            f"{VARIABLE} names {redact(given)}, which cannot be read: {error.strerror}. "
            "Give a TOML file that the client and every worker can open."
        ) from None
    except ValueError as error:
        raise InputError(f"{VARIABLE} is not valid TOML: {error}. Correct it.") from None
    return {name.rstrip("/"): _checked(name.rstrip("/"), keys) for name, keys in tables.items()}


def _checked(bucket: str, keys: Any) -> BucketSettings:
    scheme, _, name = bucket.partition("://")
    if scheme not in _KEYS_BY_SCHEME or not name or "/" in name or not isinstance(keys, dict):
        raise InputError(
            f"{VARIABLE} has the entry {redact(bucket)!r}. Each must be a table that is named "
            'after a whole bucket, such as ["s3://my-bucket"].'
        )
    switches = {each.name for each in fields(BucketSettings) if each.type == bool | None}
    for key, value in keys.items():
        subject = f"{VARIABLE} gives {bucket} `{key}`"
        if key not in _KEYS_BY_SCHEME[scheme]:
            raise InputError(
                f"{subject}, which is no setting. {suggestion(key, _KEYS_BY_SCHEME[scheme])}"
            )
        if not isinstance(value, bool if key in switches else str):
            kind = "true or false" if key in switches else "text in quotes"
            raise InputError(f"{subject} as {value!r}. Give {kind}.")
    endpoint = keys.get("endpoint", "https://")
    if not endpoint.startswith(("http://", "https://")) and (scheme, endpoint) != ("s3", AMAZON):
        raise InputError(
            f"{VARIABLE} gives {bucket} the endpoint {redact(endpoint)!r}. "
            f'Give an http(s) address, or "{AMAZON}" for Amazon S3.'
        )
    return BucketSettings(**keys)
