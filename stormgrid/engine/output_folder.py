"""The output folder. It remembers which files stormgrid wrote, and harms no others."""

import copy
import json
import os
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from stormgrid.engine.claimed_files import ClaimedFile, digest_of, set_aside, warn_of_edit
from stormgrid.errors import InputError, StageError, StormgridError
from stormgrid.io.storage.files import json_bytes
from stormgrid.io.storage.paths import LocalPath, ObjectPath, StoragePath, storage_path
from stormgrid.io.tables.write import csv_bytes
from stormgrid.io.zarr.checksums import WORK
from stormgrid.io.zarr.metadata import is_foreign


class OutputFolder:
    def __init__(self, location: str | Path) -> None:
        self.place = storage_path(location)
        self._manifest_place = self.place / WORK / "files.json"
        self._digests: dict[tuple[str, str], str | None] = {}  # in a bucket, by name and ETag

    def __truediv__(self, name: str) -> StoragePath:
        return self.place / name

    @property
    def path(self) -> Path | str:
        """The folder as a Path, or as text if it is a URL."""
        return self.place.path if isinstance(self.place, LocalPath) else str(self.place)

    def holds(self, location: str, name: str = "") -> bool:
        """Whether a path or a URL is this file of the folder, or else the folder itself."""
        if location.startswith("http"):
            return False
        given, own = storage_path(location), self / name if name else self.place
        if isinstance(given, LocalPath) and isinstance(own, LocalPath):
            return given.path.resolve() == own.path.resolve()
        return str(given) == str(own)

    def check(self, names: Iterable[str]) -> None:
        """Refuse, before anything is touched, if writing these would fail or destroy a file."""
        if isinstance(path := self.path, Path):
            nearest = next(part for part in (path, *path.parents) if os.path.lexists(part))
            if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
                problem = "is not writable" if nearest.is_dir() else "is not a folder"
                raise InputError(f"Cannot write to {path}: {nearest} {problem}. Choose another.")
        else:
            try:
                (self / WORK / "owner").sizes()
            except StormgridError as error:
                raise InputError(str(error)) from None
        manifest = self._manifest()
        for name in names:
            if name.endswith(".zarr"):
                is_in_the_way = is_foreign(self / name)
            else:
                is_in_the_way = name not in manifest and (self / name).exists()
            if is_in_the_way:
                raise InputError(
                    f"{self / name} is in the way: stormgrid did not write it, so will not "
                    "replace it. Move it, or choose another output folder."
                )

    def read(self, name: str) -> bytes | None:
        """A file that stormgrid wrote, if it is still as it was written."""
        data = (self / name).read()
        is_as_written = data is not None and digest_of(data) in self._manifest().get(name, ())
        return data if is_as_written else None

    def is_as_written(self, name: str) -> bool:
        digests = self._manifest().get(name, ())
        return bool(digests) and self._digest_of(name) in digests

    def copy(self, names: Mapping[str, str]) -> None:
        """Copy files that are as stormgrid wrote them, each to its new name, in the order given."""
        manifest = self._manifest()
        self._save_manifest(manifest | {new: manifest[name] for name, new in names.items()})
        for name, new in names.items():
            (self / name).copy_to(target := self / new)
            if isinstance(target, ObjectPath):
                self._digests[new, target.head()["e_tag"]] = self._digest_of(name)

    def remove(self, name: str) -> None:
        """Remove a file that stormgrid wrote. If it was edited since, it is renamed instead."""
        if name in (manifest := self._manifest()):
            self._keep_if_edited(name)
            (self / name).delete()
            del manifest[name]
            self._save_manifest(manifest)

    def limited_to(self, names: Collection[str], writer: str) -> "OutputFolder":
        """The same folder, for a writer that is to be refused any other file."""
        limited = copy.copy(self)
        vars(limited)["_limit"] = names, writer
        return limited

    def write(self, name: str, data: bytes | Path) -> None:
        names, writer = vars(self).get("_limit", ([name], ""))
        if name not in names:
            raise StageError(f"{writer} writes {name}. Add that to its `may_write`.")
        digest = digest_of(data)
        if digest in self._manifest().get(name, ()) and (self / name).digest() == digest:
            return
        self._keep_if_edited(name)
        self._claim_and_write(name, data, digest)

    def overwrite(self, name: str, data: bytes) -> None:
        """Write a working file, which is damaged and not edited if it has changed."""
        self._claim_and_write(name, data, digest_of(data))

    def _claim_and_write(self, name: str, data: bytes | Path, digest: str) -> None:
        manifest = self._manifest()
        # Claimed first, beside what it replaces, in case the run dies in between.
        self._save_manifest(manifest | {name: [*manifest.get(name, [])[-1:], digest]})
        (self / name).write(data)

    def write_json(self, name: str, data: Any, indent: int | None = 2) -> None:
        self.write(name, json_bytes(data, indent))

    def write_csv(self, name: str, table: pd.DataFrame) -> None:
        self.write(name, csv_bytes(table))

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """A scratch path to write; it becomes the file only if the block finishes."""
        beside = self.place / WORK  # on the same disk, since the system's may be small
        if isinstance(beside, LocalPath):
            beside.path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=getattr(beside, "path", None)) as scratch:
            yield (draft := Path(scratch) / PurePosixPath(name).name)
            self.write(name, draft)

    def _keep_if_edited(self, name: str) -> None:
        if self._digest_of(name) not in (None, *self._manifest().get(name, ())):
            warn_of_edit(name, set_aside(self.place, name))

    def claimed_names(self) -> set[str]:
        return set(self._manifest())

    def claim(self, names: Sequence[str]) -> list[ClaimedFile]:
        """Claim many files at once, for workers to write. Follow it with `record`."""
        manifest = {name: list[str]() for name in names} | self._manifest()
        self._save_manifest(manifest)
        return [ClaimedFile(self.place, name, manifest[name]) for name in names]

    def record(self, digests: Mapping[str, str | None]) -> None:
        """Note what workers wrote under claimed names. None gives a name up."""
        manifest = self._manifest() | {name: [own] for name, own in digests.items() if own}
        self._save_manifest({n: own for n, own in manifest.items() if digests.get(n, True)})

    def _digest_of(self, name: str) -> str | None:
        """A file's digest. One in a bucket is fetched for this only once while unchanged."""
        if isinstance(file := self / name, LocalPath):
            return file.digest()
        if (head := file.head()) is None:
            return None
        if (version := (name, head["e_tag"])) not in self._digests:
            self._digests[version] = file.digest()
        return self._digests[version]

    def _manifest(self) -> dict[str, list[str]]:
        try:
            return dict(json.loads(self._manifest_place.read() or b"{}"))
        except (ValueError, TypeError):
            return {}

    def _save_manifest(self, manifest: dict[str, list[str]]) -> None:
        self._manifest_place.write(json.dumps(manifest).encode())
