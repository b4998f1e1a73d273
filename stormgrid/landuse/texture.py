"""Texture: what a band's mean or deviation over a small window says of each class."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stormgrid.bayes.lanes import WIDTH
from stormgrid.grid.encoding import Encoding
from stormgrid.jit import every_count, look_up
from stormgrid.landuse.texture_kernels import N_CODES, PARTS_PER_BIT, to_levels

TEXTURE_WINDOWS = (3, 9)
STATISTICS = "mean", "deviation"
MOST_BITS = 500  # a thousand tables of these still add up within an int32


@dataclass(frozen=True)
class BandWindow:
    """One of a model's inputs, the window over it, and how its values are rounded to levels."""

    input: int
    size: int
    low: float
    gain: float  # levels per unit

    @property
    def scale(self) -> tuple[np.float32, np.float32]:
        return np.float32(self.low), np.float32(self.gain)


@dataclass(frozen=True)
class TextureTable:
    window: BandWindow
    statistic: str
    breaks: np.ndarray  # the first code of each state after "missing"
    bits: np.ndarray  # (state, class), added to the scores; "missing" adds nothing and has no row

    @property
    def by_code(self) -> np.ndarray:
        """The table's bits as (code, class)."""
        states = np.searchsorted(self.breaks, np.arange(N_CODES), "right")
        return np.pad(self.bits, ((1, 0), (0, 0)))[states]

    def to_dict(self) -> dict[str, Any]:
        table = {"breaks": self.breaks.tolist(), "bits": self.bits.tolist()}
        return vars(self.window) | {"statistic": self.statistic} | table

    @classmethod
    def from_dict(cls, data: dict[str, Any], n_classes: int, n_inputs: int) -> "TextureTable":
        """Rebuild a table, or raise ValueError if the kernel could not index it safely."""
        window = BandWindow(data["input"], data["size"], float(data["low"]), float(data["gain"]))
        breaks, bits = np.array(data["breaks"], np.int64), np.array(data["bits"], np.float64)
        is_sound = (
            type(window.input) is type(window.size) is int
            and 0 <= window.input < n_inputs
            and window.size in TEXTURE_WINDOWS
            and abs(window.low) < 1e30
            and 0 < window.gain < 1e30
            and data["statistic"] in STATISTICS
            and breaks.ndim == 1
            and (np.diff(breaks, prepend=0) > 0).all()
            and bits.shape == (len(breaks), n_classes)
            and (np.abs(bits) <= MOST_BITS).all()
        )
        if not is_sound:
            raise ValueError("its texture does not match its inputs and classes")
        return cls(window, data["statistic"], breaks, bits)


@dataclass(frozen=True)
class CompiledTexture:
    """Tables as `add_texture` reads them, for inputs that are stored in given ways."""

    bands: tuple[BandWindow, ...]  # one for each plane of levels
    encodings: tuple[Encoding, ...]
    levels_of_counts: tuple[np.ndarray | None, ...]
    windows: np.ndarray  # (window, 4): its plane, its size, its mean's table, its deviation's or -1
    tables: np.ndarray  # (group of classes, table, code, class in the group)

    @classmethod
    def of(cls, tables: Sequence[TextureTable], encodings: Sequence[Encoding]) -> "CompiledTexture":
        bands = {(t.window.input, t.window.scale): t.window for t in tables}
        windows: dict[BandWindow, list[int]] = {}
        for index, table in enumerate(tables):
            plane = list(bands).index((table.window.input, table.window.scale))
            row = windows.setdefault(table.window, [plane, table.window.size, -1, -1])
            row[2 + STATISTICS.index(table.statistic)] = index
        parts = np.rint(np.array([table.by_code for table in tables]) * PARTS_PER_BIT)
        parts = np.pad(parts, ((0, 0), (0, 0), (0, -parts.shape[2] % WIDTH)))
        grouped = parts.reshape(len(tables), N_CODES, -1, WIDTH).transpose(2, 0, 1, 3)
        return cls(
            bands=tuple(bands.values()),
            encodings=tuple(encodings),
            levels_of_counts=tuple(_of_counts(b, encodings[b.input]) for b in bands.values()),
            windows=np.array(list(windows.values())),
            tables=np.ascontiguousarray(grouped, np.int32),
        )

    def over(self, arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kernel's argument, for these (y, x) inputs."""
        levels = np.empty((len(self.bands), *arrays[0].shape), np.uint16)
        for band, of_counts, out in zip(self.bands, self.levels_of_counts, levels, strict=True):
            stored, encoding = arrays[band.input].reshape(-1), self.encodings[band.input]
            if of_counts is not None:
                look_up(stored.view(f"u{stored.itemsize}"), of_counts, out.reshape(-1))
            else:
                values = stored if encoding.is_decoded(stored) else encoding.decode(stored)
                to_levels(values, *band.scale, out.reshape(-1))
        return levels, self.windows, self.tables


def _of_counts(band: BandWindow, encoding: Encoding) -> np.ndarray | None:
    """The level of each digital number, if they are few enough to list."""
    if (counts := every_count(np.dtype(encoding.dtype))) is None:
        return None
    levels = np.empty(len(counts), np.uint16)
    to_levels(encoding.decode(counts), *band.scale, levels)
    return levels
