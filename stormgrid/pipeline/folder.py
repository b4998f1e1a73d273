"""The output folder. It remembers which files stormgrid wrote, and harms no others."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from stormgrid.errors import InputError, warn
from stormgrid.io.files import is_url, redact, replacing, write_json
from stormgrid.io.stores import is_foreign

_LEDGER = ".stormgrid-files.json"


class OutputFolder:
    def __init__(self, path: str | Path) -> None:
        if is_url(str(path)):
            raise InputError(f"The output path {redact(str(path))} is a URL. Give a folder.")
        self.path = Path(path).expanduser().resolve()

    def check(self, names: Iterable[str]) -> None:
        """Refuse, before anything is touched, if writing these would fail or destroy a file."""
        nearest = next(part for part in (self.path, *self.path.parents) if os.path.lexists(part))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            problem = "is not writable" if nearest.is_dir() else "is not a folder"
            raise InputError(f"Cannot write to {self.path}: {nearest} {problem}. Choose another.")
        ledger = self._ledger()
        for name in names:
            path = self.path / name
            taken = is_foreign(path) if path.suffix == ".zarr" else name not in ledger
            if os.path.lexists(path) and taken:
                raise InputError(
                    f"{path} is in the way: stormgrid did not write it, so will not replace it. "
                    "Move it, or choose another output folder."
                )

    def read(self, name: str) -> bytes | None:
        """A file that stormgrid wrote, if it is still as it was written."""
        path = self.path / name
        return (
            path.read_bytes()
            if path.is_file() and self._ledger().get(name) == _digest(path)
            else None
        )

    def remove(self, name: str) -> None:
        """Remove a file that stormgrid wrote. If it was edited since, it is renamed instead."""
        path, ledger = self.path / name, self._ledger()
        if name not in ledger:
            return
        if path.is_file() and ledger[name] in (None, _digest(path)):
            path.unlink()
        elif path.exists():
            spares = (path.with_stem(f"{path.stem}.edited-{number}") for number in count(1))
            spare = path.rename(next(spare for spare in spares if not spare.exists()))
            warn(f"{name} was changed after stormgrid wrote it, so it is kept as {spare.name}.")
        del ledger[name]
        write_json(self.path / _LEDGER, ledger)

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """A scratch path to write; it becomes the file only if the block finishes."""
        path = self.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            yield draft
            if path.is_file() and self._ledger().get(name) not in (None, _digest(path)):
                self.remove(name)
            self._record(name, None)  # claimed first, in case the run dies in between
        self._record(name, _digest(path))

    def _ledger(self) -> dict[str, str | None]:
        try:
            return dict(json.loads((self.path / _LEDGER).read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}

    def _record(self, name: str, digest: str | None) -> None:
        write_json(self.path / _LEDGER, self._ledger() | {name: digest})


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
