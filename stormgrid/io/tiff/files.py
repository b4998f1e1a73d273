"""A TIFF on the disk or on a server, from which spans of bytes are read."""

import threading
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import numpy as np

from stormgrid.errors import UnreadableError
from stormgrid.io import scratch
from stormgrid.io.remote.block_cache import Packed, Span, shared_blocks
from stormgrid.io.remote.files import RemoteFile
from stormgrid.io.remote.pools import concurrently
from stormgrid.io.storage.urls import redact
from stormgrid.io.tiff.decoding import MOST_BLOCK_BYTES
from stormgrid.io.tiff.header import MARKS, DamagedTiffError, Header, UnparsedTiffError, read_header
from stormgrid.io.versions_seen import note_version

_HEADER_BYTES = 16_384  # the whole header of a Landsat band
_GAP_BYTES = 64  # a COG keeps a few bytes between its tiles
_MOST_REQUEST_BYTES = 4_000_000


@contextmanager
def naming_damage(name: str) -> Iterator[None]:
    """Turn damage to a TIFF, within the block, into an error that names the file."""
    try:
        yield
    except DamagedTiffError as error:
        message = f"Could not read {name}: {error}. It is damaged or cut short."
        raise UnreadableError(message, name) from None


def _check_spans(spans: np.ndarray, header: Header, file_bytes: int | None) -> None:
    """Check spans against the file before any is read, since a header can claim anything."""
    if file_bytes is not None and spans[spans[:, 1] > spans[:, 0], 1].max(initial=0) > file_bytes:
        raise DamagedTiffError(f"it has {file_bytes:,} bytes, and its header promises more")
    largest = int(np.diff(spans).max(initial=0))
    if largest > 2 * header.image.block_bytes + 65_536:  # no codec swells a block so much
        raise DamagedTiffError(f"its header gives {largest:,} bytes to a far smaller block")


class LocalTiff:
    def __init__(self, path: Path, header: Header) -> None:
        self.path, self.header = path, header

    def read_blocks(self, spans: np.ndarray) -> list[Packed]:
        try:
            _check_spans(spans, self.header, self.path.stat().st_size)
            with self.path.open("rb", buffering=0) as file:
                pieces = []
                for start, stop in _runs(spans):
                    file.seek(start)
                    pieces.append((start, file.read(stop - start)))
        except OSError as error:
            raise DamagedTiffError(error.strerror) from None
        return _cut(pieces, spans.tolist())


def open_local_tiff(path: Path) -> LocalTiff | None:
    """Open a TIFF. None if it is no plain file or cannot be parsed: GDAL then says what it is."""
    try:
        with path.open("rb") as file:

            def read(start: int, stop: int) -> bytes:
                file.seek(start)
                return file.read(stop - start)

            if read(0, 4) not in MARKS:
                return None
            return LocalTiff(path, read_header(read, path.stat().st_size))
    except (OSError, UnparsedTiffError):
        return None


