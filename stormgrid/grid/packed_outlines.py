"""Many outlines, packed as WKB, with a slim row for each in memory.

A large layer is packed in a temporary file, so that only the outlines in use take up memory.
"""

import hashlib
import io
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import IO, Any

import geopandas as gpd
import numpy as np
import shapely
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.errors import StormgridError
from stormgrid.grid.shapes import boxes_to_pixels, shapes_to_pixels

LARGE_BYTES = 16_000_000  # about a million vertices
BATCH_BYTES = 8_000_000
_SHAPES_AT_ONCE = 1_000
_WIDE_PIXELS = 2_048  # the box of a wider outline says too little of where it lies
_DIGEST_BYTES = 16


class _Spool:
    """Bytes that move from memory to a temporary file once they are many."""

    def __init__(self, data: bytes = b"") -> None:
        self._file: IO[bytes] = io.BytesIO(data)
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            self._file.seek(0)
            return _Spool, (self._file.read(),)

    def append(self, data: bytes) -> None:
        try:
            self._file.write(data)
            if isinstance(held := self._file, io.BytesIO) and held.tell() > LARGE_BYTES:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115  (it lasts as long as this)
                weakref.finalize(self, self._file.close)
                self._file.write(held.getvalue())
            self._file.flush()
        except OSError as error:
            raise StormgridError(
                f"Could not keep a copy of the outlines: {error.strerror}. Make room in the "
                "temporary folder, or name another with TMPDIR."
            ) from None

    def read(self, starts: list[int], sizes: list[int]) -> list[bytes]:
        pieces = []
        with self._lock:
            for start, size in zip(starts, sizes, strict=True):
                self._file.seek(start)
                pieces.append(self._file.read(size))
        return pieces


@dataclass(frozen=True, eq=False)
class Outlines:
    """Valid 2-D shapes, found by their position. Bounds and areas are in the units of the CRS."""

    crs: CRS
    bounds: np.ndarray  # (outline, 4); NaN for an empty one
    areas: np.ndarray
    type_ids: np.ndarray  # as shapely numbers them
    digests: np.ndarray  # (outline, byte)
    sizes: np.ndarray  # in bytes
    _starts: np.ndarray
    _spool: _Spool

    @classmethod
    def of(cls, shapes: np.ndarray, crs: CRS) -> "Outlines":
        return cls.of_batches(in_batches(shapes), crs)

    @classmethod
    def of_batches(cls, batches: Iterable[np.ndarray], crs: CRS) -> "Outlines":
        spool, rows = _Spool(), []
        for shapes in batches:
            packed = shapely.to_wkb(shapes).tolist()
            spool.append(b"".join(packed))
            digests = b"".join(hashlib.sha256(each).digest()[:_DIGEST_BYTES] for each in packed)
            by_shape = np.frombuffer(digests, np.uint8).reshape(-1, _DIGEST_BYTES)
            sizes = np.array([len(each) for each in packed], np.int64)
            measures = shapely.bounds(shapes), shapely.area(shapes), shapely.get_type_id(shapes)
            rows.append((*measures, by_shape, sizes))
        bounds, areas, type_ids, by_shape, sizes = map(np.concatenate, zip(*rows, strict=True))
        return cls(crs, bounds, areas, type_ids, by_shape, sizes, np.cumsum(sizes) - sizes, spool)

    def __len__(self) -> int:
        return len(self.sizes)

    def __cache_key__(self) -> tuple[CRS, np.ndarray]:
        return self.crs, self.digests

    @property
    def is_large(self) -> bool:
        """Whether the outlines are too many, or too intricate, to be kept in memory as shapes."""
        return bool(self.sizes.sum() > LARGE_BYTES)

    def is_same_as(self, other: "Outlines") -> bool:
        return self.crs == other.crs and np.array_equal(self.digests, other.digests)

    def wkb(self, which: np.ndarray) -> list[bytes]:
        return self._spool.read(self._starts[which].tolist(), self.sizes[which].tolist())

    def shapes(self, which: np.ndarray | None = None) -> np.ndarray:
        """The outlines at these positions, or else all."""
        which = np.arange(len(self)) if which is None else which
        return np.concatenate([from_wkb(self.wkb(batch)) for batch in self.batches(which)])

    def series(self, which: np.ndarray) -> gpd.GeoSeries:
        return gpd.GeoSeries(self.shapes(which), crs=self.crs.proj)

    def batches(self, which: np.ndarray) -> list[np.ndarray]:
        """The positions, in runs whose outlines fit in memory together. There is at least one."""
        return [which[run] for run in runs_of(self.sizes[which], BATCH_BYTES)]

    def boxes_on(self, grid: GeoBox) -> np.ndarray:
        """Bounds in the grid's pixels that hold each outline loosely. NaN if it has none."""
        boxes = boxes_to_pixels(self.bounds, self.crs, grid)
        is_unsure = ~((boxes[:, 2:] - boxes[:, :2]).max(axis=1) <= _WIDE_PIXELS)  # or NaN
        for batch in self.batches(np.flatnonzero(is_unsure)):
            boxes[batch] = shapely.bounds(shapes_to_pixels(self.shapes(batch), self.crs, grid))
        return boxes


def from_wkb(packed: Sequence[bytes]) -> np.ndarray:
    return np.asarray(shapely.from_wkb(np.array(packed, object)))


def in_batches(shapes: np.ndarray) -> Iterator[np.ndarray]:
    """The shapes in batches. There is at least one, though it may be empty."""
    for start in range(0, max(len(shapes), 1), _SHAPES_AT_ONCE):
        yield shapes[start : start + _SHAPES_AT_ONCE]


def runs_of(sizes: np.ndarray, most: int) -> list[slice]:
    """Cut a row of things into runs whose sizes add up to about `most`."""
    cuts = np.flatnonzero(np.diff((np.cumsum(sizes) - sizes) // most)) + 1
    return [slice(*ends) for ends in pairwise([0, *cuts.tolist(), len(sizes)])]
