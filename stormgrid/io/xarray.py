"""Between chunk functions and lazy xarray objects."""

import json
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
import rioxarray  # noqa: F401  (adds the .rio accessor)
import xarray as xr
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox
from rioxarray.exceptions import RioXarrayError

from stormgrid.errors import InputError
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.resample import Pixels, RasterLike, resample, source_window
from stormgrid.grid.windows import (
    DEFAULT_CHUNK,
    Window,
    chunk_windows,
    relative_to,
    shape_of,
    whole,
)
from stormgrid.io.signatures import InputFile
from stormgrid.io.zarr.schema import DatasetSchema

Chunks = tuple[int, int]
ReadValues = Callable[[RasterLike, GeoBox, Window], np.ndarray]


def grid_of(data: xr.Dataset | xr.DataArray, role: str) -> GeoBox:
    try:
        crs, shape = data.rio.crs, data.rio.shape
        affine, measured = data.rio.transform(), data.rio.transform(recalc=True)
    except RioXarrayError:
        crs = None
    if crs is None:
        raise InputError(
            f"The {role} has no coordinate reference system (CRS), or no x and y. "
            "Set them with rioxarray's `.rio.write_crs(...)`."
        )
    # The stored transform is exact, but goes stale when the data is thinned or flipped.
    stale = not np.allclose([affine.a, affine.e], [measured.a, measured.e], rtol=1e-6, atol=0)
    return GeoBox(shape, measured if stale else affine, CRS(crs.to_wkt(version="WKT2_2019")))


def chunks_of(array: xr.DataArray) -> Chunks:
    """Even chunks, whatever cropping has left, so that the result can be saved as zarr."""
    sizes = array.chunksizes
    rows, columns = (max(sizes.get(d, [DEFAULT_CHUNK])) for d in (array.rio.y_dim, array.rio.x_dim))
    return rows, columns


def plane(array: xr.DataArray, role: str) -> xr.DataArray:
    """The array as (y, x), without other dimensions of length one."""
    spatial = array.rio.y_dim, array.rio.x_dim
    others = [name for name in array.dims if name not in spatial]
    if any(array.sizes[name] > 1 for name in others):
        raise InputError(f"The {role} has dimensions {dict(array.sizes)}. Select one layer of it.")
    return array.squeeze(others, drop=True).transpose(*spatial)


def blocks_of(array: xr.DataArray, chunks: Chunks) -> da.Array:
    """The array's data with y and x last and evenly chunked, and other dimensions whole."""
    data = array.transpose(..., array.rio.y_dim, array.rio.x_dim)
    return data.chunk(dict(zip(data.dims, (-1,) * (data.ndim - 2) + chunks, strict=True))).data


def fits_in_memory(data: xr.Dataset | xr.DataArray) -> bool:
    """Whether the data may be computed whole, with room for the copies that are made of it."""
    from distributed.system import MEMORY_LIMIT  # it heeds a container's limit

    return data.nbytes <= MEMORY_LIMIT / 4


def with_halo(data: da.Array, halo: int) -> da.Array:
    """Each block with its neighbours' edges.

    Blocks may be of any size, and keep their places. Given one that is narrower than the halo,
    Dask's overlap either raises an error or changes the chunks.
    """
    for axis in (data.ndim - 2, data.ndim - 1) if halo else ():
        edges = np.cumsum([0, *data.chunks[axis]]).tolist()
        spans = (slice(max(start - halo, 0), stop + halo) for start, stop in pairwise(edges))
        data = da.concatenate(
            [data[(slice(None),) * axis + (s,)].rechunk({axis: -1}) for s in spans], axis
        )
    return data


def map_windows(
    function: Callable[..., Any], grid: GeoBox, chunks: Chunks, *inputs: da.Array
) -> da.Array:
    """Call `function(window, *blocks)` once per chunk. Its results may be any object."""
    rows = da.arange(grid.height, chunks=chunks[0])
    columns = da.arange(grid.width, chunks=chunks[1])
    indexed = [x for i, a in enumerate(inputs) for x in (a, (f"lead{i}", "y", "x")[-a.ndim :])]
    # The function's tables are one task of their own, so they reach each worker once.
    shared: Any = function
    if not dask.is_dask_collection(function):
        shared = dask.delayed(function, name=f"tables-{uuid4().hex}", traverse=False)
    return da.blockwise(
        _call, "yx", shared, None, rows, "y", columns, "x", *indexed,
        concatenate=True, meta=np.empty((0, 0), object), token="stormgrid", align_arrays=False,
    )  # fmt: skip


def _call(function: Callable[..., Any], rows: np.ndarray, columns: np.ndarray, *blocks: Any) -> Any:
    window = slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)
    return function(window, *blocks)


