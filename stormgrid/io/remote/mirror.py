"""A local copy of a remote TIFF that holds only the parts asked for, each at its own offset.

GDAL opens it as it would the whole file, so only the fetching is ours. On GDAL's own network
reader, each process fetches every header again and every tile that two chunks share, and an
outage cannot be told from damage.
"""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from functools import lru_cache, partial
from pathlib import Path
from uuid import uuid4
from weakref import WeakKeyDictionary

import numpy as np
from filelock import FileLock

from stormgrid.errors import StormgridError, UnreadableError
from stormgrid.grid.cells import Cells
from stormgrid.io.remote import tile_cache
from stormgrid.io.remote.files import RemoteFile
from stormgrid.io.remote.pools import looking_ahead
from stormgrid.io.remote.replies import Reply
from stormgrid.io.remote.tiff import MARKS, Layout, read_layout
from stormgrid.io.storage.urls import redact

_HEADER_BYTES = 16_384  # the whole header of a Landsat band
_GAP_BYTES = 64  # a COG keeps a few bytes between its tiles
_MOST_REQUEST_BYTES = 4_000_000
_MOST_BLOCK_BYTES = 32_000_000  # GDAL can read a larger strip line by line
_LOCK_POLL_SECONDS = 0.01

_filled = WeakKeyDictionary[Cells, dict[tuple[RemoteFile, str, int], Path]]()


def is_jpeg_2000(href: str) -> bool:
    return href.partition("?")[0].lower().endswith(".jp2")


def is_tiff(file: RemoteFile) -> bool:
    """By its name, or because a catalog's links may be nothing else."""
    if is_jpeg_2000(file.href):
        return False
    return file.access.images_only or redact(file.href).lower().endswith((".tif", ".tiff"))


def mirrored(
    file: RemoteFile, scope: str, band: int = 1, cells: Cells | None = None
) -> Path | None:
    """A local file with the header, and the blocks under the cells. None if GDAL must fetch it."""
    if cells is not None and (path := _filled.get(cells, {}).pop((file, scope, band), None)):
        return path  # cells are fetched ahead, and then asked for once more to be read
    if not is_tiff(file) or file.needs_gdal or (layout := _layout(file, scope)) is None:
        return None
    with _copy_of(file, scope) as copy:
        copy.fill(layout.header)
        if cells is not None:
            copy.fill(layout.spans_under(cells, band))
            _filled.setdefault(cells, {})[file, scope, band] = copy.path
        return copy.path


@lru_cache(maxsize=2_048)
def _layout(file: RemoteFile, scope: str) -> Layout | None:
    with _copy_of(file, scope) as copy:
        if copy.read(0, 4) not in MARKS:
            if file.access.images_only:
                raise _damaged(file, "it is no TIFF")
            return None
        try:
            layout = read_layout(copy.read)
        except ValueError as error:
            raise _damaged(file, str(error)) from None
    return layout if layout.largest_block_bytes <= _MOST_BLOCK_BYTES else None


def _damaged(file: RemoteFile, reason: str) -> UnreadableError:
    name = redact(file.href)
    return UnreadableError(f"Could not read {name}: {reason}. It is damaged or cut short.", name)


@dataclass
class _About:
    name: str  # a copy that was evicted never comes back under its old name
    file_size: int | None = None
    version: str | None = None


