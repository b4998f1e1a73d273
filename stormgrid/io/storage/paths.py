"""A file or folder, on disk or in an object store. A write is whole, or does not happen.

Only buckets go through obstore. Its LocalStore needs 0.13 ms to read a small file where pathlib
needs 0.06, and it refuses any name that ends in # and digits.
"""

import hashlib
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any
from uuid import uuid4

from stormgrid.errors import InputError, StormgridError
from stormgrid.io.storage.urls import BUCKET_SCHEMES, is_url, local_path, redact

DRAFT_SUFFIX = r"\.[0-9a-f]{8}\.draft"


@dataclass(frozen=True)
class LocalPath:
    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def __truediv__(self, name: str) -> "LocalPath":
        return LocalPath(self.path / name)

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def parent(self) -> "LocalPath":
        return LocalPath(self.path.parent)

    def exists(self) -> bool:
        return os.path.lexists(self.path)

    def read(self) -> bytes | None:
        try:
            return self.path.read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def digest(self) -> str | None:
        if not self.path.is_file():
            return None
        with self.path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def write(self, data: bytes | memoryview | Path) -> str | None:
        """Bytes, or a scratch file to move here. A disk has no ETag to return."""
        draft = self.path.with_name(f"{self.path.name}.{uuid4().hex[:8]}.draft")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            if isinstance(data, Path):
                shutil.move(data, draft)
            else:
                draft.write_bytes(data)
            draft.replace(self.path)
        except OSError as error:
            with suppress(OSError):
                draft.unlink()
            raise StormgridError(
                f"Could not write {self}: {error.strerror}. Make room or correct that, "
                "and run again: finished chunks are kept."
            ) from None
        return None

    def delete(self) -> None:
        """The file, and the folders that it leaves empty."""
        self.path.unlink(missing_ok=True)
        with suppress(OSError):
            for folder in self.path.parents:
                folder.rmdir()

    def sizes(self) -> dict[str, int]:
        """Of every file below, by its relative name."""
        found = {}
        for folder, _, names in os.walk(self.path):
            prefix = Path(folder).relative_to(self.path).as_posix() if folder != str(self) else ""
            for name in names:
                with suppress(FileNotFoundError):
                    found[f"{prefix}/{name}" if prefix else name] = (
                        Path(folder, name).lstat().st_size
                    )
        return found

    def versions(self) -> dict[str, str]:
        """Of every file below, by its relative name: a text that changes when the file does."""
        return {name: file_version(self.path / name) for name in self.sizes()}


@dataclass(frozen=True)
class ObjectPath:
    url: str
    settings: tuple[tuple[str, Any], ...] = ()  # obstore's, over those of the environment

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> "ObjectPath":
        return ObjectPath(f"{self.url}/{name}", self.settings)

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def parent(self) -> "ObjectPath":
        return ObjectPath(self.url.rpartition("/")[0], self.settings) if self.key else self

    @property
    def key(self) -> str:
        return "/".join(self.url.split("/")[3:])

    @property
    def bucket(self) -> Any:
        """An obstore store, with credentials from the environment."""
        cloud = tuple(
            sorted(
                item
                for item in os.environ.items()
                if item[0].startswith(("AWS_", "AZURE_", "GOOGLE_"))
            )
        )
        return _bucket("/".join(self.url.split("/")[:3]), self.settings, cloud)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        from obstore.exceptions import BaseError

        try:
            yield
        except (BaseError, FileNotFoundError, PermissionError) as error:
            reason = re.sub(r"<\?xml.*|<Error.*", "", redact(str(error)).split("\n")[0])[:300]
            raise StormgridError(
                f"Could not use {self}: {reason}. Check the bucket and the credentials."
            ) from None

    def head(self) -> Any:
        with self.explaining(), suppress(FileNotFoundError):
            return self.bucket.head(self.key)

    def exists(self) -> bool:
        return self.head() is not None

    def read(self, most_mb: float = float("inf")) -> bytes | None:
        with self.explaining(), suppress(FileNotFoundError):
            reply = self.bucket.get(self.key)
            if reply.meta["size"] > most_mb * 1e6:
                raise InputError(
                    f"{self} is larger than the limit of {most_mb} MB. "
                    "Check that it is the right file."
                )
            return bytes(reply.bytes())
        return None

    def digest(self) -> str | None:
        with self.explaining(), suppress(FileNotFoundError):
            running = hashlib.sha256()
            for piece in self.bucket.get(self.key).stream():
                running.update(piece)
            return running.hexdigest()
        return None

    def write(self, data: bytes | memoryview | Path) -> str | None:
        """Returns the new object's ETag."""
        with self.explaining():
            return self.bucket.put(self.key, data)["e_tag"]

    def delete(self) -> None:
        with self.explaining(), suppress(FileNotFoundError):
            self.bucket.delete(self.key)

    def _listing(self) -> dict[str, Any]:
        with self.explaining():
            listed = self.bucket.list(self.key or None).collect()
        return {entry["path"].removeprefix(self.key).lstrip("/"): entry for entry in listed}

    def sizes(self) -> dict[str, int]:
        return {name: entry["size"] for name, entry in self._listing().items()}

    def versions(self) -> dict[str, str]:
        return {name: entry["e_tag"] for name, entry in self._listing().items()}


StoragePath = LocalPath | ObjectPath


def file_version(path: Path) -> str:
    """A tool can restore a file's time of modification, but not that of its last change."""
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def storage_path(location: str | Path) -> StoragePath:
    text = str(location)
    if text.startswith(BUCKET_SCHEMES):
        return ObjectPath(text.rstrip("/"))
    if is_url(text):
        raise InputError(
            f"{redact(text)} is no folder. Give a path, "
            f"or a URL that begins {', '.join(BUCKET_SCHEMES)}."
        )
    return LocalPath(local_path(location).resolve())


def s3_endpoint() -> str | None:
    """Of a service other than Amazon's, by any of the variables that tools use."""
    if host := os.environ.get("AWS_S3_ENDPOINT"):
        is_plain = os.environ.get("AWS_HTTPS", "").upper() in ("NO", "FALSE", "OFF")
        host = host if is_url(host) else f"{'http' if is_plain else 'https'}://{host}"
    named = (
        os.environ.get(name) for name in ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
    )
    return next(filter(None, named), host)


@lru_cache(maxsize=16)
def _bucket(
    url: str, settings: tuple[tuple[str, Any], ...], _environment: tuple[tuple[str, str], ...]
) -> Any:
    from obstore.store import from_url

    options: dict[str, Any] = {}
    if url.startswith("s3://") and (endpoint := s3_endpoint()):
        options = {
            "endpoint": endpoint,
            "client_options": {"allow_http": endpoint.startswith("http:")},
        }
    if url.startswith("s3://") and os.environ.get("AWS_NO_SIGN_REQUEST", "").upper() == "YES":
        options["skip_signature"] = True
    return from_url(url, **options | dict(settings))
