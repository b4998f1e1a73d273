"""Paths, text in any common encoding, and writes that never leave half a file."""

import codecs
import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stormgrid.errors import InputError, UnreadableInputError, nearest, suggestion, warn
from stormgrid.io.storage.archives import read_member, split_member
from stormgrid.io.storage.http import fetch
from stormgrid.io.storage.paths import ObjectPath
from stormgrid.io.storage.urls import BUCKET_SCHEMES, is_url, local_path, redact

_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: str | Path, role: str, folder_too: bool = False) -> Path:
    """The absolute path, so that workers with another working folder find it too."""
    path = local_path(path).absolute()
    try:
        if path.is_file() or (folder_too and path.is_dir()):
            return path
        if path.is_dir():
            raise InputError(f"The {role} {path} is a folder. Give the file inside it.")
        beside = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
    except OSError as error:
        raise InputError(
            f"Cannot reach the {role} {path}: {error.strerror}. Check the path."
        ) from None
    hint = f" {suggestion(path.name, beside)}" if nearest(path.name, beside) else ""
    message = f"The {role} {path} does not exist. Check the path.{hint}"
    raise UnreadableInputError(message, str(path))


def read_bytes(path: str | Path, role: str, most_mb: int) -> bytes:
    if is_url(href := str(path)):
        if not href.startswith(BUCKET_SCHEMES):
            return fetch(href, most_mb)
        if (data := ObjectPath(href).read(most_mb)) is None:
            message = f"The {role} {href} does not exist. Check the address."
            raise UnreadableInputError(message, href)
        return data
    path = require_file(path, role)
    if (size_mb := path.stat().st_size / 1e6) > most_mb:
        raise InputError(
            f"The {role} {path} is {size_mb:,.0f} MB, and the limit is {most_mb} MB. "
            "Check that it is the right file."
        )
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the {role} {path}: {error.strerror}.") from None


def read_bytes_or_member(href: str, role: str, most_mb: int) -> bytes:
    """The bytes of a file, which may lie inside a tar archive."""
    member = split_member(href)
    return read_member(*member, most_mb) if member else read_bytes(href, role, most_mb)


def decode_text(data: bytes, subject: str) -> str:
    """Decode as the bytes themselves indicate, with Unix line ends."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
        warn(
            f"{subject} is not Unicode, so it was read as Western European (Windows-1252). "
            "If accented letters look wrong, save it as UTF-8."
        )
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: str | Path, role: str, most_mb: int) -> str:
    return decode_text(read_bytes(path, role, most_mb), f"The {role} {redact(str(path))}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` once the block has written it whole."""
    with tempfile.TemporaryDirectory(prefix=".stormgrid-", dir=path.parent) as scratch:
        draft = Path(scratch) / path.name
        yield draft
        draft.replace(path)


def json_bytes(data: Any, indent: int | None = 2) -> bytes:
    return (json.dumps(data, indent=indent, ensure_ascii=False, allow_nan=False) + "\n").encode()