def lazy_dataset(
    schema: DatasetSchema,
    function: Callable[..., dict[str, np.ndarray]],
    chunks: Chunks,
    *inputs: da.Array,
) -> xr.Dataset:
    """The layers that `function(window, *blocks)` returns, encoded as they would be stored."""
    results = map_windows(function, schema.grid, chunks, *inputs)
    variables = {}
    for name, layer in schema.layers.items():
        leading = schema.leading_shape(layer)
        data = da.blockwise(
            operator.itemgetter(name), layer.dimensions, results, "yx",
            new_axes=dict(zip(layer.dimensions, leading, strict=False)),
            meta=np.empty((0,) * len(layer.dimensions), layer.encoding.dtype), token=name,
        )  # fmt: skip
        variables[name] = (layer.dimensions, data, layer.cf_attributes())
    return xr.Dataset(variables, schema.coordinates(), schema.attributes)


def decoded(dataset: xr.Dataset) -> xr.Dataset:
    """Scaled values with NaN in the gaps, as `xarray.open_zarr` gives for the stored form."""
    return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)


class Records(list[dict[str, Any]]):
    """A table in an attribute: a list of dicts, which NetCDF stores as JSON text."""

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(json.dumps(self, default=str))


def listed(attribute: Any) -> list[Any]:
    """An attribute as a list. NetCDF gives a list back as an array, and one item bare."""
    return list(np.atleast_1d(attribute).tolist())


class ArrayRaster:
    """An xarray layer that reads like a raster file."""

    def __init__(
        self, array: xr.DataArray, role: str, stored_at: str | None = None, step: int = 0
    ) -> None:
        self.stored_at, self.step = stored_at, step  # its folder in a store, and its place there
        self.grid = grid_of(array, role)
        self.array = plane(array, role)
        self.encoding = Encoding.from_cf(array.dtype, array.attrs)
        self.name = str(array.name or "given")

    def __cache_key__(self) -> Any:
        content = InputFile(self.stored_at) if self.stored_at else self.array.to_numpy()
        return content, self.step, self.grid, self.encoding

    def read(self, grid: GeoBox, window: Window) -> Pixels:
        def read_own(part: Window) -> Pixels:
            counts = self.array[part].to_numpy()
            return Pixels(counts, self.encoding.valid(counts))

        return resample(read_own, self.grid, self.encoding.dtype, grid, window)

    def lazy_values(self, grid: GeoBox, chunks: Chunks, read: ReadValues) -> da.Array:
        """Apply `read` lazily on another grid. Each chunk depends on just the blocks under it."""
        source = blocks_of(self.array, chunks_of(self.array))
        if self.grid == grid:
            read_own = partial(_read_block, read, self.grid, self.encoding)
            return source.rechunk(chunks).map_blocks(read_own, meta=np.empty((0, 0), np.float32))
        blocks = source.to_delayed()
        warp = partial(_warp_blocks, read, self.grid, self.encoding, grid)
        pieces = []
        for window in chunk_windows(grid, *chunks):
            top, left, under = 0, 0, []
            if part := source_window(self.grid, grid, window):
                down, across = map(_blocks_under, part, source.chunksize)
                top, left = down.start * source.chunksize[0], across.start * source.chunksize[1]
                under = blocks[down, across].tolist()
            piece = dask.delayed(warp)(window, (top, left), under)
            pieces.append(da.from_delayed(piece, shape_of(window), np.float32))
        per_row = -(-grid.width // chunks[1])
        return da.block([pieces[at : at + per_row] for at in range(0, len(pieces), per_row)])


def _blocks_under(span: slice, size: Any) -> slice:
    return slice(span.start // size, (span.stop - 1) // size + 1)


@dataclass(frozen=True)
class _BlockRaster:
    """Some computed blocks of an array, which read like the whole raster."""

    grid: GeoBox
    encoding: Encoding
    corner: tuple[int, int]  # the first block's row and column
    blocks: Sequence[Sequence[np.ndarray]]
    name: str = "given"

    def read(self, grid: GeoBox, window: Window) -> Pixels:
        def read_own(part: Window) -> Pixels:
            held = slice(self.corner[0], None), slice(self.corner[1], None)
            values = np.block(list(self.blocks))[relative_to(part, held)]
            return Pixels(values, self.encoding.valid(values))

        return resample(read_own, self.grid, self.encoding.dtype, grid, window)


def _read_block(
    read: ReadValues, grid: GeoBox, encoding: Encoding, block: np.ndarray
) -> np.ndarray:
    own = GeoBox(block.shape, grid.affine, grid.crs)  # where it lies makes no difference
    return read(_BlockRaster(own, encoding, (0, 0), [[block]]), own, whole(own))


def _warp_blocks(
    read: ReadValues,
    source: GeoBox,
    encoding: Encoding,
    grid: GeoBox,
    window: Window,
    corner: tuple[int, int],
    blocks: Sequence[Sequence[np.ndarray]],
) -> np.ndarray:
    return read(_BlockRaster(source, encoding, corner, blocks), grid, window)
