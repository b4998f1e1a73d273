"""A file or folder, on disk or in an object store. A write is whole, or does not happen.

Only buckets go through obstore. Its LocalStore needs 0.13 ms to read a small file where pathlib
needs 0.06, and it refuses any name that ends in # and digits.
"""

import hashlib
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from uuid import uuid4

from stormgrid.errors import InputError, StormgridError
from stormgrid.io.remote.outages import AbsentError, RefusedError, patiently
from stormgrid.io.remote.pools import concurrently
from stormgrid.io.storage.credentials import locate
from stormgrid.io.storage.stores import DeniedError, Failure, attempt, refusal, store_of
from stormgrid.io.storage.urls import BUCKET_SCHEMES, is_url, local_path, redact

_Result = TypeVar("_Result")

DRAFT_SUFFIX = r"\.[0-9a-f]{8}\.draft"
_DELETED_AT_ONCE = 1_000  # S3's limit for one request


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
        """Write bytes, or move a scratch file here. A disk has no ETag to return."""
        with self._drafting() as draft:
            if isinstance(data, Path):
                shutil.move(data, draft)
            else:
                draft.write_bytes(data)
        return None

    def copy_to(self, target: "StoragePath") -> None:
        """Copy the file, as a hard link where the disk has them, which takes no room."""
        assert isinstance(target, LocalPath)
        with target._drafting() as draft:
            try:
                draft.hardlink_to(self.path)
            except OSError:
                shutil.copyfile(self.path, draft)

    @contextmanager
    def _drafting(self) -> Iterator[Path]:
        draft = self.path.with_name(f"{self.path.name}.{uuid4().hex[:8]}.draft")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            draft.replace(self.path)
        except OSError as error:
            with suppress(OSError):
                draft.unlink()
            raise StormgridError(
                f"Could not write {self}: {error.strerror}. Make room or correct that, "
                "and run again: finished chunks are kept."
            ) from None

    def delete(self) -> None:
        """Delete the file, and the folders that it leaves empty."""
        self.path.unlink(missing_ok=True)
        with suppress(OSError):
            for folder in self.path.parents:
                folder.rmdir()

    def delete_below(self, names: Iterable[str]) -> None:
        for name in names:
            (self / name).delete()

    def sizes(self) -> dict[str, int]:
        """The size of every file below, by its relative name."""
        found = {}
        for folder, _, names in os.walk(self.path):
            prefix = Path(folder).relative_to(self.path).as_posix() if folder != str(self) else ""
            for name in names:
                with suppress(FileNotFoundError):
                    size = Path(folder, name).lstat().st_size
                    found[f"{prefix}/{name}" if prefix else name] = size
        return found

    def versions(self) -> dict[str, str]:
        """A text for every file below, by its relative name, that changes when the file does."""
        return {name: file_version(self.path / name) for name in self.sizes()}


@dataclass(frozen=True)
class ObjectPath:
    url: str

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> "ObjectPath":
        return ObjectPath(f"{self.url}/{name}")

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def parent(self) -> "ObjectPath":
        return ObjectPath(self.url.rpartition("/")[0]) if self.key else self

    @property
    def key(self) -> str:
        return "/".join(self.url.split("/")[3:])

    @property
    def bucket(self) -> Any:
        """An obstore store that retries for itself. Use it within `explaining`."""
        return store_of(locate(self.url), retries=True)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        from obstore.exceptions import BaseError

        try:
            yield
        except (BaseError, FileNotFoundError, PermissionError) as error:
            raise refusal(self.url, locate(self.url), Failure.of(error)) from None

    def _ask(self, request: Callable[[Any], _Result]) -> _Result:
        """Make a request, and wait out any outage: every request here is safe to repeat."""
        return patiently(self.url, partial(attempt, self.url, locate(self.url), request))

    def _ask_if_there(self, request: Callable[[Any], _Result]) -> _Result | None:
        with suppress(AbsentError):
            return self._ask(request)
        return None

    def head(self) -> Any:
        return self._ask_if_there(lambda store: store.head(self.key))

    def exists(self) -> bool:
        """Whether the object is there. No, where S3 will not tell absent from forbidden."""
        try:
            return self.head() is not None
        except DeniedError:
            if self.url.startswith("s3://") and not self._may_list():
                return False
            raise

    def _may_list(self) -> bool:
        with suppress(DeniedError):
            self._ask(lambda store: store.list_with_delimiter(self.key or None))
            return True
        return False

    def read(self, most_mb: float = float("inf")) -> bytes | None:
        def request(store: Any) -> bytes:
            reply = store.get(self.key)
            if reply.meta["size"] > most_mb * 1e6:
                raise InputError(
                    f"{self} is larger than the limit of {most_mb} MB. "
                    "Check that it is the right file."
                )
            return bytes(reply.bytes())

        return self._ask_if_there(request)

    def digest(self) -> str | None:
        def request(store: Any) -> str:
            running = hashlib.sha256()
            for piece in store.get(self.key).stream():
                running.update(piece)
            return running.hexdigest()

        return self._ask_if_there(request)

    def write(self, data: bytes | memoryview | Path) -> str | None:
        """Write bytes or a file, and return the new object's ETag."""
        return self._ask(lambda store: store.put(self.key, data)["e_tag"])

    def delete(self) -> None:
        self._ask_if_there(lambda store: store.delete(self.key))

    def delete_below(self, names: Iterable[str]) -> None:
        """Delete many files of this folder, with few requests where the service allows it."""
        files = [self / name for name in names]

        def delete(some: list[ObjectPath]) -> None:
            try:
                self._ask(lambda store: store.delete([file.key for file in some]))
            except (AbsentError, RefusedError):  # one is gone already, or bulk is not on offer
                for file in some:
                    file.delete()

        starts = range(0, len(files), _DELETED_AT_ONCE)
        concurrently("files", delete, (files[at : at + _DELETED_AT_ONCE] for at in starts))

    def copy_to(self, target: "StoragePath") -> None:
        """Copy the object within its bucket, on the server."""
        assert isinstance(target, ObjectPath)
        self._ask(lambda store: store.copy(self.key, target.key))

    def _listing(self) -> dict[str, Any]:
        key = self.key
        listed = self._ask(lambda store: store.list(key or None).collect())
        return {entry["path"].removeprefix(key).lstrip("/"): entry for entry in listed}

    def sizes(self) -> dict[str, int]:
        return {name: entry["size"] for name, entry in self._listing().items()}

    def versions(self) -> dict[str, str]:
        return {name: entry["e_tag"] for name, entry in self._listing().items()}


StoragePath = LocalPath | ObjectPath


def file_version(path: Path) -> str:
    """A file's size and times. Tools can restore that of modification, but not of last change."""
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