@dataclass
class _Copy:
    file: RemoteFile
    folder: Path
    about: _About
    held: np.ndarray  # (span, start and stop), sorted and apart

    @property
    def path(self) -> Path:
        return self.folder / (self.about.name + tile_cache.DATA)

    def read(self, start: int, stop: int) -> bytes:
        if len(self._missing(np.array([[start, stop]]))):
            ahead = min(start + _HEADER_BYTES, self.about.file_size or start + _HEADER_BYTES)
            self._fetch([(start, max(stop, ahead))], must_be_whole=False)
        with self.path.open("rb") as local:
            local.seek(start)
            return local.read(stop - start)

    def fill(self, spans: np.ndarray) -> None:
        if len(missing := self._missing(spans)):
            self._fetch(_requests(missing), must_be_whole=True)

    def _missing(self, spans: np.ndarray) -> np.ndarray:
        spans = spans[spans[:, 1] > spans[:, 0]]  # a sparse file leaves out its empty tiles
        stops = np.append(self.held[:, 1], 0)
        before = np.searchsorted(self.held[:, 0], spans[:, 0], "right") - 1
        rest = np.column_stack([np.maximum(spans[:, 0], stops[before]), spans[:, 1]])
        return rest[rest[:, 0] < rest[:, 1]]

    def _fetch(self, requests: list[tuple[int, int]], must_be_whole: bool) -> None:
        size = self.about.file_size
        if size is not None and must_be_whole and requests[-1][1] > size:
            raise _damaged(self.file, f"it has {size:,} bytes, and its header promises more")
        each = map if len(requests) == 1 else partial(looking_ahead, "ranges")
        replies = each(lambda span: self.file.read(*span), requests)
        for (start, stop), reply in zip(requests, replies, strict=True):
            self._store(reply)
            if must_be_whole and not reply.start <= start < stop <= reply.start + len(reply.data):
                raise _damaged(self.file, "it ends before its header says")

    def _store(self, reply: Reply) -> None:
        about = self.about
        if reply.version and about.version not in (None, reply.version):
            raise StormgridError(
                f"{redact(self.file.href)} changed on its server while it was read. Run again."
            )
        about.version, about.file_size = (
            about.version or reply.version,
            reply.file_size or about.file_size,
        )
        span = np.array([[reply.start, reply.start + len(reply.data)]], np.int64)
        with self.path.open("r+b") as local:
            local.seek(reply.start)
            local.write(reply.data)
            if local.seek(0, os.SEEK_END) < (about.file_size or 0):
                local.truncate(about.file_size)
        with self.path.with_suffix(tile_cache.SPANS).open("ab") as listed:  # once they are there
            listed.write(span.tobytes())
        self.held = _merged(np.concatenate([self.held, span]))
        tile_cache.note_written(len(reply.data))


@contextmanager
def _copy_of(file: RemoteFile, scope: str) -> Iterator[_Copy]:
    """It is locked, so a second worker waits for the tiles that the first is fetching."""
    key = hashlib.sha256(file.href.encode()).hexdigest()[:32]
    try:
        folder = tile_cache.folder_for(scope)
        with FileLock(folder / f"{key}.lock").acquire(poll_interval=_LOCK_POLL_SECONDS):
            copy, listed = _opened(file, folder, folder / f"{key}.json")
            try:
                yield copy
            finally:
                if (text := json.dumps(asdict(copy.about))) != listed:
                    (folder / f"{key}.json").write_text(text)
    except OSError as error:
        raise StormgridError(
            f"Could not keep the tiles of {redact(file.href)}: {error.strerror}. Make room in the "
            "temporary folder, name another with TMPDIR, or lower STORMGRID_TILE_CACHE_MB."
        ) from None


def _opened(file: RemoteFile, folder: Path, note: Path) -> tuple[_Copy, str]:
    """The copy that the note names, unless it is gone or too large. Also the note's text."""
    about, listed = _About(""), ""
    with suppress(FileNotFoundError, ValueError):
        about = _About(**json.loads(listed := note.read_text()))
        copy = _Copy(file, folder, about, np.empty((0, 2), np.int64))
        os.utime(copy.path)  # so that it is not evicted
        spans = np.frombuffer(copy.path.with_suffix(tile_cache.SPANS).read_bytes(), np.int64)
        copy.held = _merged(spans.reshape(-1, 2))
        if np.diff(copy.held).sum() < tile_cache.most_bytes() / 2:
            return copy, listed
    about.name = uuid4().hex
    copy = _Copy(file, folder, about, np.empty((0, 2), np.int64))
    copy.path.touch()
    return copy, listed


def _merged(spans: np.ndarray, gap: int = 0) -> np.ndarray:
    if not len(spans):
        return spans
    spans = spans[np.argsort(spans[:, 0], kind="stable")]
    stops = np.maximum.accumulate(spans[:, 1])
    is_first = np.append(True, spans[1:, 0] > stops[:-1] + gap)
    return np.column_stack([spans[is_first, 0], stops[np.append(is_first[1:], True)]])


def _requests(spans: np.ndarray) -> list[tuple[int, int]]:
    """Neighbours share a request, and a long run is cut into several."""
    return [
        (first, min(first + _MOST_REQUEST_BYTES, stop))
        for start, stop in _merged(spans, _GAP_BYTES).tolist()
        for first in range(start, stop, _MOST_REQUEST_BYTES)
    ]
