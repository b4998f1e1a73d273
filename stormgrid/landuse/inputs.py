"""The layers of a cube that a model reads."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stormgrid.catalog.scenes import VALUES
from stormgrid.io.encoding import Encoding

Bands = Mapping[str, np.ndarray]  # each (time, y, x), as stored


@dataclass(frozen=True)
class Input:
    band: str
    step: int = 0  # along the cube's time axis

    def __str__(self) -> str:
        return f"{self.band} (date range {self.step + 1})" if self.step else self.band


@dataclass(frozen=True)
class CubeContents:
    encodings: dict[str, Encoding]
    n_steps: int = 1
    note: str | None = None
    quantity: str = VALUES
    dates: tuple[str, ...] = ()
    pixel_size_m: float | None = None

    @property
    def inputs(self) -> tuple[Input, ...]:
        return tuple(Input(band, step) for step in range(self.n_steps) for band in self.encodings)

    def any_valid(self, bands: Bands) -> np.ndarray:
        valid = [self.encodings[name].valid(bands[name]).any(axis=0) for name in self.encodings]
        return np.logical_or.reduce(valid)

    def values_at(self, bands: Bands, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(pixel, input) float32 values, with NaN in the gaps."""
        values = [
            self.encodings[given.band].decode(bands[given.band][given.step, rows, columns])
            for given in self.inputs
        ]
        return np.column_stack(values)
