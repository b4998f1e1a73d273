"""One request to a web server for part of a file, or for its version.

It uses urllib3 itself, since requests takes several times the CPU for each.
"""

import os
import re
from functools import cache, lru_cache
from typing import Any
from urllib.parse import unquote, urlsplit

import urllib3
from requests.utils import (
    DEFAULT_CA_BUNDLE_PATH,
    get_environ_proxies,
    get_netrc_auth,
    requote_uri,
    select_proxy,
)
from urllib3.exceptions import HTTPError

from stormgrid._version import __version__
from stormgrid.io.remote.limits import most_requests, timeout_seconds
from stormgrid.io.remote.outages import Busy, RefusedError, absent
from stormgrid.io.remote.replies import Reply, describe_failure, is_unreachable, raise_if_busy
from stormgrid.io.storage.signing import Access
from stormgrid.io.storage.urls import redact

_ONLY_REDIRECTS = urllib3.Retry(
    total=None, connect=0, read=0, status=0, other=0, redirect=8, respect_retry_after_header=False
)
_MAY_REFUSE_ONLY_HEAD = (400, 403, 405, 501)  # a presigned link is good for one method
_DENIED, _ABSENT, _BEYOND_THE_END = (401, 403), (404, 410), 416
_LOGIN_OPTION = re.compile(
    r"GDAL_HTTP_(AUTH|BEARER|COOKIE|USERPWD|NETRC|HEADER_FILE|PROXY|SSL|UNSAFESSL)|GDAL_HTTPS_PROXY"
)
_CA_VARIABLES = ("GDAL_CURL_CA_BUNDLE", "CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "SSL_CERT_FILE")
_MOST_RENEWALS = 5

_hosts_that_answered: set[str] = set()


def needs_gdal(href: str, access: Access) -> bool:
    """Whether a link is read with a login or a proxy that was set up for GDAL alone."""
    parts = urlsplit(href)
    return bool(parts.username) or _has_login(f"{parts.scheme}://{parts.netloc}", access.gdal)


@lru_cache(maxsize=64)
def _has_login(origin: str, gdal: tuple[tuple[str, str], ...]) -> bool:
    return any(map(_LOGIN_OPTION.match, [*dict(gdal), *os.environ])) or bool(get_netrc_auth(origin))


def read_range(href: str, access: Access, start: int, stop: int) -> Reply:
    reply = _signed("GET", href, access, f"bytes={start}-{stop - 1}")
    _check(reply, href)
    if reply.status == _BEYOND_THE_END:
        return Reply(start, b"", None, None)
    if reply.status != 206 and reply.headers.get("Content-Type", "").startswith("text/html"):
        raise Busy("it sent a web page in place of the file")
    if reply.status != 206:  # a server that knows no ranges sends it all
        return Reply(0, reply.data, len(reply.data), _version(reply))
    stated = re.match(r"bytes (\d+)-(\d+)/(\d+)?", reply.headers.get("Content-Range", ""))
    if not stated or int(stated[2]) - int(stated[1]) + 1 != len(reply.data):
        raise Busy("its answer was cut short")
    return Reply(int(stated[1]), reply.data, int(stated[3]) if stated[3] else None, _version(reply))


def version_of(href: str, access: Access) -> str | None:
    reply = _signed("HEAD", href, access)
    if reply.status in _MAY_REFUSE_ONLY_HEAD:
        reply = _signed("GET", href, access, "bytes=0-0")
    _check(reply, href)
    return _version(reply)


def _version(reply: Any) -> str | None:
    headers = reply.headers
    if "ETag" in headers or "Last-Modified" not in headers:
        return headers.get("ETag")
    size = headers.get("Content-Range", "").rpartition("/")[2] or headers.get("Content-Length")
    return f"{headers['Last-Modified']}, {size}"


def _check(reply: Any, href: str) -> None:
    if reply.status in _ABSENT:
        raise absent(href)
    if reply.status in _DENIED:
        raise RefusedError(
            f"The server refuses {redact(href)} (HTTP {reply.status}). Check that the link has not "
            "expired, and the `[signing]` or `[gdal]` settings of the catalog's profile."
        )
    if reply.status >= 300 and reply.status != _BEYOND_THE_END:
        raise RefusedError(
            f"The server refuses {redact(href)} (HTTP {reply.status}). Check the address."
        )


def _signed(method: str, href: str, access: Access, byte_range: str | None = None) -> Any:
    """Send a signed request. A token is renewed if it expires or is refused, never in an outage."""
    headers = _headers(access) | ({"Range": byte_range} if byte_range else {})
    link, host = access.link(href), urlsplit(href).netloc
    reply = _send(method, link, headers)
    # Where tokens are known to work, a new one may itself have lapsed while many requests waited.
    for n_renewals in range(_MOST_RENEWALS):
        is_worth_it = not n_renewals or host in _hosts_that_answered
        if reply.status not in _DENIED or not access.signs(href) or not is_worth_it:
            break
        reply = _send(method, link := access.link(href, rejected=link), headers)
    if reply.status < 300:
        _hosts_that_answered.add(host)
    return reply


def _send(method: str, link: str, headers: dict[str, str]) -> Any:
    parts = urlsplit(link)
    manager = _manager(f"{parts.scheme}://{parts.netloc}", os.getpid())
    try:
        reply = manager.request(
            method,
            requote_uri(link),
            headers=headers,
            timeout=timeout_seconds(),
            retries=_ONLY_REDIRECTS,
            decode_content=False,
        )
    except HTTPError as error:
        busy = Busy(describe_failure(error), is_unreachable=is_unreachable(error))
    else:
        raise_if_busy(reply.status, reply.headers)
        return reply
    raise busy  # out here, so that the original, which may show a token, is not chained to it


def _headers(access: Access) -> dict[str, str]:
    """The headers of a request, with those that GDAL would be told to send."""
    given = dict(access.gdal).get("GDAL_HTTP_HEADERS") or os.environ.get("GDAL_HTTP_HEADERS", "")
    pairs = (line.partition(":") for line in re.split(r"\r?\n|,(?=\s*[\w-]+:)", given))
    own = {name.strip(): value.strip() for name, colon, value in pairs if colon}
    return {"User-Agent": f"stormgrid/{__version__}", **own}


@cache
def _manager(origin: str, process_id: int) -> urllib3.PoolManager:
    bundle = next(filter(None, map(os.environ.get, _CA_VARIABLES)), DEFAULT_CA_BUNDLE_PATH)
    options: dict[str, Any] = {"maxsize": int(most_requests.highest), "ca_certs": bundle}
    if not (proxy := select_proxy(origin, get_environ_proxies(origin))):
        return urllib3.PoolManager(**options)
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    login = urllib3.util.parse_url(proxy).auth
    headers = urllib3.make_headers(proxy_basic_auth=unquote(login)) if login else None
    return urllib3.ProxyManager(proxy, proxy_headers=headers, **options)
