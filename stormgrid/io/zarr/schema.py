"""What a dataset holds. One description serves the lazy result and the zarr store."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.errors import check_choice
from stormgrid.grid.coordinates import crs_of
from stormgrid.grid.encoding import Encoding

CRS_VARIABLE = "spatial_ref"
NOTE = "note"  # an attribute that follows the data into every output, such as "synthetic data"


@dataclass(frozen=True)
class Total:
    """How a layer is totalled per watershed."""

    column: str  # of the table; for a layer by pollutant, it follows the pollutant's name
    method: Literal["sum", "mean"] = "sum"  # of the value times ground area in m2, or its mean
    factor: float = 1.0  # into the column's unit

    def to_attributes(self) -> dict[str, Any]:
        return {f"total_{name}": value for name, value in asdict(self).items()}

    @classmethod
    def from_attributes(cls, attributes: Mapping[Any, Any]) -> "Total | None":
        if "total_column" not in attributes:
            return None
        return cls(*(attributes[f"total_{each.name}"] for each in fields(cls)))

    def __post_init__(self) -> None:
        check_choice(self.method, ("sum", "mean"), "method of a total")


@dataclass(frozen=True)
class Variable:
    """A variable over (y, x), or over the axis or axes `across` and then (y, x)."""

    encoding: Encoding
    attributes: dict[str, Any]
    across: str | tuple[str, ...] | None = None
    total: Total | None = None

    @property
    def dimensions(self) -> tuple[str, ...]:
        leading = (self.across,) if isinstance(self.across, str) else self.across or ()
        return (*leading, "y", "x")

    def cf_attributes(self) -> dict[str, Any]:
        total = self.total.to_attributes() if self.total else {}
        encoding = self.encoding.cf_attributes()
        return {**self.attributes, **total, **encoding, "grid_mapping": CRS_VARIABLE}


@dataclass(frozen=True)
class DatasetSchema:
    grid: GeoBox
    layers: dict[str, Variable]
    axes: dict[str, np.ndarray] = field(default_factory=dict)  # those other than y and x
    attributes: dict[str, Any] = field(default_factory=dict)

    def leading_shape(self, layer: Variable) -> tuple[int, ...]:
        return tuple(len(self.axes[axis]) for axis in layer.dimensions[:-2])

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]]:
        """Each coordinate's dimensions, values and attributes. x and y are pixel centres."""
        affine, crs = self.grid.affine, crs_of(self.grid).proj
        by_axis = {axis.get("axis"): axis for axis in crs.cs_to_cf()}
        x = affine.c + affine.a * (np.arange(self.grid.width) + 0.5)
        y = affine.f + affine.e * (np.arange(self.grid.height) + 0.5)
        placement = {
            **crs.to_cf(),
            "spatial_ref": crs.to_wkt(),
            "GeoTransform": " ".join(repr(float(term)) for term in affine.to_gdal()),
        }
        return {
            **{name: ((name,), values, {}) for name, values in self.axes.items()},
            "y": (("y",), y, by_axis.get("Y", {})),
            "x": (("x",), x, by_axis.get("X", {})),
            CRS_VARIABLE: ((), np.array(0, np.int32), placement),
        }


def noted(note: str | None) -> dict[str, str]:
    return {NOTE: note} if note else {}


def joined_notes(notes: Iterable[str | None]) -> str | None:
    return "; ".join(sorted({str(note) for note in notes if note})) or None
