"""Layers that follow the CF conventions: NetCDF files, zarr stores and xarray's arrays."""

import json
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from affine import Affine

from stormgrid.errors import InputError, UnreadableInputError, listing, suggestion
from stormgrid.grid.resample import Pixels
from stormgrid.io.layers.layer import MOST_BANDS, GivenArray, Layer, Stack
from stormgrid.io.scratch import current_scope
from stormgrid.io.signatures import InputFile
from stormgrid.io.storage.archives import shown_name
from stormgrid.io.storage.paths import LocalPath, storage_path
from stormgrid.io.storage.signing import Access
from stormgrid.io.unpacking import local_copy
from stormgrid.io.xarray import ArrayRaster, fits_in_memory, grid_of
from stormgrid.io.zarr.open import check_source, open_store

_AXIS_NAMES = {
    "x": r"x|lon|longitude|easting|projection_x_coordinate|degrees?_?e(ast)?",
    "y": r"y|lat|latitude|northing|projection_y_coordinate|degrees?_?n(orth)?",
}
_IN_DEGREES = re.compile(r"lon|longitude|degrees?_?e(ast)?", re.IGNORECASE)
_DAYS_IN = {"second": 1 / 86_400, "minute": 1 / 1_440, "hour": 1 / 24, "day": 1}
_DAYS_IN |= {"month": 365 / 12, "year": 365}
_MOST_UNEVEN_CELLS = 0.5  # a Gaussian grid's latitudes are well within this
_NETCDF = threading.RLock()  # its C library serves one thread at a time


def array_of(layer: Layer, role: str, usual: str | None = None) -> xr.DataArray:
    """Return a layer's DataArray, or its Dataset's variable: the one named, or else `usual`."""
    array = layer.xarray
    if isinstance(array, xr.Dataset):
        wanted = layer.layer or (usual if usual in array else None)
        name = choose_variable(array, wanted, f"The {role} Dataset")
        check_source(array, [name])
        array = array[name]
    else:
        layer.warn_unused("is an array", "layer")
    if isinstance(layer.path, GivenArray):
        grid_of(place(array, role), role)  # refuses one with no CRS before any work is done
        if not fits_in_memory(array):
            raise InputError(
                f"The {role} is an array of {array.nbytes / 1e9:,.1f} GB, and an array must fit in "
                "a quarter of memory. Crop it, or save it as zarr or GeoTIFF and give the path."
            )
        array.load()
    return array.astype(np.uint8) if array.dtype == bool else array


def stack_of_array(array: xr.DataArray, role: str, stored_at: str | None = None) -> Stack:
    placed = place(array, role)
    bands = tuple(
        ArrayRaster(step, role, stored_at, at) for at, step in enumerate(_steps(placed, role))
    )
    return Stack(bands, *_about(placed))


def stack_of_store(href: str, variable: str | None, role: str) -> Stack:
    """Open a zarr store that stormgrid wrote, or any other that follows CF."""
    path = storage_path(href)
    root = json.loads((path / "zarr.json").read() or b"{}")
    if "format_version" in root.get("attributes", {}) or not isinstance(path, LocalPath):
        store = open_store(path)
    else:
        try:
            store = xr.open_zarr(path.path, chunks=None, consolidated=False, decode_coords="all")
        except (OSError, ValueError):
            raise InputError(f"The {role} {path} is no zarr store. Check the path.") from None
    name = choose_variable(store, variable, f"The {role} {path}")
    return stack_of_array(store[name], role, stored_at=str(path / name))


def stack_of_netcdf(href: str, variable: str | None, role: str) -> Stack:
    scope = current_scope()
    with _using(href, scope) as dataset:
        name = choose_variable(dataset, variable, f"The {role} {shown_name(href)}")
        placed = _placed_variable(href, scope, name, role)
        n_steps = len(_steps(placed, role))
        bands = tuple(NetcdfBand(href, scope, name, step, role) for step in range(n_steps))
        return Stack(bands, *_about(placed))


class NetcdfBand(ArrayRaster):
    """One map of a NetCDF file. It travels to a worker by name, and reopens the file there."""

    def __init__(self, href: str, scope: str, variable: str, step: int, role: str) -> None:
        with _using(href, scope):
            placed = _placed_variable(href, scope, variable, role)
            leading = dict.fromkeys(placed.dims[:-2], step)
            super().__init__(placed.isel(leading), role, stored_at=href)
        self.name, self._arguments = shown_name(href), (href, scope, variable, step, role)

    def __reduce__(self) -> Any:
        return type(self), self._arguments

    def __cache_key__(self) -> Any:
        return InputFile(self._arguments[0]), self._arguments[2:4]

    def read(self, grid: Any, window: Any) -> Pixels:
        with _using(*self._arguments[:2]):
            return super().read(grid, window)


@contextmanager
def _using(href: str, scope: str) -> Iterator[xr.Dataset]:
    """Hold a NetCDF file for one use and then close it, since HDF5 locks an open file."""
    with _NETCDF, _open(href, scope) as dataset:
        yield dataset


@lru_cache(maxsize=16)
def _open(href: str, scope: str) -> xr.Dataset:
    path = local_copy(href, Access(), scope)
    try:
        return xr.open_dataset(
            path,
            engine="netcdf4",
            decode_times=False,
            decode_timedelta=False,
            decode_coords="all",
            cache=False,
        )
    except (OSError, ValueError) as error:
        name = shown_name(href)
        raise UnreadableInputError(
            f"Could not read {name} as NetCDF: {getattr(error, 'strerror', error)}. "
            "It may be damaged or cut short. Download it again.",
            name,
        ) from None


@lru_cache(maxsize=16)
def _placed_variable(href: str, scope: str, variable: str, role: str) -> xr.DataArray:
    return place(_open(href, scope)[variable], f"{role} {shown_name(href)}")


