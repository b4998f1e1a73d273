"""One request to an object store for part of a file, or for its version."""

import os
from typing import Any

from stormgrid.io.remote.replies import Reply
from stormgrid.io.storage.credentials import locate
from stormgrid.io.storage.paths import ObjectPath
from stormgrid.io.storage.signing import Access
from stormgrid.io.storage.stores import attempt
from stormgrid.io.storage.urls import BUCKET_SCHEMES

_GOOGLE_LOGINS_OF_GDAL = (
    "GS_SECRET_ACCESS_KEY",
    "GS_OAUTH2_REFRESH_TOKEN",
    "GS_OAUTH2_PRIVATE_KEY",
    "GS_OAUTH2_PRIVATE_KEY_FILE",
    "GS_USER_PROJECT",
    "CPL_GS_CREDENTIALS_FILE",
    "CPL_GS_ENDPOINT",
)
_LOGINS_OF_GDAL = {"gs": _GOOGLE_LOGINS_OF_GDAL, "az": ("AZURE_STORAGE_ACCESS_TOKEN",)}


def needs_gdal(href: str, access: Access) -> bool:
    """Whether the login is of a kind that obstore does not know."""
    names = _LOGINS_OF_GDAL.get(href[:2], ())
    return any(name in os.environ or name in dict(access.gdal) for name in names)


def check_reachable(href: str) -> None:
    """Ask for a file in a bucket before GDAL does, which would report a refusal as damage."""
    if href.startswith(BUCKET_SCHEMES) and not needs_gdal(href, Access()):
        ObjectPath(href).head()


def read_range(href: str, access: Access, start: int, stop: int) -> Reply:
    def request(store: Any) -> Reply:
        try:
            reply = store.get(ObjectPath(href).key, options={"range": (start, stop)})
        except Exception as error:
            if "status code: 416" not in str(error):
                raise
            return Reply(start, b"", None, None)  # the file ends before `start`
        meta = reply.meta
        return Reply(start, bytes(reply.bytes()), meta["size"], meta["e_tag"])

    return attempt(href, locate(href, access.catalog_options), request)


def version_of(href: str, access: Access) -> str | None:
    key, location = ObjectPath(href).key, locate(href, access.catalog_options)
    return attempt(href, location, lambda store: store.head(key)["e_tag"])
