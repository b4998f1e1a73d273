"""The checksums of the files that a run stored, which tell a lost or changed chunk.

Each chunk also holds a checksum of its own, in its zstd frame, which every zarr reader checks.
That cannot tell a chunk that was deleted, or replaced by another.
"""

import json
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

from imagecodecs import deflate_crc32 as crc32  # the same sum as zlib gives, several times sooner

from stormgrid.errors import StormgridError
from stormgrid.io.remote.pools import concurrently
from stormgrid.io.storage.paths import ObjectPath, StoragePath

WORK = ".stormgrid"  # beside a run's stores: the lock, checkpoints, checksums and list of files
_THREADS = 8
_Result = TypeVar("_Result")


class Checksum(NamedTuple):
    crc32: int
    etag: str | None  # in a bucket, where it saves fetching the file to check it


Checksums = dict[str, Checksum]  # by the file's name, counted from the output folder


class DamagedStoreError(StormgridError):
    """A stored file is not as it was written."""


def damaged(file: StoragePath) -> DamagedStoreError:
    return DamagedStoreError(
        f"{file} is damaged or missing. Run its pipeline again, which mends it."
    )


def write_checked(folder: StoragePath, name: str, data: bytes) -> Checksums:
    return {name: Checksum(crc32(data), (folder / name).write(data))}


def matches(data: bytes | None, checksum: Checksum) -> bool:
    return data is not None and crc32(data) == checksum.crc32


def find_damaged(folder: StoragePath, checksums: Mapping[str, Checksum]) -> set[str]:
    """The names of the files that are gone or changed."""
    etags = _etags(folder, checksums) if isinstance(folder, ObjectPath) else {}
    doubtful = [n for n, sums in checksums.items() if not sums.etag or etags.get(n) != sums.etag]
    verdicts = for_files(
        folder, lambda name: matches((folder / name).read(), checksums[name]), doubtful
    )
    return {name for name, is_whole in zip(doubtful, verdicts, strict=True) if not is_whole}


def for_files(
    folder: StoragePath, function: Callable[[str], _Result], names: list[str]
) -> list[_Result]:
    """Map a function over files: on a few threads for a disk, on many to wait for a bucket."""
    if isinstance(folder, ObjectPath):
        return concurrently("files", function, names)
    with ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(function, names))


def _etags(folder: ObjectPath, names: Iterable[str]) -> dict[str, str]:
    """The ETags in just the stores that hold these files, as a history's folder has dozens."""
    parts = (name.split("/", 2) for name in names)
    tops = {f"{part[0]}/{part[1]}" if part[0] == WORK else part[0] for part in parts}
    return {f"{top}/{key}": tag for top in tops for key, tag in (folder / top).versions().items()}


def to_json(checksums: Checksums) -> bytes:
    return json.dumps(checksums).encode()


def list_of(store: StoragePath) -> StoragePath:
    """Where a finished store's checksums are kept. zarr warns of a strange file inside a store."""
    return store.parent / WORK / f"{store.name}.checksums"


def read_checksums(store: StoragePath) -> Checksums:
    """A store's checksums. Empty if it was written without them, or copied without its folder."""
    try:
        listed = json.loads(list_of(store).read() or b"{}")
        return {name: Checksum(*values) for name, values in listed.items()}
    except (ValueError, TypeError, AttributeError):
        raise damaged(list_of(store)) from None


def is_intact(store: StoragePath) -> bool:
    """Whether a store is finished, and each of its files is as it was written."""
    try:
        checksums = read_checksums(store)
    except DamagedStoreError:
        return False
    return bool(checksums) and not find_damaged(store.parent, checksums)
