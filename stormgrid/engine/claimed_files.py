"""Files of an output folder that any worker may write, without touching the folder's manifest.

The client claims all their names at once, each job carries its own `ClaimedFile`, and the client
then records all the digests at once.
"""

import hashlib
from collections.abc import Sequence
from itertools import count
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from stormgrid.errors import warn
from stormgrid.io.storage.paths import LocalPath, StoragePath


class Written(NamedTuple):
    name: str
    digest: str | None  # None if the file is gone
    spare: str | None  # the name under which an edited file was kept


class ClaimedFile(NamedTuple):
    folder: StoragePath
    name: str
    digests: Sequence[str]  # of what stormgrid has written under this name

    def replace(self, data: bytes | Path | None) -> Written:
        """Write the file, or with None remove it. One that was edited is first set aside."""
        file, digest = self.folder / self.name, None if data is None else digest_of(data)
        if (found := file.digest()) == digest:
            return Written(self.name, digest, None)
        spare = None if found in (None, *self.digests) else set_aside(self.folder, self.name)
        if data is None:
            file.delete()
        else:
            file.write(data)
        return Written(self.name, digest, spare)


def digest_of(data: bytes | Path) -> str:
    if isinstance(data, Path):
        return str(LocalPath(data).digest())
    return hashlib.sha256(data).hexdigest()


def set_aside(folder: StoragePath, name: str) -> str:
    """Copy a file to a free name beside it, and return that name."""
    path = PurePosixPath(name)
    spares = (str(path.with_stem(f"{path.stem}.edited-{number}")) for number in count(1))
    spare = next(spare for spare in spares if not (folder / spare).exists())
    (folder / spare).write((folder / name).read() or b"")
    return spare


def warn_of_edit(name: str, spare: str) -> None:
    warn(f"{name} was changed after stormgrid wrote it, so it is kept as {spare}.")
