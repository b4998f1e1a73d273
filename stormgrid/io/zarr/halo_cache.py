"""Read any window of a store, with the help of strips that are kept beside its chunks.

Copies of each chunk's edges save a halo from decoding nine chunks for one. Strips beyond the edge
of the grid hold ground that a halo needs, and that the store itself does not cover.

A chunk's strips are one file: where each of them ends, and then each one, compressed on its own.
"""

import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.grid.windows import (
    Arrays,
    Window,
    crop,
    margins,
    out_to_limits,
    overlap,
    pad_within,
    shape_of,
)
from stormgrid.io.storage.paths import StoragePath
from stormgrid.io.zarr.checksums import WORK, Checksums, damaged, write_checked
from stormgrid.io.zarr.chunks import DECODING_ERRORS, Store

EDGE_PIXELS = 16
_SIDES = ["top", "bottom", "left", "right"]
_SIDES += [f"beyond_{side}" for side in _SIDES]
_ENDS = struct.Struct(f"<{len(_SIDES)}Q")


@dataclass(frozen=True)
class HaloCache:
    store: Store
    grid: GeoBox
    limits: Window = field(compare=False)  # the grid and its margin

    def held_by(self, chunk: Window) -> Window:
        """What is kept with a chunk: itself, and any margin beside it."""
        return out_to_limits(chunk, self.grid, self.limits)

    def write(self, chunk: Window, layers: Mapping[str, np.ndarray]) -> Checksums:
        """Write a chunk and its strips. The layers cover `held_by(chunk)`."""
        held = self.held_by(chunk)
        checksums = self.store.write(chunk, {n: crop(v, held, chunk) for n, v in layers.items()})
        encoded = dict.fromkeys(_SIDES, b"")
        for side, strip in (self._edges(chunk) | self._margins(chunk)).items():
            parts = (
                np.asarray(crop(layers[name], held, strip), encoding.dtype).tobytes()
                for name, (encoding, _) in self.store.arrays.items()
            )
            encoded[side] = self.store.encode(b"".join(parts))
        if any(encoded.values()):
            ends = _ENDS.pack(*accumulate(map(len, encoded.values())))
            data = b"".join([ends, *encoded.values()])
            checksums |= write_checked(self.store.place.parent, self._name(chunk), data)
        return checksums

    def read(self, names: tuple[str, ...], window: Window) -> Arrays:
        """Read layers over any window within the limits."""
        chunks = list(self.store.chunks_under(window))
        if chunks == [window]:
            return {name: self.store.read(name, window) for name in names}
        out = {name: self._empty(name, window) for name in names}
        for chunk in chunks:
            sources = self._sources(chunk, window)
            file = self.store.place.parent / self._name(chunk)
            strips = file.read() if any(sources) else None
            for side, held in sources.items():
                if side is None:
                    layers = {name: self.store.read(name, chunk) for name in names}
                else:
                    layers = self._decode_strip(file, strips, side, held)
                part = pad_within(window, 0, held)
                for name in names:
                    crop(out[name], window, part)[...] = crop(layers[name], held, part)
        return out

    def _sources(self, chunk: Window, window: Window) -> dict[str | None, Window]:
        """The least that must be decoded of one chunk: strips by their side, or None for it all."""
        sources: dict[str | None, Window] = {
            side: strip for side, strip in self._margins(chunk).items() if overlap(strip, window)
        }
        if (part := overlap(chunk, window)) is None:
            return sources
        for side, strip in self._edges(chunk).items():
            if overlap(strip, part) == part:
                return sources | {side: strip}
        return sources | {None: chunk}

    def _edges(self, chunk: Window) -> dict[str, Window]:
        """A chunk's edges that face another. Small chunks have none: they decode as fast whole."""
        if self.store.chunk <= 4 * EDGE_PIXELS:
            return {}
        rows, columns = chunk
        edges = {}
        if rows.start > 0:
            edges["top"] = slice(rows.start, rows.start + EDGE_PIXELS), columns
        if rows.stop < self.grid.height:
            edges["bottom"] = slice(rows.stop - EDGE_PIXELS, rows.stop), columns
        if columns.start > 0:
            edges["left"] = rows, slice(columns.start, columns.start + EDGE_PIXELS)
        if columns.stop < self.grid.width:
            edges["right"] = rows, slice(columns.stop - EDGE_PIXELS, columns.stop)
        return {side: pad_within(strip, 0, chunk) for side, strip in edges.items()}

    def _margins(self, chunk: Window) -> dict[str, Window]:
        beyond = margins(chunk, self.held_by(chunk))
        return {f"beyond_{side}": strip for side, strip in beyond.items()}

    def _name(self, chunk: Window) -> str:
        own_folder = self.store.place.name.removesuffix(".zarr")
        return f"{WORK}/{own_folder}/halo/{self.store.name_of(chunk)}.strips"

    def _empty(self, name: str, window: Window) -> np.ndarray:
        encoding, leading = self.store.arrays[name]
        return np.empty(leading + shape_of(window), encoding.dtype)

    def _decode_strip(
        self, file: StoragePath, data: bytes | None, side: str, strip: Window
    ) -> Arrays:
        """The layers of one strip. That of a chunk that was never written reads as nodata."""
        layers = {name: self._empty(name, strip) for name in self.store.arrays}
        if data is None:
            for name, values in layers.items():
                values.fill(self.store.arrays[name][0].fill)
            return layers
        ends = np.cumsum([values.nbytes for values in layers.values()])
        decoded = np.empty(ends[-1], np.uint8)
        try:
            start, stop = (0, *_ENDS.unpack_from(data))[_SIDES.index(side) :][:2]
            self.store.decode(data[_ENDS.size + start : _ENDS.size + stop], decoded)
        except (*DECODING_ERRORS, struct.error):
            raise damaged(file) from None
        parts = zip(layers.items(), np.split(decoded, ends[:-1]), strict=True)
        return {name: part.view(like.dtype).reshape(like.shape) for (name, like), part in parts}
