"""A zarr store's metadata, and which of its files are stormgrid's own."""

import hashlib
import json
import pickle
import re
import warnings
import zlib
from collections.abc import Collection
from typing import Any

import numpy as np
import zarr
from numcodecs import Zstd
from zarr.codecs import BloscCodec, ZstdCodec

from stormgrid._version import __version__
from stormgrid.io.storage.paths import DRAFT_SUFFIX, LocalPath, StoragePath
from stormgrid.io.zarr.checksums import Checksum, Checksums, list_of, to_json
from stormgrid.io.zarr.chunks import FOR_IMAGERY, FOR_LAYERS, Store
from stormgrid.io.zarr.schema import CRS_VARIABLE, DatasetSchema

FORMAT_VERSION = 1
_ROOT = "zarr.json"
_TIME_UNITS = {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
# zarr is slow to write metadata, and a store's is needed as it is begun and as it is finished.
_built: dict[bytes, dict[str, bytes]] = {}
_MOST_KEPT = 8


def store_for(
    place: StoragePath, schema: DatasetSchema, chunk: int, is_imagery: bool = False
) -> Store:
    arrays = {
        name: (layer.encoding, schema.leading_shape(layer)) for name, layer in schema.layers.items()
    }
    shape = schema.grid.height, schema.grid.width
    return Store(place, chunk, shape, arrays, FOR_IMAGERY if is_imagery else FOR_LAYERS)


def metadata_files(store: Store, schema: DatasetSchema, complete: bool) -> dict[str, bytes]:
    """Return every file of a store but its layers' chunks, with the root's last."""
    coordinates = schema.coordinates()
    described = coordinates, schema.layers, schema.attributes, store.shape, store.chunk_shape
    key = hashlib.sha256(pickle.dumps((described, store.codecs))).digest()
    if (files := _built.get(key)) is None:
        if len(_built) >= _MOST_KEPT:
            _built.clear()
        files = _built[key] = _build_files(store, schema, coordinates)
    root = json.loads(files[_ROOT])
    root["attributes"]["complete"] = 1 if complete else False  # NetCDF has no booleans
    return files | {_ROOT: json.dumps(root, indent=2).encode()}


def _build_files(
    store: Store, schema: DatasetSchema, coordinates: dict[str, Any]
) -> dict[str, bytes]:
    files: dict[str, Any] = {}
    about: dict[str, Any] = {
        "Conventions": "CF-1.10",
        "source": f"stormgrid {__version__}",
        "format_version": FORMAT_VERSION,
        "stormgrid_arrays": [*coordinates, *schema.layers],
        "complete": False,
    }
    group = zarr.create_group(files, zarr_format=3)
    group.attrs.put({**schema.attributes, **about})
    for name, (dimensions, values, attributes) in coordinates.items():
        if values.dtype.kind == "M":
            values = values.astype("M8[us]").astype(np.int64)
            attributes = _TIME_UNITS
        group.create_array(
            name,
            shape=values.shape,
            chunks=values.shape,
            dtype=str if values.dtype.kind in "OU" else values.dtype,
            compressors=ZstdCodec(checksum=True),
            dimension_names=dimensions,
            attributes=attributes,
        )[...] = values
    for name, layer in schema.layers.items():
        leading = schema.leading_shape(layer)
        group.create_array(
            name,
            shape=leading + store.shape,
            chunks=(1,) * len(leading) + store.chunk_shape,
            dtype=layer.encoding.dtype,
            fill_value=layer.encoding.fill,
            compressors=list(map(_described, store.codecs)),
            dimension_names=layer.dimensions,
            # "coordinates" keeps the CRS with a single variable in xarray.
            attributes={**layer.cf_attributes(), "coordinates": CRS_VARIABLE},
        )
    with warnings.catch_warnings():
        # xarray warns without consolidated metadata, and zarr that it is not yet in the standard.
        warnings.simplefilter("ignore", UserWarning)
        zarr.consolidate_metadata(group.store)
    return {key: files[key].to_bytes() for key in sorted(files, key=lambda key: key == _ROOT)}


def _described(codec: Any) -> BloscCodec | ZstdCodec:
    if isinstance(codec, Zstd):
        # GDAL refuses a negative level, and a reader has no need of the true one.
        return ZstdCodec(level=max(codec.level, 1), checksum=codec.checksum)
    return BloscCodec(cname=codec.cname, clevel=codec.clevel, shuffle="shuffle")


def begin_store(store: Store, schema: DatasetSchema, spared: Collection[str] = ()) -> set[str]:
    """Mark a store incomplete, and remove what stormgrid wrote in it but the chunks to spare.

    Returns those of the spared files that are there.
    """
    files = metadata_files(store, schema, complete=False)
    earlier = _own_arrays(store.place)
    root = json.loads(files[_ROOT])
    root["attributes"]["stormgrid_arrays"] += earlier or []  # claimed until they are gone
    (store.place / _ROOT).write(json.dumps(root).encode())
    found = _own_files(store.place) - files.keys()
    store.place.delete_below(found.difference(spared))
    _write_changed(store.place, files)
    return found.intersection(spared)


def finish_store(store: Store, schema: DatasetSchema, chunks: Checksums) -> None:
    """Once every chunk is written, list the store's checksums and then mark it complete."""
    files = metadata_files(store, schema, complete=True)
    own = {
        f"{store.place.name}/{key}": Checksum(zlib.crc32(data), None) for key, data in files.items()
    }
    list_of(store.place).write(to_json(chunks | own))
    _write_changed(store.place, files)


def is_complete(place: StoragePath) -> bool:
    """Whether a store says that it is finished. None of its chunks is looked at."""
    try:
        is_marked = json.loads((place / _ROOT).read() or b"")["attributes"]["complete"] == 1
    except (ValueError, LookupError, TypeError):
        return False
    return is_marked and list_of(place).exists()


def mark_incomplete(place: StoragePath) -> None:
    if _own_arrays(place) is not None:
        root = json.loads((place / _ROOT).read() or b"")
        root["attributes"]["complete"] = False
        (place / _ROOT).write(json.dumps(root).encode())


def _write_changed(place: StoragePath, files: dict[str, bytes]) -> None:
    for key, data in files.items():
        if (place / key).read() != data:
            (place / key).write(data)


def _own_arrays(place: StoragePath) -> list[str] | None:
    """The arrays that stormgrid wrote in a store; None if it did not make the store."""
    try:
        names = json.loads((place / _ROOT).read() or b"")["attributes"]["stormgrid_arrays"]
        return [name for name in names if name.isidentifier()]
    except (ValueError, LookupError, TypeError, AttributeError):
        return None


def _own_files(place: StoragePath) -> set[str]:
    if (names := _own_arrays(place)) is None:
        return set()
    arrays = "|".join(names)
    own = re.compile(rf"(zarr\.json|({arrays})/(zarr\.json|c(/\d+)*))({DRAFT_SUFFIX})?")
    return set(filter(own.fullmatch, place.sizes()))


def has_damaged_root(place: StoragePath) -> bool:
    """Whether the file that says who wrote the store is there, and is no longer JSON."""
    try:
        json.loads((place / _ROOT).read() or b"{}")
    except ValueError:
        return True
    return False


def is_foreign(place: StoragePath) -> bool:
    """Whether writing a store here could replace something that stormgrid did not write."""
    if isinstance(place, LocalPath) and place.exists() and not place.path.is_dir():
        return True
    if has_damaged_root(place) and list_of(place).exists():
        return False
    return _own_arrays(place) is None and any(
        (place / n).exists() for n in (_ROOT, ".zgroup", ".zarray")
    )


def clear_store(place: StoragePath) -> None:
    """Remove what stormgrid wrote in a store, and nothing else that was put there."""
    mark_incomplete(place)
    list_of(place).delete()
    own = _own_files(place)
    place.delete_below(own - {_ROOT})
    place.delete_below(own & {_ROOT})  # last, since it says which files are stormgrid's
