"""Which chunks of a store are finished.

A chunk's checkpoint is written after its files. It is named after the chunk's cache key, and holds
the files' checksums and whatever the task returned. Nothing else is trusted.
"""

import json
import math
import re
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from stormgrid.engine.lock import FencingToken
from stormgrid.grid.windows import Arrays, Window
from stormgrid.io.storage.paths import DRAFT_SUFFIX, StoragePath
from stormgrid.io.zarr.checksums import WORK, Checksum, Checksums, find_damaged, for_files

ChunkResult = Arrays  # small: sums and thumbnails, by name
Payload = TypeVar("Payload")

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
        checkpoint = Checkpoint(checksums, result)
        (self.place / name).write(_pack(checkpoint))
        return checkpoint


def checkpoint_folder(store: StoragePath) -> StoragePath:
    return store.parent / WORK / store.name.removesuffix(".zarr")


def read_checkpoints(store: StoragePath, names: list[str]) -> dict[str, Checkpoint]:
    """The named checkpoints that exist, and whose files are all as they were written."""
    place = checkpoint_folder(store)
    present = sorted(place.sizes().keys() & names)
    read = for_files(place, lambda name: _unpack((place / name).read() or b""), present)
    found = {name: each for name, each in zip(present, read, strict=True) if each}
    files = {file: sums for each in found.values() for file, sums in each.checksums.items()}
    lost = find_damaged(store.parent, files)
    return {name: each for name, each in found.items() if lost.isdisjoint(each.checksums)}


def _pack(checkpoint: Checkpoint) -> bytes:
    """A checkpoint as bytes: a checksum of the rest, a line of JSON, and the arrays.

    A rerun reads thousands, and NumPy's own .npz files take several times as long to open.
    """
    arrays = {name: np.asarray(values) for name, values in checkpoint.result.items()}
    if any(values.dtype.kind in "OV" for values in arrays.values()):
        raise TypeError("A chunk's result may hold only plain arrays.")
    layout = [(name, values.dtype.str, values.shape) for name, values in arrays.items()]
    heading = json.dumps([checkpoint.checksums, layout]).encode()
    body = b"".join([heading, b"\n", *(values.tobytes() for values in arrays.values())])
    return zlib.crc32(body).to_bytes(4) + body


def _unpack(data: bytes) -> Checkpoint | None:
    """The checkpoint that `_pack` wrote. None if it is damaged, so that its chunk is made again."""
    body = data[4:]
    if not body or zlib.crc32(body).to_bytes(4) != data[:4]:
        return None
    at = body.index(b"\n") + 1
    listed, layout = json.loads(body[:at])
    result = {}
    for name, dtype, shape in layout:
        result[name] = np.frombuffer(body, dtype, math.prod(shape), at).reshape(shape).copy()
        at += result[name].nbytes
    return Checkpoint({name: Checksum(*sums) for name, sums in listed.items()}, result)


def discard_checkpoints(store: StoragePath, kept: Mapping[str, Checkpoint]) -> None:
    """Delete a store's checkpoints and the files beside them, except what `kept` vouches for."""
    place = checkpoint_folder(store)
    vouched = {file for each in kept.values() for file in each.checksums}
    own = filter(_OWN_FILE.fullmatch, place.sizes())
    place.delete_below(
        n for n in own if n not in kept and f"{WORK}/{place.name}/{n}" not in vouched
    )