class RemoteTiff:
    """A TIFF on a server. It keeps its header, and checks that all replies are of one version."""

    header: Header

    def __init__(self, file: RemoteFile, scope: str) -> None:
        self.file, self.scope, self.name = file, scope, redact(file.href)
        self.file_bytes: int | None = None
        self.header_pieces: list[tuple[int, bytes]] = []
        self._whole: Path | None = None  # where it is kept, if its server knows no ranges
        self._is_usable: bool | None = None
        self._opening = threading.Lock()

    def open(self, file: RemoteFile) -> bool:
        """Read the header, once. False if it is no TIFF, or one with blocks too large to fetch."""
        with self._opening, naming_damage(self.name):
            if self._is_usable is None:
                self._is_usable = self._open(file)
        return self._is_usable

    def _open(self, file: RemoteFile) -> bool:
        self.header_pieces = [self._request((0, _HEADER_BYTES), file)]
        if self.header_pieces[0][1][:4] not in MARKS:
            if file.access.images_only:
                raise DamagedTiffError("it is no TIFF")
            return False
        self.header = read_header(self._read_header, self.file_bytes)
        return self.header.image.block_bytes <= MOST_BLOCK_BYTES

    def _read_header(self, start: int, stop: int) -> bytes:
        stop = min(stop, self.file_bytes or stop)
        if stop <= start:
            return b""
        for first, data in self.header_pieces:
            if first <= start and stop <= first + len(data):
                return data[start - first : stop - first]
        ahead = min(start + _HEADER_BYTES, self.file_bytes or start + _HEADER_BYTES)
        first, data = self._request((start, max(stop, ahead)))
        self.header_pieces.append((first, data))
        return data[start - first : stop - first]

    def whole_header(self) -> list[tuple[int, Packed]]:
        """The start and bytes of each part of the header, with the tags that only GDAL looks at."""
        return [(span[0], self._read_header(*span)) for span in self.header.spans.tolist()]

    def read_blocks(self, spans: np.ndarray, shares: np.ndarray) -> list[Packed]:
        """Read blocks. `shares` says how much of each is used now, so that the rest can be kept."""
        _check_spans(spans, self.header, self.file_bytes)
        each = [(start, stop) for start, stop in spans.tolist()]
        return shared_blocks((self.scope, self.file.href), each, shares.tolist(), self._fetch)

    def _fetch(self, spans: list[Span]) -> list[Packed]:
        """Fetch spans, except what came with the header. That may be all of a small file."""
        _, head = self.header_pieces[0]
        runs = _runs(np.maximum(np.array(spans).reshape(-1, 2), len(head)))
        pieces = concurrently("ranges", self._request, runs)
        if pieces and pieces[0][0] == len(head):
            return _cut([(0, head + pieces[0][1]), *pieces[1:]], spans)
        return _cut([(0, head), *pieces], spans)

    def _request(self, span: Span, file: RemoteFile | None = None) -> tuple[int, bytes]:
        start, stop = span
        if self._whole is not None and self._whole.exists():
            with self._whole.open("rb") as whole:
                whole.seek(start)
                return start, whole.read(stop - start)
        reply = (file or self.file).read(start, stop)
        note_version(self.scope, self.name, reply.version)
        self.file_bytes = reply.file_size or self.file_bytes
        if reply.start == 0 and len(reply.data) > stop:  # else each block would cost the file
            self._whole = scratch.keep(self.scope, self.name, reply.data)
            return start, reply.data[start:stop]
        return reply.start, reply.data


def is_jpeg_2000(href: str) -> bool:
    return href.partition("?")[0].lower().endswith(".jp2")


def open_remote_tiff(file: RemoteFile, scope: str) -> RemoteTiff | None:
    """Open a TIFF. None if GDAL must fetch it: it is no TIFF, or needs one of GDAL's logins."""
    is_named_so = redact(file.href).lower().endswith((".tif", ".tiff"))
    # A catalog's links may be nothing but images.
    if is_jpeg_2000(file.href) or not (is_named_so or file.access.images_only) or file.needs_gdal:
        return None
    tiff = _kept_tiff(RemoteFile(file.href, file.access), scope)
    return tiff if tiff.open(file) else None


@lru_cache(maxsize=2_048)
def _kept_tiff(file: RemoteFile, scope: str) -> RemoteTiff:
    return RemoteTiff(file, scope)


def _runs(spans: np.ndarray) -> list[Span]:
    """What to read for these blocks. Neighbours share a read, until it grows long."""
    runs: list[Span] = []
    for start, stop in sorted(spans[spans[:, 1] > spans[:, 0]].tolist()):
        if runs and start <= runs[-1][1] + _GAP_BYTES and stop - runs[-1][0] <= _MOST_REQUEST_BYTES:
            runs[-1] = runs[-1][0], max(stop, runs[-1][1])
        else:
            runs.append((start, stop))
    return runs


def _cut(pieces: Sequence[tuple[int, bytes]], spans: Sequence[Sequence[int]]) -> list[Packed]:
    """Each span's bytes, without copying, from the pieces that were read for its `_runs`."""
    starts, views = [start for start, _ in pieces], [memoryview(data) for _, data in pieces]
    blocks: list[Packed] = []
    for start, stop in spans:
        at = bisect_right(starts, start) - 1
        block = views[at][start - starts[at] : stop - starts[at]] if at >= 0 else b""
        if len(block) < stop - start:
            raise DamagedTiffError("it ends before its header says")
        blocks.append(block)
    return blocks
