"""Telling URLs from paths, and keeping their secrets out of sight."""

import os
import re
from pathlib import Path
from urllib.parse import urljoin

BUCKET_SCHEMES = ("s3://", "gs://", "az://")


def is_url(href: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", href) is not None


def local_path(path: str | Path) -> Path:
    """A path with "~" as the home folder. Unlike pathlib, it lets a file's name begin with one."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def redact(text: str) -> str:
    """The text without the queries and passwords of any URLs, which is where tokens live."""
    if "?" not in text and "@" not in text:  # the patterns are slow, and most text has neither
        return text
    text = re.sub(r"""(?<=[\w/])\?[\w.%-]+=[^\s'"\\]*""", "", text)
    return re.sub(r"://[^\s/@]*@", "://", text)


def join_url(base: str, link: str) -> str:
    """Resolve a link as `urljoin` does, for the schemes of object stores too."""
    if is_url(link) or not base.startswith(BUCKET_SCHEMES):
        return urljoin(base, link)
    return base[:2] + urljoin("http" + base[2:], link).removeprefix("http")
