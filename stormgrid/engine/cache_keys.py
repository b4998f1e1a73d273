"""Short names for all that goes into a result, so that a rerun can tell what is still good.

A key is derived from the objects that make the result, by walking every field of them. Nothing
is listed by hand, so a field that is added later counts without anyone remembering it:

- A dataclass counts by its fields, but for those marked `field(compare=False)`.
- A section of the pipeline file counts by its keys, but for those that it names in `not_in_key`.
- Tables, shapes and models were read into memory, so they count by their content.
- A raster is read later, so it counts by its file's signature.
- A class or a function of another package counts by its code too.
- An object with a `__cache_key__` method counts by what that returns.

`dask.tokenize` would not do: it falls back on pickle, which holds cached state and differs from
process to process, and it knows nothing of the file behind a path.
"""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import fields, is_dataclass
from datetime import date
from functools import lru_cache
from types import FunctionType
from typing import Any

import numpy as np
import pandas as pd
import shapely
from dask.tokenize import tokenize
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox
from pydantic import BaseModel

from stormgrid._version import __version__
from stormgrid.io.code_signatures import NamedValue, is_outside, signature_of_code
from stormgrid.io.remote.pools import concurrently
from stormgrid.io.signatures import ABSENT, InputFile
from stormgrid.io.storage.urls import is_url, redact

_PLAIN = (type(None), int, float, bytes, slice, date, np.generic)
_signatures: ContextVar[dict[InputFile, bytes] | None] = ContextVar("signatures", default=None)


def cache_key(*parts: Any) -> str:
    """A name that differs if anything in the parts does, or stormgrid's version."""
    return cache_keys([parts])[0]


def cache_keys(each: Iterable[Any]) -> list[str]:
    """One key for each thing. All their files are signed together, which is quicker."""
    walked = [_gathered(_leaves((__version__, thing))) for thing in each]
    signed = _sign({leaf for leaves in walked for leaf in leaves if isinstance(leaf, InputFile)})
    keys = []
    for leaves in walked:
        digest = hashlib.sha256()
        for leaf in leaves:
            data = signed[leaf] if isinstance(leaf, InputFile) else leaf
            digest.update(b"%d:%b" % (len(data), data))
        keys.append(digest.hexdigest()[:20])
    return keys


def _gathered(leaves: Iterable[bytes | InputFile]) -> list[bytes | InputFile]:
    """One digest of all that is known already, and then the files that must still be looked at."""
    digest, files = hashlib.sha256(), []
    for leaf in leaves:
        if isinstance(leaf, InputFile) and not leaf.stated_version:
            files.append(leaf)
            leaf = b"a file"
        data = repr(leaf.signature()).encode() if isinstance(leaf, InputFile) else leaf
        digest.update(b"%d:%b" % (len(data), data))
    return [digest.digest(), *files]


def files_in(thing: Any) -> list[InputFile]:
    """The files that something will read."""
    return list(dict.fromkeys(leaf for leaf in _leaves(thing) if isinstance(leaf, InputFile)))


def absent_files(files: Iterable[InputFile]) -> list[InputFile]:
    """The remote ones that their servers do not have. None is asked if a catalog vouches for it."""
    remote = [file for file in files if not file.stated_version and is_url(file.href)]
    signed = _sign(set(remote))
    return [file for file in remote if signed[file] == repr(ABSENT).encode()]


@contextmanager
def signing_once() -> Iterator[None]:
    """Within the block, each file is looked at once, so that all of a run's keys agree on it."""
    token = _signatures.set({})
    try:
        yield
    finally:
        _signatures.reset(token)


def _sign(files: set[InputFile]) -> dict[InputFile, bytes]:
    known = _signatures.get()
    known = {} if known is None else known
    if new := [file for file in files if file not in known]:
        signatures = concurrently("files", InputFile.signature, new)
        known.update(zip(new, (repr(each).encode() for each in signatures), strict=True))
    return known


def _leaves(thing: Any) -> Iterator[bytes | InputFile]:
    """Depth first, from a stack: nested generators would pass each leaf up through every level."""
    waiting = [thing]
    while waiting:
        value = waiting.pop()
        if isinstance(value, str):
            yield ascii(redact(value) if is_url(value) else value).encode()  # its token changes
        elif isinstance(value, _PLAIN):
            yield repr(value).encode()
        elif isinstance(value, InputFile):
            yield value
        elif isinstance(value, np.ndarray) and value.dtype != object:
            yield f"{value.dtype} {value.shape}".encode()
            yield hashlib.sha256(value.tobytes()).digest()
        else:
            parts = list(value if type(value) in (list, tuple) else _parts(value))
            yield f"{type(value).__name__} of {len(parts)}".encode()
            waiting += reversed(parts)


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, type | FunctionType) and is_outside(value):
        return signature_of_code(value)
    if isinstance(value, type) or (isinstance(value, FunctionType) and not value.__closure__):
        return value.__module__, value.__qualname__
    if isinstance(value, NamedValue):
        try:
            return list(_leaves(value.value))
        except TypeError:  # a token may differ between equal objects, which costs only a rerun
            return [tokenize(value.value)]
    if hasattr(value, "__cache_key__"):
        return [value.__cache_key__()]
    if isinstance(value, BaseModel):
        left_out = getattr(value, "not_in_key", ())
        return [(name, given) for name, given in value if name not in left_out]
    if is_dataclass(value):
        own = [getattr(value, each.name) for each in fields(value) if each.compare]
        if not is_outside(kind := type(value)):
            return own
        # A subclass that lacks the decorator keeps its values outside any field.
        return [kind, *own, None if "__dataclass_fields__" in vars(kind) else vars(value)]
    if isinstance(value, Mapping):
        return value.items()
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, GeoBox):
        return np.array([*value.shape.yx, *value.affine[:6]]).tobytes(), value.crs
    if isinstance(value, CRS):
        return [_digest_of_crs(value)]
    if isinstance(value, shapely.STRtree):
        return [value.geometries]
    if isinstance(value, np.ndarray):
        return _objects(value)
    if isinstance(value, pd.DataFrame):
        plain = value.to_wkb() if hasattr(value, "to_wkb") else value
        rows = pd.util.hash_pandas_object(plain.map(repr)).to_numpy()
        return list(map(str, value.columns)), rows, str(getattr(value, "crs", ""))
    raise TypeError(
        f"A cache key cannot be derived from a {type(value).__name__}. Give it a "
        "`__cache_key__` method, or mark its field `compare=False` if no result depends on it."
    )


def _objects(array: np.ndarray) -> Iterable[Any]:
    if not shapely.is_geometry(array).any():
        return array.tolist()
    return [hashlib.sha256(b"-".join(wkb or b"" for wkb in shapely.to_wkb(array))).digest()]


@lru_cache(maxsize=64)
def _digest_of_crs(crs: CRS) -> bytes:
    return hashlib.sha256(crs.proj.to_wkt().encode()).digest()
