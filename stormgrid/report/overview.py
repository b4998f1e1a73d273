"""A thinned copy of a mosaic, which the chunk tasks return piece by piece for the report."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.io.encoding import Encoding
from stormgrid.io.grid import Window
from stormgrid.loads.levels import grade
from stormgrid.loads.model import LoadModel

GAP, STEPS = 255, 24
MOST_POLLUTANTS = 12
_LONGEST_SIDE = 1_000
_PREFIX = "overview_"


@dataclass(frozen=True)
class Overview:
    grid: GeoBox
    highest_kg_ha: np.ndarray  # the top of each pollutant's colour scale
    cutoffs: np.ndarray
    imagery: dict[str, Encoding]

    @classmethod
    def of(cls, model: LoadModel, imagery: dict[str, Encoding]) -> "Overview":
        levels = model.levels
        highest = np.nanmax(model.join.per_class(levels.unit_loads), axis=1, initial=0)
        # Wetter places, and tighter soils, go above the classes' typical loads.
        highest = np.where(highest > 0, highest, 1) * (1 if model.is_uniform else 1.5)
        return cls(model.grid, highest[:MOST_POLLUTANTS], levels.cutoffs[:MOST_POLLUTANTS], imagery)

    @property
    def step(self) -> int:
        return -(-max(self.grid.shape) // _LONGEST_SIDE)

    def __call__(
        self, window: Window, classes: np.ndarray, layers: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        at: Any = (..., *(slice(-span.start % self.step, None, self.step) for span in window))
        load = layers["load"][:MOST_POLLUTANTS][at]
        parts = {
            "corner": np.array([-(-span.start // self.step) for span in window]),
            "classes": classes[at].astype(np.uint16),
            "load": _steps(load / self.highest_kg_ha[:, None, None]),
            "level": grade(load, self.cutoffs),
        }
        if "confidence" in layers:
            parts["confidence"] = _steps(layers["confidence"][at])
        for name, encoding in self.imagery.items():
            parts[f"band_{name}"] = np.where(
                np.isnan(layers["runoff"][at]), np.nan, encoding.decode(layers[name][at])
            )
        return {_PREFIX + name: part for name, part in parts.items()}

    def assemble(self, summaries: Iterable[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """Gaps hold NaN, or the largest number of their type."""
        shape, whole = tuple(-(-size // self.step) for size in self.grid.shape), {}
        for summary in summaries:
            parts = {
                name.removeprefix(_PREFIX): v
                for name, v in summary.items()
                if name.startswith(_PREFIX)
            }
            top, left = parts.pop("corner", (0, 0))
            for name, part in parts.items():
                if name not in whole:
                    gap = np.nan if part.dtype.kind == "f" else np.iinfo(part.dtype).max
                    whole[name] = np.full(part.shape[:-2] + shape, gap, part.dtype)
                whole[name][..., top : top + part.shape[-2], left : left + part.shape[-1]] = part
        return whole


def _steps(shares: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.rint(shares.clip(0, 1) * STEPS), nan=GAP).astype(np.uint8)
