"""Where a bucket is, and who asks for it: one answer, spelled for obstore and for GDAL.

A bucket's own entry in STORMGRID_BUCKETS counts first, then a catalog profile's `[gdal]` table,
then the environment, then ~/.aws. Each process works this out for itself, so no secret travels
with a task or enters a cache key.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any

from stormgrid.io.remote.outages import RefusedError
from stormgrid.io.storage.aws_profiles import (
    Keys,
    KeySource,
    fixed_keys,
    profile_files,
    read_profile,
)
from stormgrid.io.storage.bucket_settings import (
    AMAZON,
    VARIABLE,
    BucketSettings,
    bucket_of,
    is_inline,
    own_settings,
)
from stormgrid.io.storage.urls import is_url, local_path

Pairs = tuple[tuple[str, str], ...]
_PREFIXES = ("AWS_", "AZURE_", "GOOGLE_", "GS_", "CPL_AZURE_", VARIABLE)
_AMAZON_HOST = "s3.amazonaws.com"
_KNOWN_BUCKETS = {"s3://usgs-landsat": {"AWS_S3_ENDPOINT": _AMAZON_HOST, "AWS_REGION": "us-west-2"}}
_S3_ENDPOINTS = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
_ROLES = (
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
)
_AZURE_ACCOUNTS = ("AZURE_STORAGE_ACCOUNT_NAME", "AZURE_STORAGE_ACCOUNT")
_AZURE_KEYS = ("AZURE_STORAGE_ACCOUNT_KEY", "AZURE_STORAGE_ACCESS_KEY", "AZURE_STORAGE_MASTER_KEY")
_AZURE_TOKENS = ("AZURE_STORAGE_SAS_TOKEN", "AZURE_STORAGE_SAS_KEY", "AZURE_SAS")
_AZURE_ENDPOINTS = ("AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT", "CPL_AZURE_ENDPOINT")
_ASK_AGAIN = timedelta(minutes=8)  # botocore renews keys that have under ten minutes left

stated_regions: dict[tuple[str, str | None], str] = {}  # by servers, for a bucket and an endpoint


@dataclass(frozen=True, eq=False)
class Location:
    """A bucket of Google's, whose credentials both libraries find in the same places."""

    bucket: str
    anonymous: bool = False
    endpoint: str | None = None
    overruled: tuple[str, ...] = ()  # variables that obstore must not see

    def for_obstore(self) -> dict[str, Any]:
        return {"skip_signature": True} if self.anonymous else {}

    def for_gdal(self) -> dict[str, str]:
        """GDAL's options. Each is stated, even if empty, so none is left from another bucket."""
        return {"GS_NO_SIGN_REQUEST": _yes_or_no(self.anonymous)}


@dataclass(frozen=True, eq=False)
class S3Location(Location):
    region: str = "us-east-1"
    requester_pays: bool = False
    virtual_hosting: bool = False
    keys: KeySource | None = None  # without them, the machine's role is asked
    may_have_role: bool = True

    @property
    def true_region(self) -> str:
        return stated_regions.get((self.bucket, self.endpoint), self.region)

    def for_obstore(self) -> dict[str, Any]:
        options: dict[str, Any] = {
            "region": self.true_region,
            "skip_signature": self.anonymous,
            "request_payer": self.requester_pays,
        }
        if self.endpoint and self.virtual_hosting:
            options["endpoint"] = self.endpoint.replace("://", f"://{self.bucket[5:]}.")
            options["virtual_hosted_style_request"] = True
        elif self.endpoint:
            options["endpoint"] = self.endpoint
        if self._keys_now():  # asked here, as obstore would bury the reason for a failure
            options["credential_provider"] = self._provide
        return options

    def for_gdal(self) -> dict[str, str]:
        scheme, _, host = (self.endpoint or f"https://{_AMAZON_HOST}").partition("://")
        is_virtual = self.virtual_hosting if self.endpoint else "." not in self.bucket
        keys = self._keys_now() or Keys("", "")
        return {
            "AWS_S3_ENDPOINT": host,
            "AWS_HTTPS": _yes_or_no(scheme == "https"),
            "AWS_VIRTUAL_HOSTING": _yes_or_no(is_virtual),
            "AWS_REGION": self.true_region,
            "AWS_DEFAULT_REGION": self.true_region,
            "AWS_NO_SIGN_REQUEST": _yes_or_no(self.anonymous),
            "AWS_REQUEST_PAYER": "requester" if self.requester_pays else "",
            "AWS_ACCESS_KEY_ID": keys.access_key_id,
            "AWS_SECRET_ACCESS_KEY": keys.secret_access_key,
            "AWS_SESSION_TOKEN": keys.token or "",
        }

    def _keys_now(self) -> Keys | None:
        if not (self.anonymous or self.keys or self.may_have_role):
            raise no_credentials(self.bucket)
        return self.keys() if self.keys and not self.anonymous else None

    def _provide(self) -> dict[str, Any]:
        return vars(self._keys_now()) | {"expires_at": datetime.now(UTC) + _ASK_AGAIN}


