"""What it takes to read a remote file. Links stay unsigned until the moment of reading."""

import json
import logging
import os
import threading
import time
from dataclasses import dataclass
from datetime import datetime
from fnmatch import fnmatch
from typing import Any
from urllib.parse import urlsplit

from rasterio.session import DummySession

from stormgrid.errors import StormgridError
from stormgrid.io.remote.limits import timeout_seconds
from stormgrid.io.storage.credentials import Pairs, locate
from stormgrid.io.storage.http import fetch
from stormgrid.io.storage.urls import BUCKET_SCHEMES, is_url, redact

_GDAL_PREFIXES = {
    "http": "/vsicurl/",
    "https": "/vsicurl/",
    "s3": "/vsis3/",
    "gs": "/vsigs/",
    "az": "/vsiaz/",
}
REMOTE_SCHEMES = tuple(_GDAL_PREFIXES)
_AWS_KEYS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
_RENEW_SECONDS_EARLY = 120
_REMOTE_OPTIONS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_HTTP_MAX_RETRY": "5",
    "GDAL_HTTP_RETRY_DELAY": "0.2",
    "GDAL_HTTP_MERGE_CONSECUTIVE_RANGES": "YES",
}

_tokens: dict[str, tuple[str, float]] = {}  # per process: a token, and when to renew it
_fetching = threading.Lock()


@dataclass(frozen=True)
class Access:
    """The settings for reading a file. They travel with each raster, to whichever worker reads."""

    token_url: str | None = None  # may hold {account} and {container}
    signed_hosts: tuple[str, ...] = ()
    gdal: tuple[tuple[str, str], ...] = ()
    requester_pays: bool = False
    # A format such as VRT can point at other files, so a stranger's link must be a plain image.
    images_only: bool = False

    def signs(self, href: str) -> bool:
        host = urlsplit(href).hostname or ""
        on_web = href.lower().startswith(("http://", "https://"))
        return on_web and bool(self.token_url) and any(fnmatch(host, h) for h in self.signed_hosts)

    def link(self, href: str, rejected: str | None = None) -> str:
        """The link to read now. `rejected` is one that just failed, and must not be reused."""
        if not self.signs(href):
            return href
        parts = urlsplit(href)
        token_url = str(self.token_url).replace("{account}", str(parts.hostname).split(".")[0])
        token_url = token_url.replace("{container}", parts.path.lstrip("/").split("/")[0])
        with _fetching:
            token, renew_at = _tokens.get(token_url, ("", 0.0))
            if time.time() >= renew_at or (rejected and rejected.endswith(token)):
                token, _ = _tokens[token_url] = _new_token(token_url)
        return parts._replace(query=token).geturl()

    @property
    def catalog_options(self) -> Pairs:
        """What the catalog and the pipeline say of a bucket, under GDAL's names."""
        payer = "AWS_REQUEST_PAYER", "requester"
        return (*self.gdal, payer) if self.requester_pays else self.gdal

    def options(self, href: str) -> dict[str, Any]:
        """The arguments of `rasterio.Env`, which takes AWS keys only from a session."""
        config = self.gdal_config(href)
        keys = {name: config.pop(name) for name in _AWS_KEYS if name in config}
        return {**config, "session": _GivenKeys(keys)}

    def gdal_config(self, href: str) -> dict[str, str]:
        options = {"CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO"}  # write nothing beside a user's archive
        if is_url(href):
            seconds = str(max(1, round(timeout_seconds())))
            limits = {"GDAL_HTTP_CONNECTTIMEOUT": seconds, "GDAL_HTTP_LOW_SPEED_TIME": seconds}
            defaults = _REMOTE_OPTIONS | limits | {"GDAL_HTTP_LOW_SPEED_LIMIT": "1"}
            options |= {key: value for key, value in defaults.items() if key not in os.environ}
        options |= dict(self.catalog_options)
        if href.startswith(BUCKET_SCHEMES):
            options |= locate(href, self.catalog_options).for_gdal()
        return options


class _GivenKeys(DummySession):
    """AWS keys for rasterio, which would otherwise start a boto3 session for every file."""

    def __init__(self, keys: dict[str, str]) -> None:
        super().__init__()
        self._keys = keys

    def get_credential_options(self) -> dict[str, str]:
        return self._keys


def gdal_path(link: str) -> str:
    scheme, _, rest = link.partition("://")
    prefix = _GDAL_PREFIXES.get(scheme.lower()) if is_url(link) else None
    if prefix is None:
        return link
    return prefix + (link.replace(" ", "%20") if prefix == "/vsicurl/" else rest)


def uncached(link: str) -> dict[str, str]:
    """The option that makes GDAL forget a file when it closes it."""
    return {"CPL_VSIL_CURL_NON_CACHED": gdal_path(link).split("://")[0]}


def _new_token(token_url: str) -> tuple[str, float]:
    key = os.environ.get("PC_SDK_SUBSCRIPTION_KEY")
    is_microsoft = urlsplit(token_url).hostname == "planetarycomputer.microsoft.com"
    headers = {"Ocp-Apim-Subscription-Key": key} if key and is_microsoft else None
    reply = fetch(token_url, 1, headers)
    try:
        document = json.loads(reply)
        token = document["token"].lstrip("?")
        expiry = datetime.fromisoformat(document.get("msft:expiry") or document["expiry"])
    except (ValueError, LookupError, TypeError, AttributeError):
        raise StormgridError(
            f"{redact(token_url)} did not answer with a `token` and its `msft:expiry`. "
            "Check the profile's `token_url`."
        ) from None
    lapses_at = expiry.timestamp()
    return token, lapses_at - min(_RENEW_SECONDS_EARLY, (lapses_at - time.time()) / 2)


def _without_tokens(record: logging.LogRecord) -> bool:
    record.msg, record.args = redact(record.getMessage()), ()
    return True


# These libraries log the links that they open.
for _name in ("_env", "_err", "_base", "_io", "env"):
    logging.getLogger(f"rasterio.{_name}").addFilter(_without_tokens)
for _name in ("urllib3.connectionpool", "urllib3.util.retry", "pystac_client.stac_api_io"):
    logging.getLogger(_name).addFilter(_without_tokens)
