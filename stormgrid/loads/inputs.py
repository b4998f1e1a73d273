"""Rainfall, soil groups and imperviousness: each one number, or a raster on any grid."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, warn
from stormgrid.grid.averaging import read_mean
from stormgrid.grid.coordinates import describe_extent
from stormgrid.grid.resample import RasterLike, source_window
from stormgrid.grid.windows import Window, chunk_windows, subgrid, whole
from stormgrid.io.rasters import open_raster
from stormgrid.io.storage.paths import storage_path

Values = float | np.ndarray
_LIKE_INCHES_MM = 100
_SCAN_PIXELS, _ENOUGH_PIXELS = 2048, 64_000_000


@dataclass(frozen=True)
class Kind:
    key: str
    role: str
    lowest: float
    highest: float
    rule: str
    is_whole: bool = False

    def resample(self, raster: RasterLike, grid: GeoBox, window: Window) -> np.ndarray:
        """Imperviousness is often finer than the grid, so it is averaged and not sampled."""
        if self == IMPERVIOUS:
            return read_mean(raster, grid, window)
        return raster.encoding.decode(*raster.read(grid, window))

    def check(self, given: Values, subject: str) -> None:
        values = np.asarray(given)
        wrong = values[
            (values < self.lowest)
            | (values > self.highest)
            | (values % 1 > 0 if self.is_whole else False)
        ]
        if wrong.size:
            gap = " If that value marks gaps, set it as the raster's nodata." if values.ndim else ""
            raise InputError(f"{subject} {wrong.flat[0]:g}, but {self.rule}{gap}")


RAINFALL = Kind(
    "rainfall_mm",
    "rainfall",
    0,
    30_000,
    "a year's rainfall cannot be negative or above 30,000 mm. Give millimetres per year.",
)
STORM = Kind(
    "storm_mm",
    "rainfall",
    0,
    5_000,
    "a storm cannot be negative or above 5,000 mm. Give millimetres.",
)
SOIL = Kind(
    "soil_groups",
    "soil group",
    1,
    4,
    "soil groups are 1 to 4, or A to D. Resample by nearest neighbour, "
    "and give a dual group such as A/D one of its two.",
    True,
)
IMPERVIOUS = Kind(
    "impervious", "impervious", 0, 100, "imperviousness is a share from 0 to 1, or a percentage."
)


@dataclass(frozen=True)
class ScalarOrRaster:
    kind: Kind
    source: float | RasterLike | None  # None for a lazy array, whose blocks come with each chunk
    factor: float = 1.0
    mean: float | None = None  # known once it is scanned

    @property
    def is_dask_array(self) -> bool:
        return getattr(getattr(self.source, "array", None), "chunks", None) is not None

    @property
    def is_in_memory(self) -> bool:
        """Whether it is a DataArray without Dask, which costs little to look through."""
        return hasattr(self.source, "array") and not self.is_dask_array

    def read(self, grid: GeoBox, window: Window, block: np.ndarray | None = None) -> Values:
        if isinstance(self.source, float):
            return self.source
        if self.source is None:
            assert block is not None
            values = block
        else:
            values = self.kind.resample(self.source, grid, window)
        self.kind.check(values, f"The {self.kind.role} raster holds")
        if self.kind == IMPERVIOUS and np.nanmax(values, initial=0) * self.factor > 1:
            raise InputError(
                "The impervious array goes above 1. Give shares: divide a percentage by 100."
            )
        return values * np.float32(self.factor) if self.factor != 1 else values

    def _scan(self, raster: RasterLike, grid: GeoBox) -> Iterator[np.ndarray]:
        under = source_window(raster.grid, grid, whole(grid), padded=False)
        part = subgrid(raster.grid, under or whole(raster.grid))
        windows = list(chunk_windows(part, _SCAN_PIXELS, _SCAN_PIXELS))
        n_seen = 0
        for at in np.random.default_rng(0).permutation(len(windows)):
            if n_seen > _ENOUGH_PIXELS:  # the rest is checked chunk by chunk
                return
            window = windows[at]
            values = raster.encoding.decode(*raster.read(part, window))
            self.kind.check(values, f"The {self.kind.role} raster {raster.name} holds")
            n_seen += len(known := values[np.isfinite(values)])
            yield known

    def scanned(self, grid: GeoBox) -> "ScalarOrRaster":
        """Read a raster's own pixels under the grid, so that a bad one stops the run early."""
        raster = self.source
        if raster is None or isinstance(raster, float) or self.mean is not None:
            return self
        found = np.array(
            [(v.size, v.sum(dtype=float), v.max(initial=0)) for v in self._scan(raster, grid)]
        )
        if not found[:, 0].any():
            raise _misses(self.kind, raster, grid)
        factor = 0.01 if self.kind == IMPERVIOUS and found[:, 2].max() > 1 else 1.0
        return replace(self, factor=factor, mean=factor * found[:, 1].sum() / found[:, 0].sum())


def open_input(kind: Kind, given: Any, grid: GeoBox) -> ScalarOrRaster:
    if kind == SOIL and isinstance(given, str) and given.strip().upper() in tuple("ABCD"):
        given = "ABCD".index(given.strip().upper()) + 1
    if kind == IMPERVIOUS and _is_store(given):
        from stormgrid.io.zarr.open import open_layer

        given = open_layer(storage_path(given), kind.key)
    if isinstance(given, str | Path):
        given = open_raster(given, f"{kind.role} raster")
    if hasattr(given, "grid"):
        if source_window(given.grid, grid, whole(grid), padded=False) is None:
            raise _misses(kind, given, grid)
        return ScalarOrRaster(kind, given)
    if (
        isinstance(given, bool)
        or not isinstance(given, Real)
        or np.isnan(float(given))
        or kind == IMPERVIOUS
    ):
        raise InputError(f"{kind.key} is {given!r}, but {kind.rule} It may be a raster.")
    kind.check(float(given), f"{kind.key} is")
    return ScalarOrRaster(kind, float(given), mean=float(given))


def warn_if_like_inches(mean_rainfall_mm: float | None) -> None:
    if mean_rainfall_mm and 0 < mean_rainfall_mm < _LIKE_INCHES_MM:
        warn(
            f"A year's rainfall of {mean_rainfall_mm:.3g} mm looks like inches. If it is, "
            "multiply it by 25.4. For one storm, use `storm_mm`."
        )


def _is_store(given: Any) -> bool:
    if not isinstance(given, str | Path) or str(given).startswith("http"):
        return False
    return str(given).rstrip("/").endswith(".zarr") or (storage_path(given) / "run.json").exists()


def _misses(kind: Kind, raster: RasterLike, grid: GeoBox) -> InputError:
    return InputError(
        f"The {kind.role} raster {raster.name} ({describe_extent(raster.grid)}) has no data over "
        f"the mapped area ({describe_extent(grid)}). Check its place and its CRS."
    )