def choose_variable(dataset: xr.Dataset, wanted: str | None, subject: str) -> str:
    maps = [str(name) for name, each in dataset.items() if _axis(each, "x") and _axis(each, "y")]
    if not maps:
        raise InputError(
            f"{subject} has no variable over longitude and latitude, or over x and y. "
            "Give a file on a regular grid."
        )
    if wanted is None and len(maps) > 1:
        raise InputError(
            f"{subject} holds the variables {listing(maps)}. Name one with `layer`, as in "
            f'{{ path = "...", layer = "{maps[0]}" }}.'
        )
    if wanted is not None and wanted not in maps:
        raise InputError(f"{subject} has no variable {wanted!r}. {suggestion(wanted, maps)}")
    return wanted or maps[0]


def _words_of(array: xr.DataArray, dimension: Any) -> list[str]:
    attributes = array[dimension].attrs
    return [str(dimension), *(str(attributes.get(k)) for k in ("units", "standard_name", "axis"))]


def _axis(array: xr.DataArray, which: str) -> Any:
    for dimension in array.dims:
        if any(re.fullmatch(_AXIS_NAMES[which], w.lower()) for w in _words_of(array, dimension)):
            return dimension
    return None


def place(array: xr.DataArray, role: str) -> xr.DataArray:
    """The array over (y, x), or (time, y, x), with a CRS. Axes in degrees are taken for WGS 84."""
    x, y = _axis(array, "x"), _axis(array, "y")
    if x is None or y is None or x not in array.coords or y not in array.coords:
        return array  # reading it says what is missing
    is_in_degrees = any(map(_IN_DEGREES.fullmatch, _words_of(array, x)))
    metres = 1_000 if array[x].attrs.get("units") in ("km", "kilometers", "kilometres") else 1
    crs = array.rio.crs or ("EPSG:4326" if is_in_degrees else None)
    if crs is None:
        return array
    if (x, y, metres) == ("x", "y", 1) and array.rio.crs and min(array.rio.shape) == 1:
        return array  # a single row has no spacing but the stored transform's
    centres = [array[name].to_numpy().astype(float) * metres for name in (x, y)]
    centres[0] = np.unwrap(centres[0], period=360) if is_in_degrees else centres[0]
    transform = _transform(centres[0], centres[1], role)
    is_own = (
        (x, y) == ("x", "y") and array.rio.crs and array.rio.transform().almost_equals(transform)
    )
    if not is_own:
        even = {
            "x": transform.c + transform.a * (np.arange(array.sizes[x]) + 0.5),
            "y": transform.f + transform.e * (np.arange(array.sizes[y]) + 0.5),
        }
        times = {
            name: array[name] for name in array.dims if name not in (x, y) and name in array.coords
        }
        array = array.drop_vars(list(array.coords)).rename({x: "x", y: "y"})
        array = array.assign_coords(even | {k: v.variable for k, v in times.items()})
        array = array.rio.write_crs(crs, inplace=True).rio.write_transform(transform, inplace=True)
    single = [name for name in array.dims if name not in ("x", "y") and array.sizes[name] == 1]
    return array.squeeze(single, drop=True).transpose(..., "y", "x")


def _transform(across: np.ndarray, down: np.ndarray, role: str) -> Affine:
    width, height = ((axis[-1] - axis[0]) / max(len(axis) - 1, 1) for axis in (across, down))
    width, height = width or abs(height), height or -abs(width)
    for axis, step in ((across, width), (down, height)):
        stray = np.abs(axis - axis[0] - step * np.arange(len(axis))).max()
        if not stray < _MOST_UNEVEN_CELLS * abs(step):
            raise InputError(
                f"The {role} cannot be placed on the ground: its axes are blank, unevenly spaced "
                "or a single point. If a tool has edited it, download it again. Otherwise give a "
                "regular grid."
            )
    return Affine(width, 0, across[0] - width / 2, 0, height, down[0] - height / 2)


def _steps(array: xr.DataArray, role: str) -> list[xr.DataArray]:
    if array.ndim > 3:
        raise InputError(
            f"The {role} has the dimensions {dict(array.sizes)}, and may have one besides its "
            "two of space. Select one level or member of it."
        )
    if array.ndim == 3 and len(array) > MOST_BANDS:
        raise InputError(
            f"The {role} has {len(array):,} steps of time, and the limit is {MOST_BANDS:,}. "
            "Give monthly or yearly values, or fewer years."
        )
    return list(array) if array.ndim == 3 else [array]


def _about(array: xr.DataArray) -> tuple[str | None, tuple[float, ...] | None, int]:
    """Return an array's units, the days that each step lasts, and the first step's month."""
    units = str(array.attrs.get("units", array.attrs.get("Units", ""))) or None
    if array.ndim < 3 or array.dims[0] not in array.coords:
        return units, None, 1
    time = array[array.dims[0]]
    since = re.match(r"(\w+?)s? since", str(time.attrs.get("units", "")).lower())
    if time.dtype.kind == "M":
        days = (time.to_numpy() - time.to_numpy()[0]) / np.timedelta64(1, "D")
    elif since and since[1] in _DAYS_IN:
        days = time.to_numpy().astype(float) * _DAYS_IN[since[1]]
    else:
        return units, None, 1
    gaps = np.abs(np.diff(days)).tolist()
    return units, (*gaps, gaps[-1]), _first_month(time)


def _first_month(time: xr.DataArray) -> int:
    try:
        first = xr.decode_cf(xr.Dataset({"first": time.variable[:1]}))["first"].to_numpy()[0]
        return int(first.month if hasattr(first, "month") else pd.Timestamp(first).month)
    except (ValueError, OverflowError):  # as for "months since", which has no fixed length
        return 1
