"""How stored numbers stand for values and gaps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stormgrid.jit import every_count, take

_SENTINEL = 1e30  # tools mark gaps with the largest float, often without a matching tag


@dataclass(frozen=True)
class Encoding:
    """value = count * scale + offset, unless the count is `nodata` or not finite."""

    dtype: str
    nodata: float | None = None
    scale: float = 1.0
    offset: float = 0.0

    @property
    def is_float(self) -> bool:
        return np.dtype(self.dtype).kind == "f"

    @property
    def fill(self) -> float:
        """What to store in a gap."""
        return np.nan if self.is_float or self.nodata is None else int(self.nodata)

    def valid(self, counts: np.ndarray) -> np.ndarray:
        if counts.dtype.kind != "f":
            whole = self.nodata is not None and float(self.nodata).is_integer()
            return counts != int(self.nodata or 0) if whole else np.ones(counts.shape, bool)
        valid = np.abs(counts) < np.float32(_SENTINEL)
        if self.nodata is not None and abs(self.nodata) < _SENTINEL:
            valid &= counts != counts.dtype.type(self.nodata)
        return valid

    def decode(self, counts: np.ndarray, valid: np.ndarray | None = None) -> np.ndarray:
        """float32 values with NaN in the gaps."""
        if (
            valid is None
            and counts.size > 2**17
            and (every := every_count(counts.dtype)) is not None
        ):
            return take(self.decode(every), counts.view(f"u{counts.itemsize}"))
        values = np.where(self.valid(counts) if valid is None else valid, counts, np.nan)
        if (self.scale, self.offset) != (1, 0):
            values = values.astype(np.float64, copy=False) * self.scale + self.offset
        return values.astype(np.float32, copy=False)

    def cf_attributes(self) -> dict[str, Any]:
        attributes: dict[str, Any] = {} if self.is_float else {"_FillValue": self.fill}
        if (self.scale, self.offset) != (1, 0):
            attributes |= {"scale_factor": self.scale, "add_offset": self.offset}
        return attributes

    @classmethod
    def from_cf(cls, dtype: np.dtype, attributes: dict[Any, Any]) -> "Encoding":
        """From the attributes of an array that has not been decoded; decoded ones have none."""
        nodata = attributes.get("_FillValue", attributes.get("nodata"))
        return cls(
            dtype.name,
            None if nodata is None or np.isnan(nodata) else float(nodata),
            float(attributes.get("scale_factor", 1)),
            float(attributes.get("add_offset", 0)),
        )


FLOAT32 = Encoding("float32")
