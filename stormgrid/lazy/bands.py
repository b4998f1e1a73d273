"""A cube and its ancillary layers, as they are given in Python."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from stormgrid.catalog.hls import FMASK_FILL, FMASK_PATTERNS
from stormgrid.catalog.landsat import QA_PIXEL_PATTERNS
from stormgrid.catalog.scenes import VALUES
from stormgrid.catalog.sentinel2 import SCL_DROPPED
from stormgrid.cube.composite import CLEAR_LOOKS
from stormgrid.cube.fill import FEWEST_BANDS, is_fill
from stormgrid.cube.kernels import median
from stormgrid.errors import InputError
from stormgrid.grid.coordinates import pixel_size_m
from stormgrid.grid.encoding import FLOAT32, Encoding
from stormgrid.io.xarray import Chunks, blocks_of, chunks_of, grid_of, listed
from stormgrid.io.zarr.open import check_source
from stormgrid.io.zarr.schema import NOTE
from stormgrid.landuse.features.ancillary import Ancillary, open_ancillary
from stormgrid.landuse.features.spec import CubeContents
from stormgrid.stages.steps import band_key

_CLOUD_MASKS = ("qa_pixel", "SCL", "scl", "Fmask")
# QA_RADSAT's bits for the reflective bands that all the sensors number alike.
_SATURATED = 0b1011110


@dataclass(frozen=True)
class LazyCube:
    contents: CubeContents
    grid: GeoBox
    chunks: Chunks
    bands: dict[str, da.Array]  # evenly chunked, as (time, y, x)

    @classmethod
    def of(cls, cube: xr.Dataset, n_periods: int = 1) -> Self:
        """Check a Dataset of bands, and mask and composite it if it still holds a cloud mask.

        Such a cube is of single dates. If there are just `n_periods` dates, each stays by itself.
        """
        given = _bands_of(cube)
        check_source(cube, given)
        grid, chunks = grid_of(cube, "cube"), chunks_of(next(iter(given.values())))
        bands = {name: _with_time(band, chunks) for name, band in given.items()}
        encodings = {name: Encoding.from_cf(band.dtype, band.attrs) for name, band in given.items()}
        untagged = [
            band
            for name, band in bands.items()
            if name != "lwir" and band.dtype.kind in "iu" and encodings[name].nodata is None
        ]
        if len(untagged) >= max(FEWEST_BANDS, len(bands.keys() - {"lwir"})):
            has_data = ~is_fill(untagged)
            for name, band in bands.items():
                bands[name], encodings[name] = _masked(band, encodings[name], has_data)
        if any(name in cube for name in _CLOUD_MASKS):
            is_clear = _is_clear(cube, chunks)
            for name, band in bands.items():
                band, encodings[name] = _masked(band, encodings[name], is_clear)
                bands[name] = band if len(band) == n_periods else _median(band, encodings[name])
        contents = CubeContents(
            encodings=encodings,
            n_periods=len(next(iter(bands.values()))),
            note=cube.attrs.get(NOTE),
            quantity=cube.attrs.get("quantity", VALUES),
            dates=tuple(listed(cube.attrs.get("dates", ()))),
            pixel_size_m=pixel_size_m(grid),
        )
        return cls(contents, grid, chunks, bands)

    def arrays(self, names: Sequence[str]) -> dict[str, da.Array]:
        """Return the named bands, under the names that steps know them by."""
        return {band_key(name): self.bands[name] for name in names}


def _bands_of(cube: Any) -> dict[str, xr.DataArray]:
    if not isinstance(cube, xr.Dataset):
        raise InputError(
            f"The cube is a {type(cube).__name__}. Give an xarray Dataset with one variable per "
            'band, such as from `load_cube` or `array.to_dataset("band")`.'
        )
    grid_of(cube, "cube")
    others = ("qa_", CLEAR_LOOKS, *_CLOUD_MASKS)
    bands = {str(n): b for n, b in cube.items() if b.ndim >= 2 and not str(n).startswith(others)}
    if len({band.size for band in bands.values()}) != 1 or max(b.ndim for b in bands.values()) > 3:
        raise InputError(
            f"The cube has the variables {list(cube)} over {dict(cube.sizes)}. "
            "It needs bands that are all (y, x) or all (time, y, x)."
        )
    return bands


def _with_time(band: xr.DataArray, chunks: Chunks) -> da.Array:
    data = blocks_of(band, chunks)
    return data if data.ndim == 3 else data[None]


def _is_clear(cube: xr.Dataset, chunks: Chunks) -> da.Array:
    def flags(name: str, fill: int = 0) -> da.Array:
        return _with_time(cube[name].fillna(fill), chunks).astype(np.uint16)

    if "qa_pixel" not in cube:
        if "Fmask" in cube:
            return flags("Fmask", FMASK_FILL) & sum(FMASK_PATTERNS) == 0
        return ~da.isin(flags("SCL" if "SCL" in cube else "scl"), SCL_DROPPED)
    is_clear = (flags("qa_pixel") != 0) & (flags("qa_pixel") & sum(QA_PIXEL_PATTERNS) == 0)
    return is_clear & (flags("qa_radsat") & _SATURATED == 0) if "qa_radsat" in cube else is_clear


def _masked(band: da.Array, encoding: Encoding, is_clear: da.Array) -> tuple[da.Array, Encoding]:
    if encoding.is_float or encoding.nodata is None or band.dtype.itemsize > 2:
        band, encoding = band.map_blocks(encoding.decode, dtype=np.float32), FLOAT32
    return da.where(is_clear, band, band.dtype.type(encoding.fill)), encoding


def _median(band: da.Array, encoding: Encoding) -> da.Array:
    def of_block(stack: np.ndarray) -> np.ndarray:
        return median(np.ascontiguousarray(stack), encoding.fill)[None]

    return band.map_blocks(of_block, chunks=((1,), *band.chunks[1:]), meta=band._meta)


def open_layers(given: Mapping[str, Any] | None, grid: GeoBox) -> dict[str, Ancillary]:
    return {name: _open_layer(name, layer, grid) for name, layer in (given or {}).items()}


def _open_layer(name: str, given: Any, grid: GeoBox) -> Ancillary:
    keys = dict(given) if isinstance(given, Mapping) else {"path": given}
    categorical = bool(keys.pop("categorical", False))
    return open_ancillary(name, keys, grid, categorical=categorical)
