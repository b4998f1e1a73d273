"""Read a layer's shapes a batch at a time, so that they are never all in memory."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError

from stormgrid.grid.packed_outlines import in_batches
from stormgrid.io.vector_text import AS_BYTES, dropping_measures, read_layer, read_shapes
from stormgrid.io.vectors import (
    checked_shapes,
    is_layer_file,
    locate_vector,
    opened_layer,
    read_vector,
)

_FEATURES_AT_ONCE = 500
_DATABASES = ("GPKG", "SQLite")
_LAST_PLAIN_TYPE = shapely.GeometryType.GEOMETRYCOLLECTION  # curves come after it


class StreamedLayer(NamedTuple):
    fields: gpd.GeoDataFrame  # as from `read_vector`, but its own shapes may be missing
    batches: Iterator[np.ndarray]  # valid 2-D shapes, in the order of the rows


@contextmanager
def streamed_vector(source: Any, role: str, layer: str | None) -> Iterator[StreamedLayer]:
    """What `read_vector` reads, with the same checks, which are made as the batches are taken."""
    href, name = locate_vector(source, role)
    if is_layer_file(href, name):
        subject = f"The {role} {name}"
        with opened_layer(str(href), subject, layer) as (path, number):
            if about := _if_streamable(path, number):
                fields = read_layer(path, number, subject, read_geometry=False, fid_as_index=True)
                if about["driver"] in _DATABASES:  # which may list fields in the order of an index
                    fields = fields.sort_index()
                missing = gpd.GeoSeries(np.full(len(fields), None), crs=about["crs"])
                frame = gpd.GeoDataFrame(fields.reset_index(drop=True), geometry=missing)
                frame.attrs = {"name": name, "index_column": None}
                batches = _shapes_of(path, number, fields.index.to_numpy())
                yield StreamedLayer(frame, checked_shapes(batches, frame.crs, subject))
                return
    frame = read_vector(source, role, layer)
    yield StreamedLayer(frame, in_batches(frame.geometry.to_numpy()))


def _if_streamable(path: str, number: int) -> dict[str, Any] | None:
    """pyogrio's account of a layer, if its fields and its shapes can be read apart and matched."""
    with suppress(UnicodeDecodeError), dropping_measures():  # its name may not be Unicode
        about = pyogrio.read_info(path, layer=number, encoding=AS_BYTES)
        has_ids = about["driver"] not in _DATABASES or about["fid_column"]
        if has_ids and about["geometry_type"]:
            return dict(about)
    return None


def _shapes_of(path: str, number: int, ids: np.ndarray) -> Iterator[np.ndarray]:
    """The shapes of the features with these IDs, in this order."""
    n_read = 0
    for own_ids, shapes in _batches(path, number):
        if not np.array_equal(own_ids, ids[n_read : n_read + len(own_ids)]):
            break  # as in a database's view that is sorted, so the rest are asked for by ID
        n_read += len(own_ids)
        yield shapes
    for start in range(n_read, len(ids), _FEATURES_AT_ONCE):
        rest = ids[start : start + _FEATURES_AT_ONCE]
        yield read_shapes(path, number, fids=rest).geometry.to_numpy()


def _batches(path: str, number: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Features' IDs and shapes, in one pass, since some formats can only be read from the start."""
    options = {"return_fids": True, "batch_size": _FEATURES_AT_ONCE, "use_pyarrow": True}
    with ExitStack() as stack:
        with dropping_measures():
            _, reader = stack.enter_context(pyogrio.open_arrow(path, number, columns=[], **options))
        for batch in _or_failing(reader):
            ids, packed = (batch[at].to_numpy(zero_copy_only=False) for at in (0, 1))
            shapes = _plain_shapes(packed)
            if shapes is None:  # GDAL turns curves into straight edges, but not in a stream
                shapes = read_shapes(path, number, fids=ids).geometry.to_numpy()
            yield ids, shapes


def _or_failing(reader: Iterable[Any]) -> Iterator[Any]:
    """A stream's batches. If it breaks off, it fails as any other read of a layer does."""
    try:
        yield from reader
    except OSError as error:
        raise DataLayerError(str(error)) from None


def _plain_shapes(packed: np.ndarray) -> np.ndarray | None:
    """Shapes from WKB. None if any has curves, or is of another kind that shapely refuses."""
    with suppress(NotImplementedError, shapely.errors.GEOSException):
        shapes = shapely.from_wkb(packed, on_invalid="fix")
        types = shapely.get_type_id(shapes)
        is_lost = (types < 0) & pd.notna(packed)
        if not is_lost.any() and (types <= _LAST_PLAIN_TYPE).all():
            return np.asarray(shapes)
    return None
