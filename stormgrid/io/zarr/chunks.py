"""The chunks of a zarr store, read and written as plain files under zarr's default keys.

Going round the zarr library saves its overhead on every chunk, and its import on every worker.
Reading a 1,024-pixel chunk and a 10-pixel halo takes 4 ms this way, 38 ms through zarrs and 50 ms
through zarr.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from numcodecs import Blosc, Zstd, blosc

from stormgrid.grid.encoding import Encoding
from stormgrid.grid.windows import Window, crop, shape_of
from stormgrid.io.storage.paths import StoragePath
from stormgrid.io.zarr.checksums import Checksums, damaged, write_checked

FOR_LAYERS = (Zstd(1, checksum=True),)
# Imagery hardly compresses and is read three times, and LZ4 decodes four times as fast as zstd.
# It has no checksum, so a zstd frame that barely looks at its bytes carries one. zarr's own
# crc32c codec would do, but GDAL 3.11 and 3.12 cannot open a store that has it.
LZ4 = Blosc("lz4", 5, Blosc.SHUFFLE)
FOR_IMAGERY = (LZ4, Zstd(-1000, checksum=True))
DECODING_ERRORS = (RuntimeError, ValueError, MemoryError)  # a damaged header can state any size
blosc.use_threads = False  # Dask supplies the parallelism


@dataclass(frozen=True)
class Store:
    place: StoragePath = field(compare=False)  # a folder may be moved
    chunk: int
    shape: tuple[int, int]
    arrays: dict[str, tuple[Encoding, tuple[int, ...]]]  # with the shape ahead of y and x
    codecs: tuple[Any, ...] = field(compare=False)

    def name_of(self, window: Window) -> str:
        return f"{window[0].start // self.chunk}.{window[1].start // self.chunk}"

    @property
    def chunk_shape(self) -> tuple[int, int]:
        return min(self.chunk, self.shape[0]), min(self.chunk, self.shape[1])

    def chunks_under(self, window: Window) -> Iterator[Window]:
        """The chunks that a window reaches. Ground beyond the grid belongs to the nearest."""
        spans = []
        for span, size in zip(window, self.shape, strict=True):
            first, last = np.clip([span.start, span.stop - 1], 0, size - 1) // self.chunk
            starts = range(first * self.chunk, last * self.chunk + 1, self.chunk)
            spans.append([slice(start, min(start + self.chunk, size)) for start in starts])
        return product(spans[0], spans[1])

    def encode(self, values: Any) -> bytes:
        for codec in self.codecs:
            values = codec.encode(values)
        return bytes(values)

    def decode(self, data: bytes, out: np.ndarray) -> None:
        """Decode a chunk into `out`. Raises one of `DECODING_ERRORS` for damaged data."""
        first, *others = self.codecs
        for codec in reversed(others):
            data = codec.decode(data)
        first.decode(data, out)

    def write(self, window: Window, layers: Mapping[str, np.ndarray]) -> Checksums:
        """Write one whole chunk of each layer."""
        if list(self.chunks_under(window)) != [window]:  # tasks would overwrite each other
            raise ValueError(f"{window} is not one whole {self.chunk}-pixel chunk")
        room = [
            (0, full - own) for full, own in zip(self.chunk_shape, shape_of(window), strict=True)
        ]
        folder = self.place.parent
        checksums: Checksums = {}
        for name, values in layers.items():
            encoding = self.arrays[name][0]
            for at, key in self._planes(name, window):
                plane = np.ascontiguousarray(values[at], encoding.dtype)
                if plane.shape != self.chunk_shape:
                    plane = np.pad(plane, room, constant_values=encoding.fill)
                checksums |= write_checked(folder, f"{self.place.name}/{key}", self.encode(plane))
        return checksums

    def read(self, name: str, window: Window) -> np.ndarray:
        """One whole chunk of a layer. One that was never written reads as nodata."""
        encoding, leading = self.arrays[name]
        values = np.empty(leading + self.chunk_shape, encoding.dtype)
        for at, key in self._planes(name, window):
            if (data := (self.place / key).read()) is None:
                values[at] = encoding.fill
                continue
            try:
                self.decode(data, values[at])
            except DECODING_ERRORS:
                raise damaged(self.place / key) from None
        return crop(values, window, window)

    def values_at(
        self, names: tuple[str, ...], rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """The (layer, point) values of (y, x) layers, with NaN for nodata and off the grid."""
        values = np.full((len(names), len(rows)), np.nan, np.float32)
        places = np.column_stack([rows, columns])
        inside = ((places >= 0) & (places < self.shape)).all(axis=1)
        corners = places // self.chunk * self.chunk
        for top, left in np.unique(corners[inside], axis=0).tolist():
            own = inside & (corners == (top, left)).all(axis=1)
            (window,) = self.chunks_under((slice(top, top + 1), slice(left, left + 1)))
            for layer, name in zip(values, names, strict=True):
                stored = self.read(name, window)[rows[own] - top, columns[own] - left]
                layer[own] = self.arrays[name][0].decode(stored)
        return values

    def keys_of(self, windows: Iterable[Window]) -> set[str]:
        """The files that these chunks have, if all their layers are written."""
        planes = [
            "/".join([name, "c", *map(str, at)])
            for name, (_, leading) in self.arrays.items()
            for at in np.ndindex(leading)
        ]
        places = (self.name_of(window).replace(".", "/") for window in windows)
        return {f"{plane}/{place}" for place in places for plane in planes}

    def _planes(self, name: str, window: Window) -> Iterator[tuple[tuple[int, ...], str]]:
        for at in np.ndindex(self.arrays[name][1]):
            yield at, "/".join([name, "c", *map(str, at), *self.name_of(window).split(".")])