@dataclass(frozen=True, eq=False)
class AzureLocation(Location):
    account: str = ""
    key: str = field(default="", repr=False)
    sas_token: str = field(default="", repr=False)

    def for_obstore(self) -> dict[str, Any]:
        options = {
            "account_name": self.account,
            "account_key": self.key,
            "sas_key": self.sas_token,
            "endpoint": self.endpoint,
        }
        stated = {name: value for name, value in options.items() if value}
        return stated | {"skip_signature": self.anonymous}

    def for_gdal(self) -> dict[str, str]:
        return {
            "AZURE_STORAGE_CONNECTION_STRING": "",
            "AZURE_STORAGE_ACCOUNT": self.account,
            "AZURE_STORAGE_ACCESS_KEY": self.key,
            "AZURE_STORAGE_SAS_TOKEN": self.sas_token,
            "AZURE_NO_SIGN_REQUEST": _yes_or_no(self.anonymous),
            "CPL_AZURE_ENDPOINT": self.endpoint or "",
        }


def locate(url: str, catalog_options: Pairs = ()) -> Location:
    """A URL's bucket. The same object comes back until a variable or a settings file changes."""
    variables = tuple((name, os.environ[name]) for name in os.environ if name.startswith(_PREFIXES))
    versions = tuple(map(_modified, _settings_files(variables)))
    return _locate(bucket_of(url), catalog_options, variables, versions)


def no_credentials(bucket: str) -> RefusedError:
    ways = {
        "s3": "AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
        "az": "AZURE_STORAGE_ACCOUNT_KEY or AZURE_STORAGE_SAS_TOKEN",
        "gs": "GOOGLE_APPLICATION_CREDENTIALS",
    }
    return RefusedError(
        f"No credentials were found for {bucket}. Set {ways[bucket[:2]]}, on the client and on "
        f"every worker. If the bucket is public, give it `anonymous = true` in {VARIABLE}."
    )


@lru_cache(maxsize=8)
def _settings_files(variables: Pairs) -> tuple[Path, ...]:
    given = dict(variables).get(VARIABLE)
    own = [local_path(given)] if given and not is_inline(given) else []
    return *profile_files(dict(variables)), *own


def _modified(path: Path) -> int | None:
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return None


@lru_cache(maxsize=64)
def _locate(bucket: str, catalog_options: Pairs, variables: Pairs, _versions: object) -> Location:
    environment = {name: value for name, value in variables if value}
    own, catalog = own_settings(bucket), dict(catalog_options)
    if bucket.startswith("s3://"):
        return _on_s3(bucket, own, _KNOWN_BUCKETS.get(bucket, {}) | catalog, environment)
    if bucket.startswith("az://"):
        return _on_azure(bucket, own, environment | catalog)
    unsigned = _first(environment | catalog, "GS_NO_SIGN_REQUEST", "GOOGLE_SKIP_SIGNATURE")
    return Location(bucket, _switch(own.anonymous, unsigned))


