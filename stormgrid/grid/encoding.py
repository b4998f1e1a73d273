"""How stored numbers stand for values and nodata."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from stormgrid.jit import every_count, take

_SENTINEL = 1e30  # tools mark nodata with the largest float, often without a matching tag


@dataclass(frozen=True)
class Encoding:
    """value = digital number * scale + offset, unless that number is `nodata` or not finite."""

    dtype: str
    nodata: float | None = None
    scale: float = 1.0
    offset: float = 0.0

    @property
    def is_float(self) -> bool:
        return np.dtype(self.dtype).kind == "f"

    @property
    def fill(self) -> float:
        """What to store for nodata."""
        return np.nan if self.is_float or self.nodata is None else int(self.nodata)

    def valid(self, stored: np.ndarray) -> np.ndarray:
        if stored.dtype.kind != "f":
            if self.nodata is None or not float(self.nodata).is_integer():
                return np.ones(stored.shape, bool)
            return stored != int(self.nodata)
        valid = np.abs(stored) < np.float32(_SENTINEL)
        if self.nodata is not None and abs(self.nodata) < _SENTINEL:
            valid &= stored != stored.dtype.type(self.nodata)
        return valid

    def decode(self, stored: np.ndarray, valid: np.ndarray | None = None) -> np.ndarray:
        """float32 values with NaN for nodata."""
        if valid is None and stored.size > 2**14:
            table = _every_value(self, stored.dtype)
            if table is not None:  # decoding each possible number once is faster
                return take(table, stored.view(f"u{stored.itemsize}"))
        values = np.where(self.valid(stored) if valid is None else valid, stored, np.nan)
        if (self.scale, self.offset) != (1, 0):
            values = values.astype(np.float64, copy=False) * self.scale + self.offset
        return values.astype(np.float32, copy=False)

    def is_decoded(self, stored: np.ndarray) -> bool:
        """Whether `decode` would change nothing, which is quicker to ask than to do."""
        if self != FLOAT32 or stored.dtype != np.float32:
            return False
        highest = np.fmax.reduce(np.abs(stored), axis=None, initial=0)
        return bool(highest < np.float32(_SENTINEL))

    def cf_attributes(self) -> dict[str, Any]:
        attributes: dict[str, Any] = {} if self.is_float else {"_FillValue": self.fill}
        if (self.scale, self.offset) != (1, 0):
            attributes |= {"scale_factor": self.scale, "add_offset": self.offset}
        return attributes

    @classmethod
    def from_cf(cls, dtype: np.dtype, attributes: dict[Any, Any]) -> "Encoding":
        """The encoding in an array's attributes, which it has only until it is decoded."""
        nodata = attributes.get("_FillValue", attributes.get("nodata"))
        return cls(
            dtype.name,
            None if nodata is None or np.isnan(nodata) else float(nodata),
            float(attributes.get("scale_factor", 1)),
            float(attributes.get("add_offset", 0)),
        )


@lru_cache(maxsize=32)
def _every_value(encoding: Encoding, dtype: np.dtype) -> np.ndarray | None:
    every = every_count(dtype)
    return None if every is None else encoding.decode(every, encoding.valid(every))


FLOAT32 = Encoding("float32")
