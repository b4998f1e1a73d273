"""A file's signature: something that differs whenever what would be read from it does."""

import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from uuid import uuid4

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from stormgrid.io.opening import with_sidecars
from stormgrid.io.remote.files import RemoteFile
from stormgrid.io.remote.outages import AbsentError, RefusedError
from stormgrid.io.storage.archives import split_zip_member
from stormgrid.io.storage.paths import LocalPath, ObjectPath, file_version
from stormgrid.io.storage.signing import Access, gdal_path
from stormgrid.io.storage.urls import BUCKET_SCHEMES, is_url, redact
from stormgrid.io.tiff.header import MARKS
from stormgrid.io.unpacking import is_netcdf, is_packed

ABSENT = "absent"  # the signature of a remote file that its server does not have

_HASHED_BYTES = 8_000_000  # a larger file is known by its size and its times
_GDAL_SCHEMES = {"/vsicurl/": "", "/vsis3/": "s3://", "/vsigs/": "gs://", "/vsiaz/": "az://"}
_ARCHIVE_PREFIX = re.compile(r"/vsi(tar|zip|gzip)/\{?")
_DEEPEST_VRT = 8


@dataclass(frozen=True)
class InputFile:
    """A raster or a zarr array that is read where it lies, piece by piece."""

    href: str
    access: Access = field(default_factory=Access)
    stated_version: str | None = None  # a catalog's word for it, which saves a request

    def signature(self, depth: int = 0) -> Any:
        """The file's signature, with those of its parts, such as a VRT's sources."""
        if self.stated_version:
            return redact(self.href), self.stated_version
        if (member := split_zip_member(self.href)) and is_url(member[0]):
            return InputFile(member[0], self.access).signature(), member[1]
        own = self._remote_signature() if is_url(self.href) else _local_signature(self.href)
        if own == ABSENT:
            return ABSENT
        sources = self._sources() if depth < _DEEPEST_VRT else []
        return redact(self.href), own, [source.signature(depth + 1) for source in sources]

    def _sources(self) -> list["InputFile"]:
        if self._is_self_contained():
            return []
        try:
            with warnings.catch_warnings(), rasterio.Env(**self.access.options(self.href)):
                warnings.simplefilter("ignore", NotGeoreferencedWarning)
                with rasterio.open(gdal_path(self.access.link(self.href))) as file:
                    names = file.files[1:]
        except RasterioError:  # a header or a world file, which is no raster
            return []
        return [InputFile(_href_of(name), self.access) for name in names]

    def _is_self_contained(self) -> bool:
        """Whether the file is a GeoTIFF or a folder, which saves opening thousands of scenes."""
        name = redact(self.href).lower()
        if is_packed(self.href) or is_netcdf(self.href):
            return True
        if is_url(self.href) or _ARCHIVE_PREFIX.match(self.href):
            return self.access.images_only or name.endswith((".tif", ".tiff")) or ".zarr/" in name
        try:
            with Path(self.href).open("rb") as file:
                return file.read(4) in MARKS
        except OSError:
            return True

    def _remote_signature(self) -> Any:
        if self.href.startswith(BUCKET_SCHEMES) and ".zarr/" in self.href:
            return sorted(ObjectPath(self.href).versions().items())
        file = RemoteFile(self.href, self.access)
        try:
            if stated := file.version():
                return stated
        except AbsentError:
            return ABSENT
        except RefusedError:
            if not file.needs_gdal:  # else it lacks only GDAL's login
                raise
        # A catalog's server that states nothing is taken to keep one file under one link. Any
        # other file that cannot show that it is unchanged counts as changed.
        return self.href if self.access.images_only else uuid4().hex


def _local_signature(href: str) -> Any:
    path = _outermost_file(href)
    if path.is_dir():
        return sorted(LocalPath(path).versions().items())
    # A grid from a .tfw or .prj is part of the raster's own key.
    files = with_sidecars(path)
    return [_content_or_version(file) for file in files if file.is_file()]


def _content_or_version(path: Path) -> str | None:
    is_small = path.stat().st_size <= _HASHED_BYTES
    return LocalPath(path).digest() if is_small else file_version(path)


def _outermost_file(href: str) -> Path:
    """The path itself, or the archive that it lies in."""
    if not _ARCHIVE_PREFIX.match(href):
        return Path(href)
    member = Path(_ARCHIVE_PREFIX.sub("", href).replace("}/", "/"))
    return next((path for path in (member, *member.parents) if path.is_file()), member)


def _href_of(gdal_name: str) -> str:
    for prefix, scheme in _GDAL_SCHEMES.items():
        if gdal_name.startswith(prefix):
            return scheme + gdal_name.removeprefix(prefix)
    return gdal_name