def _on_s3(
    bucket: str, own: BucketSettings, catalog: dict[str, str], environment: dict[str, str]
) -> S3Location:
    variables = environment | catalog
    own_name = own.profile or catalog.get("AWS_PROFILE")
    usual_name = _first(environment, "AWS_PROFILE", "AWS_DEFAULT_PROFILE")
    profile = read_profile(own_name or usual_name, variables)
    # A profile that was chosen for this bucket outranks the environment. The usual one does not.
    chosen = profile if own_name else replace(profile, region=None, endpoint=None, keys=None)
    if own_name and not chosen.keys and not own.anonymous:
        raise RefusedError(
            f"The AWS profile {own_name!r}, which is named for {bucket}, has no keys. "
            f"Add them with `aws configure --profile {own_name}`."
        )
    usual_endpoint = _s3_endpoint(environment)
    endpoint = own.endpoint or chosen.endpoint or _s3_endpoint(catalog)
    endpoint = endpoint or usual_endpoint or profile.endpoint
    is_amazon = endpoint in (None, AMAZON, f"https://{_AMAZON_HOST}")
    is_usual = endpoint == usual_endpoint and not is_amazon
    region = own.region or _first(catalog, "AWS_REGION", "AWS_DEFAULT_REGION") or chosen.region
    region = region or _first(environment, "AWS_REGION", "AWS_DEFAULT_REGION") or profile.region
    key_id, secret = environment.get("AWS_ACCESS_KEY_ID"), environment.get("AWS_SECRET_ACCESS_KEY")
    token = _first(environment, "AWS_SESSION_TOKEN", "AWS_TOKEN")
    keys = chosen.keys or fixed_keys(key_id, secret, token)
    if "AWS_WEB_IDENTITY_TOKEN_FILE" not in environment:  # it outranks ~/.aws, as in the AWS CLI
        keys = keys or profile.keys
    unsigned = None if own_name else _first(variables, "AWS_NO_SIGN_REQUEST", "AWS_SKIP_SIGNATURE")
    hosting = (variables if is_usual else catalog).get("AWS_VIRTUAL_HOSTING")
    has_metadata = not _switch(None, environment.get("AWS_EC2_METADATA_DISABLED"))
    return S3Location(
        bucket,
        anonymous=_switch(own.anonymous, unsigned),
        endpoint=None if is_amazon else str(endpoint).rstrip("/"),
        overruled=() if is_usual else (*_S3_ENDPOINTS, "AWS_VIRTUAL_HOSTED_STYLE_REQUEST"),
        region=region or "us-east-1",
        requester_pays=_switch(own.requester_pays, variables.get("AWS_REQUEST_PAYER")),
        virtual_hosting=_switch(None, hosting),
        keys=keys,
        may_have_role=has_metadata or bool(_first(environment, *_ROLES)),
    )


def _s3_endpoint(variables: Mapping[str, str]) -> str | None:
    """The S3 endpoint, under any of the names that tools use. GDAL's may lack a scheme."""
    host = variables.get("AWS_S3_ENDPOINT")
    if host and not is_url(host):
        host = f"{'https' if _switch(None, variables.get('AWS_HTTPS', 'YES')) else 'http'}://{host}"
    return _first(variables, *_S3_ENDPOINTS) or host


def _on_azure(bucket: str, own: BucketSettings, variables: dict[str, str]) -> AzureLocation:
    parts = variables.get("AZURE_STORAGE_CONNECTION_STRING", "").split(";")
    connection = dict(part.strip().split("=", 1) for part in parts if "=" in part)
    account = connection.get("AccountName") or _first(variables, *_AZURE_ACCOUNTS)
    endpoint = connection.get("BlobEndpoint") or _first(variables, *_AZURE_ENDPOINTS)
    if not endpoint and "EndpointSuffix" in connection:
        endpoint = f"https://{account}.blob.{connection['EndpointSuffix']}"
    if endpoint and not account:  # a connection string with a SAS token names none
        account = endpoint.partition("://")[2].partition(".")[0]
    key = connection.get("AccountKey") or _first(variables, *_AZURE_KEYS)
    token = connection.get("SharedAccessSignature") or _first(variables, *_AZURE_TOKENS)
    overruled: tuple[str, ...] = ()
    if account and own.account not in (None, account):  # one account's secrets are not another's
        key = token = endpoint = None
        overruled = (*_AZURE_KEYS, *_AZURE_TOKENS, *_AZURE_ENDPOINTS)
    if not (account := own.account or account):
        raise RefusedError(
            f"{bucket} is in no known Azure storage account. "
            f"Set AZURE_STORAGE_ACCOUNT, or give the container an `account` in {VARIABLE}."
        )
    unsigned = _first(variables, "AZURE_NO_SIGN_REQUEST", "AZURE_SKIP_SIGNATURE")
    anonymous = _switch(own.anonymous, unsigned)
    if anonymous:
        key = token = None
    return AzureLocation(
        bucket,
        anonymous=anonymous,
        endpoint=(own.endpoint or endpoint or "").rstrip("/") or None,
        overruled=overruled,
        account=account,
        key=key or "",
        sas_token=(token or "").lstrip("?"),
    )


def _first(variables: Mapping[str, str], *names: str) -> str | None:
    return next((variables[name] for name in names if variables.get(name)), None)


def _switch(own: bool | None, variable: str | None) -> bool:
    if own is not None:
        return own
    return (variable or "").upper() in ("YES", "TRUE", "ON", "1", "REQUESTER")


def _yes_or_no(is_on: bool) -> str:
    return "YES" if is_on else "NO"
