"""Open a store that stormgrid wrote, so that a damaged chunk is named when it is read."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import xarray as xr
from numcodecs import Zstd
from zarr.storage import LocalStore, ObjectStore, StorePath, WrapperStore

from stormgrid.errors import InputError
from stormgrid.io.storage.paths import LocalPath, ObjectPath, StoragePath, storage_path
from stormgrid.io.storage.urls import BUCKET_SCHEMES, is_url
from stormgrid.io.xarray import ArrayRaster
from stormgrid.io.zarr.checksums import (
    Checksums,
    damaged,
    find_damaged,
    list_of,
    matches,
    read_checksums,
)
from stormgrid.io.zarr.chunks import DECODING_ERRORS, LZ4
from stormgrid.io.zarr.metadata import FORMAT_VERSION, has_damaged_root

_CHUNK_KEY = re.compile(r"(?P<array>[^/]+)/c(/\d+)*")
_DECODERS = {"zstd": Zstd(), "blosc": LZ4}


class _Checker:
    """Knows a store's chunks by their checksums or, where it has none, by decoding them."""

    def __init__(self, place: StoragePath) -> None:
        if has_damaged_root(place):
            raise damaged(place / "zarr.json")
        root = json.loads((place / "zarr.json").read() or b"{}")
        arrays = (root.get("consolidated_metadata") or {}).get("metadata", {})
        self.place = place
        self.is_complete = root.get("attributes", {}).get("complete")
        self.checksums: Checksums = read_checksums(place) if self.is_complete else {}
        self.last_codecs = {
            name: about["codecs"][-1]["name"] for name, about in arrays.items() if "codecs" in about
        }

    def check(self, key: str, data: bytes | None) -> None:
        if checksum := self.checksums.get(f"{self.place.name}/{key}"):
            is_whole = matches(data, checksum)
        else:
            is_whole = data is None or self._decodes(key, data)
        if not is_whole:
            raise damaged(self.place / key)

    def _decodes(self, key: str, data: bytes) -> bool:
        chunk = _CHUNK_KEY.fullmatch(key)
        if chunk and (decoder := _DECODERS.get(self.last_codecs.get(chunk["array"], ""))):
            try:
                decoder.decode(data)
            except DECODING_ERRORS:
                return False
        return True


class _CheckedStore(WrapperStore[Any]):
    def __init__(self, store: Any, checker: _Checker, prefix: str) -> None:
        super().__init__(store)
        self.checker, self.prefix = checker, prefix

    def _with_store(self, store: Any) -> "_CheckedStore":
        return _CheckedStore(store, self.checker, self.prefix)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        place = self.checker.place
        with place.explaining() if isinstance(place, ObjectPath) else nullcontext():
            found = await super().get(key, prototype, byte_range)
        if byte_range is None:
            own_key = key.removeprefix(self.prefix).lstrip("/")
            self.checker.check(own_key, None if found is None else found.to_bytes())
        return found


def open_store(path: StoragePath, chunks: Any = None) -> xr.Dataset:
    """Open a store lazily, with its values as stored. `chunks` is as for `xarray.open_zarr`."""
    if (path / "zarr.json").read() is None:  # which, unlike `exists`, reports a refusal
        raise InputError(
            f"{path} is not there, or is no zarr store. Give the output folder of a run."
        )
    checker = _Checker(path)
    if checker.is_complete is False:
        raise InputError(f"{path} is from a run that did not finish. Run its pipeline again.")
    source: Any
    if isinstance(path, LocalPath):
        source = _CheckedStore(LocalStore(path.path, read_only=True), checker, "")
    else:
        bucket = ObjectStore(path.bucket, read_only=True)
        source = StorePath(_CheckedStore(bucket, checker, path.key), path.key)
    store = xr.open_zarr(source, mask_and_scale=False, chunks=chunks)
    if store.attrs.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {store.attrs['format_version']}. Upgrade stormgrid."
        )
    checker.check("zarr.json", (path / "zarr.json").read())
    return store


def open_layer(path: StoragePath, name: str) -> ArrayRaster:
    """Open one layer of a store, or of the store of that name in a folder."""
    path = path if (path / "zarr.json").exists() else path / f"{name}.zarr"
    store = open_store(path)
    if name not in store:
        raise InputError(f"{path} has no layer {name!r}. Give a store that has, or a raster.")
    return ArrayRaster(store[name], f"{name} layer", str(path / name))


def _source_of(opened: xr.Dataset | xr.DataArray) -> StoragePath | None:
    source = str(opened.encoding.get("source", ""))
    is_readable = source.startswith(BUCKET_SCHEMES) or (source and not is_url(source))
    return storage_path(source) if is_readable and "stormgrid_arrays" in opened.attrs else None


@contextmanager
def naming_damage(opened: xr.Dataset) -> Iterator[None]:
    """If computing on a store that the user opened fails, find and name the damaged chunk."""
    try:
        yield
    except DECODING_ERRORS as error:
        if not isinstance(error, InputError) and (place := _source_of(opened)):
            checker = _Checker(place)
            for key in sorted(place.sizes()):
                checker.check(key, (place / key).read())
        raise


def check_source(opened: xr.Dataset | xr.DataArray, names: Iterable[str]) -> None:
    """Check these layers of a store that the user opened with xarray, if it is one of ours.

    xarray reads a lost chunk as nodata, and does not say which chunk it cannot decode.
    """
    if (place := _source_of(opened)) is None or not list_of(place).exists():
        return
    folders = tuple(f"{place.name}/{name}/" for name in names)
    listed = _Checker(place).checksums
    wanted = {file: checksum for file, checksum in listed.items() if file.startswith(folders)}
    if lost := find_damaged(place.parent, wanted):
        raise damaged(place.parent / min(lost))
