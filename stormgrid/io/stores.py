"""Zarr stores that many workers fill, one whole chunk each."""

import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from stormgrid._version import __version__
from stormgrid.io.grid import Window, crs_of
from stormgrid.io.layout import CRS_VARIABLE, Layout

FORMAT_VERSION = 1
_TIME_UNITS = {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"}


@dataclass(frozen=True)
class Store:
    path: Path
    chunk: int
    shape: tuple[int, int]

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        return {}

    def _array(self, name: str) -> Any:
        if name not in self._arrays:
            self._arrays[name] = zarr.open_array(self.path / name, mode="r+", zarr_format=3)
        return self._arrays[name]

    def read(self, name: str, window: Window) -> np.ndarray:
        return np.asarray(self._array(name)[(..., *window)])

    def write(self, window: Window, layers: Mapping[str, np.ndarray]) -> None:
        for span, size in zip(window, self.shape, strict=True):
            if span.start % self.chunk or span.stop != min(span.start + self.chunk, size):
                # Two tasks that shared a chunk would overwrite each other without any error.
                raise ValueError(f"{window} is not one whole {self.chunk}-pixel chunk")
        for name, values in layers.items():
            self._array(name)[(..., *window)] = values


def create_store(path: Path, layout: Layout, chunk: int) -> Store:
    """Write the metadata and coordinates. Chunks that are never written read as missing."""
    clear_store(path)
    coordinates = layout.coordinates()
    about: dict[str, Any] = {
        "Conventions": "CF-1.10",
        "source": f"stormgrid {__version__}",
        "format_version": FORMAT_VERSION,
        "stormgrid_arrays": [*coordinates, *layout.layers],
        "complete": False,
    }
    group = zarr.open_group(path, mode="a", zarr_format=3, use_consolidated=False)
    group.attrs.put({**layout.attributes, **about})
    for name, (dimensions, values, attributes) in coordinates.items():
        if values.dtype.kind == "M":
            values, attributes = values.astype("M8[us]").astype(np.int64), _TIME_UNITS
        group.create_array(
            name,
            shape=values.shape,
            chunks=values.shape,
            dtype=str if values.dtype.kind in "OU" else values.dtype,
            dimension_names=dimensions,
            attributes=attributes,
        )[...] = values
    shape = layout.grid.height, layout.grid.width
    # "coordinates" keeps the CRS with a single variable in xarray; GDAL looks for "_CRS".
    placement: dict[str, Any] = {
        "coordinates": CRS_VARIABLE,
        "_CRS": {"wkt": crs_of(layout.grid).to_wkt()},
    }
    for name, layer in layout.layers.items():
        leading = layout.leading_shape(layer)
        group.create_array(
            name,
            shape=leading + shape,
            chunks=(1,) * len(leading) + tuple(min(chunk, size) for size in shape),
            dtype=layer.encoding.dtype,
            fill_value=layer.encoding.fill,
            compressors=ZstdCodec(level=1),
            dimension_names=layer.dimensions,
            attributes={**layer.cf_attributes(), **placement},
        )
    return Store(path, chunk, shape)


def finish_store(store: Store, attributes: Mapping[str, Any] | None = None) -> None:
    """Mark the store complete, once every chunk is written."""
    group = zarr.open_group(store.path, mode="r+", use_consolidated=False)
    group.update_attributes({**(attributes or {}), "complete": True})
    with warnings.catch_warnings():
        # xarray warns without consolidated metadata, and zarr that it is not yet in the standard.
        warnings.simplefilter("ignore", UserWarning)
        zarr.consolidate_metadata(store.path)


def _own_arrays(path: Path) -> list[str] | None:
    """The arrays that stormgrid wrote in a store; None if it did not make the store."""
    try:
        names = json.loads((path / "zarr.json").read_bytes())["attributes"]["stormgrid_arrays"]
        return [name for name in names if name.isidentifier()]
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return None


def is_foreign(path: Path) -> bool:
    """Whether writing a store here could replace something that stormgrid did not write."""
    if not path.is_dir():
        return True
    return _own_arrays(path) is None and any(
        (path / n).exists() for n in ("zarr.json", ".zgroup", ".zarray")
    )


def clear_store(path: Path) -> None:
    """Remove what stormgrid wrote in a store, and nothing else that was put there."""
    names = _own_arrays(path)
    if names is None:
        return
    for name in names:
        array = path / name
        for entry in sorted(array.rglob("*"), reverse=True):
            first, *rest = entry.relative_to(array).parts
            if first == "zarr.json" or (first == "c" and all(part.isdigit() for part in rest)):
                _remove(entry)
        _remove(array)
    _remove(path / "zarr.json")
    _remove(path)


def _remove(path: Path) -> None:
    if path.is_file():
        path.unlink()
    else:
        with suppress(OSError):  # a folder stays while it holds someone else's file
            path.rmdir()
