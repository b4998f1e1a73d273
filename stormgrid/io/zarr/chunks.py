"""The chunks of a zarr store, read and written as plain files under zarr's default keys.

Going round the zarr library saves its overhead on every chunk, and its import on every worker.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from numcodecs import Blosc, Zstd, blosc

from stormgrid.errors import StormgridError
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.windows import Window, relative_to, shape_of
from stormgrid.io.storage.paths import StoragePath

ZSTD = Zstd(1, checksum=True)
# For imagery, which hardly compresses and is read three times: it decodes four times as fast.
LZ4 = Blosc("lz4", 5, Blosc.SHUFFLE)
blosc.use_threads = False  # Dask supplies the parallelism
RIM_PIXELS = 16
_RIMS: dict[str, Any] = {
    "top": np.s_[..., :RIM_PIXELS, :],
    "bottom": np.s_[..., -RIM_PIXELS:, :],
    "left": np.s_[..., :, :RIM_PIXELS],
    "right": np.s_[..., :, -RIM_PIXELS:],
}


@dataclass(frozen=True)
class Store:
    place: StoragePath
    chunk: int
    shape: tuple[int, int]
    arrays: dict[str, tuple[Encoding, tuple[int, ...]]]  # with the shape ahead of y and x
    # Copies of each chunk's edges. Without them, a halo would mean decoding nine chunks for one.
    rims: StoragePath | None = None
    codec: Any = field(default_factory=lambda: ZSTD)

    def name_of(self, window: Window) -> str:
        return f"{window[0].start // self.chunk}.{window[1].start // self.chunk}"

    def _planes(self, name: str, window: Window) -> Iterator[tuple[tuple[int, ...], str]]:
        for at in np.ndindex(self.arrays[name][1]):
            yield at, "/".join([name, "c", *map(str, at), *self.name_of(window).split(".")])

    @property
    def chunk_shape(self) -> tuple[int, int]:
        return min(self.chunk, self.shape[0]), min(self.chunk, self.shape[1])

    def _is_one_chunk(self, window: Window) -> bool:
        pairs = zip(window, self.shape, strict=True)
        return all(
            s.start % self.chunk == 0 and s.stop == min(s.start + self.chunk, n) for s, n in pairs
        )

    def write(self, window: Window, layers: Mapping[str, np.ndarray]) -> dict[str, int]:
        """The size of each file written."""
        if not self._is_one_chunk(window):  # tasks that shared one would overwrite each other
            raise ValueError(f"{window} is not one whole {self.chunk}-pixel chunk")
        sizes = {}
        room = [
            (0, full - own) for full, own in zip(self.chunk_shape, shape_of(window), strict=True)
        ]
        for name, values in layers.items():
            encoding = self.arrays[name][0]
            for at, key in self._planes(name, window):
                plane = np.ascontiguousarray(values[at], encoding.dtype)
                if plane.shape != self.chunk_shape:
                    plane = np.pad(plane, room, constant_values=encoding.fill)
                (self.place / key).write(data := self.codec.encode(plane))
                sizes[key] = len(data)
        for side, part in _RIMS.items() if self.rims else ():
            strips = (
                np.asarray(layers[name][part], self.arrays[name][0].dtype).tobytes()
                for name in self.arrays
            )
            self._rim(window, side).write(self.codec.encode(b"".join(strips)))
        return sizes

    def _rim(self, window: Window, side: str) -> StoragePath:
        assert self.rims is not None
        return self.rims / f"{self.name_of(window)}.{side}"

    def read(self, names: tuple[str, ...], window: Window) -> dict[str, np.ndarray]:
        """Any window. A chunk that was never written reads as gaps."""
        if self._is_one_chunk(window):
            return {
                name: self._from_chunk(name, window)[(..., *relative_to(window, window))]
                for name in names
            }
        out = {
            name: np.empty(self.arrays[name][1] + shape_of(window), self.arrays[name][0].dtype)
            for name in names
        }
        starts = (
            range(span.start - span.start % self.chunk, span.stop, self.chunk) for span in window
        )
        for top, left in product(*starts):
            own = (
                slice(top, min(top + self.chunk, self.shape[0])),
                slice(left, min(left + self.chunk, self.shape[1])),
            )
            part = _shared(own, window)
            held, layers = self._from_rim(own, part) or (
                own,
                {name: self._from_chunk(name, own) for name in names},
            )
            for name in names:
                out[name][(..., *relative_to(part, window))] = layers[name][
                    (..., *relative_to(part, held))
                ]
        return out

    def values_at(
        self, names: tuple[str, ...], rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """(layer, point) values of (y, x) layers, with NaN in the gaps and off the grid."""
        values = np.full((len(names), len(rows)), np.nan, np.float32)
        places = np.column_stack([rows, columns])
        inside = ((places >= 0) & (places < self.shape)).all(axis=1)
        corners = places // self.chunk * self.chunk
        for top, left in np.unique(corners[inside], axis=0).tolist():
            own = inside & (corners == (top, left)).all(axis=1)
            for layer, name in zip(values, names, strict=True):
                stored = self._from_chunk(name, np.s_[top:, left:])
                layer[own] = self.arrays[name][0].decode(
                    stored[rows[own] - top, columns[own] - left]
                )
        return values

    def _from_chunk(self, name: str, window: Window) -> np.ndarray:
        encoding, leading = self.arrays[name]
        values = np.empty(leading + self.chunk_shape, encoding.dtype)
        for at, key in self._planes(name, window):
            if (data := (self.place / key).read()) is None:
                values[at] = encoding.fill
                continue
            try:
                self.codec.decode(data, values[at])
            except (RuntimeError, ValueError):
                raise StormgridError(
                    f"{self.place / key} is damaged. Delete it, and run again."
                ) from None
        return values

    def _from_rim(self, own: Window, part: Window) -> tuple[Window, dict[str, np.ndarray]] | None:
        for side, cut in _RIMS.items() if self.rims else ():
            spans = (range(s.start, s.stop)[c] for s, c in zip(own, cut[1:], strict=True))
            down, across = (slice(span.start, span.stop) for span in spans)
            if _shared((down, across), part) == part:
                try:
                    data = self.codec.decode(self._rim(own, side).read() or bytes(32))
                except (RuntimeError, ValueError):
                    return None
                strips, offset = {}, 0
                for name, (encoding, leading) in self.arrays.items():
                    shape = leading + shape_of((down, across))
                    strips[name] = np.ndarray(shape, encoding.dtype, data, offset)
                    offset += strips[name].nbytes
                return (down, across), strips
        return None


def _shared(first: Window, second: Window) -> Window:
    down, across = (
        slice(max(a.start, b.start), min(a.stop, b.stop))
        for a, b in zip(first, second, strict=True)
    )
    return down, across
