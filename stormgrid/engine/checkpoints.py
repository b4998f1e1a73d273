"""Which chunks of a store are finished.

A chunk's checkpoint is written after its files. It is named after the chunk's cache key, and holds
the files' checksums and whatever the task returned. Nothing else is trusted.
"""

import io
import re
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from stormgrid.engine.lock import FencingToken
from stormgrid.grid.windows import Window
from stormgrid.io.storage.paths import DRAFT_SUFFIX, StoragePath
from stormgrid.io.zarr.checksums import WORK, Checksums, find_damaged, from_json, to_json

Arrays = dict[str, np.ndarray]
ChunkResult = dict[str, np.ndarray]  # small: sums and thumbnails, by name
Payload = TypeVar("Payload")

_CHECKSUMS = "checksums"
_OWN_FILE = re.compile(rf"(\w+/)?\d+\.\d+\.\w+({DRAFT_SUFFIX})?")


class Job(NamedTuple, Generic[Payload]):
    """One chunk's work. The payload is all that its task needs, or depends on, for this chunk."""

    window: Window
    payload: Payload


ChunkTask = Callable[[Job[Any]], tuple[Arrays, ChunkResult]]  # the layers to store, and a result


class ChunkWriter(Protocol):
    def write(self, window: Window, layers: Mapping[str, np.ndarray], /) -> Checksums: ...


class Checkpoint(NamedTuple):
    checksums: Checksums
    result: ChunkResult


@dataclass(frozen=True)
class CheckpointedTask:
    """What a worker runs: it makes a chunk, stores it, and then writes its checkpoint."""

    task: ChunkTask
    writer: ChunkWriter
    place: StoragePath
    fence: FencingToken

    def __call__(self, named: tuple[str, Job[Any]]) -> Checkpoint:
        name, job = named
        layers, result = self.task(job)
        self.fence.check()
        checksums = self.writer.write(job.window, layers) if layers else {}
        listed = {_CHECKSUMS: np.frombuffer(to_json(checksums), np.uint8)}
        np.savez(packed := io.BytesIO(), allow_pickle=False, **listed, **result)
        (self.place / name).write(packed.getbuffer())
        return Checkpoint(checksums, result)


def checkpoint_folder(store: StoragePath) -> StoragePath:
    return store.parent / WORK / store.name.removesuffix(".zarr")


def read_checkpoints(store: StoragePath, names: list[str]) -> dict[str, Checkpoint]:
    """Those of these names that are there, and whose files are all as they were written."""
    place = checkpoint_folder(store)
    present = sorted(place.sizes().keys() & names)
    with ThreadPoolExecutor(8) as pool:
        read = zip(present, pool.map(_read, (place / name for name in present)), strict=True)
        found = {name: checkpoint for name, checkpoint in read if checkpoint}
    files = {file: sums for each in found.values() for file, sums in each.checksums.items()}
    lost = find_damaged(store.parent, files)
    return {name: each for name, each in found.items() if lost.isdisjoint(each.checksums)}


def _read(file: StoragePath) -> Checkpoint | None:
    data = file.read() or b""
    try:
        result = dict(np.load(io.BytesIO(data)))
        return Checkpoint(from_json(result.pop(_CHECKSUMS).tobytes()), result)
    except Exception:  # a damaged zip file can raise nearly anything, and is just made again
        return None


def discard_checkpoints(store: StoragePath, kept: Mapping[str, Checkpoint]) -> None:
    """All but these, and the files beside them that they vouch for."""
    place = checkpoint_folder(store)
    vouched = {file for each in kept.values() for file in each.checksums}
    for name in filter(_OWN_FILE.fullmatch, place.sizes()):
        if name not in kept and f"{WORK}/{place.name}/{name}" not in vouched:
            (place / name).delete()
