"""Raster files: what their headers say, and their pixels on any grid."""

import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import rasterio
import rasterio.windows
from odc.geo.crs import CRS, CRSError
from odc.geo.geobox import GeoBox
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from stormgrid.errors import InputError, UnreadableError, UnreadableInputError, listing
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.resample import Pixels, resample, source_window
from stormgrid.grid.windows import Window
from stormgrid.io.signatures import InputFile
from stormgrid.io.storage.archives import split_member
from stormgrid.io.storage.files import require_file
from stormgrid.io.storage.signing import Access, gdal_path
from stormgrid.io.storage.urls import is_url, redact

_Result = TypeVar("_Result")
_ATTEMPTS, _PAUSE_SECONDS = 6, 0.05
_OPEN_ACCESS = Access()
_in_gdals_cache: set[str] = set()  # the remote files that this process has opened
_maybe_stale: set[str] = set()
_dropping = threading.Lock()


@dataclass(frozen=True)
class Raster:
    """One band of a file. It holds no open handle and no token, so it can travel to a worker."""

    href: str
    band: int
    grid: GeoBox
    encoding: Encoding
    access: Access = _OPEN_ACCESS

    @property
    def name(self) -> str:
        return redact(self.href)

    def __cache_key__(self) -> Any:
        return InputFile(self.href, self.access), self.band, self.grid, self.encoding

    def reaches(self, grid: GeoBox, window: Window) -> bool:
        return source_window(self.grid, grid, window) is not None

    def read(self, grid: GeoBox, window: Window) -> Pixels:
        """The counts under each pixel centre of a window of any grid."""
        return _using(self.href, self.access, partial(self._resampled, grid, window))

    def _resampled(self, grid: GeoBox, window: Window, file: Any) -> Pixels:
        own, dtype = self.grid, self.encoding.dtype
        if (file.shape, file.transform) != (own.shape.yx, own.affine):  # an item misstated it
            own = _grid(file, self.href, "raster", own.crs)
        if file.count < self.band or not np.can_cast(file.dtypes[self.band - 1], dtype):
            raise RasterioError(f"it has no band {self.band} of {dtype}, as its item says.")
        return resample(partial(self._read_own, file), own, dtype, grid, window)

    def _read_own(self, file: Any, window: Window) -> Pixels:
        part = rasterio.windows.Window.from_slices(*window)
        counts = file.read(self.band, window=part).astype(self.encoding.dtype, copy=False)
        valid = self.encoding.valid(counts)
        tag = file.nodatavals[self.band - 1]
        if tag is not None and tag != self.encoding.nodata:
            valid &= Encoding(counts.dtype.name, tag).valid(counts)
        if MaskFlags.per_dataset in file.mask_flag_enums[self.band - 1]:
            valid &= file.read_masks(self.band, window=part) > 0
        return Pixels(counts, valid)


def forget_remote_files() -> None:
    """GDAL keeps a remote file's bytes for the life of the process. A new run must ask again."""
    _maybe_stale.update(_in_gdals_cache)


def _uncached(link: str) -> dict[str, str]:
    """The option that makes GDAL forget a file when it closes it."""
    return {"CPL_VSIL_CURL_NON_CACHED": gdal_path(link).split("://")[0]}


def _drop_from_gdals_cache(href: str, access: Access) -> None:
    with _dropping:
        if href in _maybe_stale:
            link = access.link(href)
            driver = "GTiff" if access.images_only else None
            with suppress(RasterioError), rasterio.Env(**access.options(href), **_uncached(link)):
                rasterio.open(gdal_path(link), driver=driver).close()
            _maybe_stale.discard(href)


def _using(href: str, access: Access, action: Callable[[Any], _Result]) -> _Result:
    """Open a file and act on it. A remote one is tried again, with a new token if it has one."""
    link, options = None, access.options(href)
    if href in _maybe_stale:
        _drop_from_gdals_cache(href, access)
    for attempt in range(_ATTEMPTS if is_url(href) else 1):
        if attempt > 1:
            time.sleep(_PAUSE_SECONDS * (attempt - 1) ** 2)
        link = access.link(href, rejected=link)
        if is_url(href):
            _in_gdals_cache.add(href)
        driver = "GTiff" if access.images_only else None
        try:
            with rasterio.Env(**options), rasterio.open(gdal_path(link), driver=driver) as file:
                return action(file)
        except RasterioError as error:
            reason = redact(str(error.__cause__ or error)).rstrip(".")
        options |= _uncached(link)  # GDAL remembers failures
    # Raised out here, so that the original, which may show a token, is not chained to it.
    message = f"Could not read {redact(href)}: {reason}. It may be absent, damaged or cut short."
    raise UnreadableError(message, redact(href))


def _header(href: str, role: str, access: Access, action: Callable[[Any], _Result]) -> _Result:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            return _using(href, access, action)
    except UnreadableError as error:
        message = f"{error} The {role} must be a GeoTIFF, or another format that GDAL reads."
        raise UnreadableInputError(message, error.file) from None


def read_tags(raster: Raster) -> dict[str, str]:
    """The file's metadata, and then its band's."""
    return _using(raster.href, raster.access, lambda file: file.tags() | file.tags(raster.band))


def band_count(href: str | Path, role: str, access: Access = _OPEN_ACCESS) -> int:
    return _header(str(href), role, access, lambda file: int(file.count))


def open_raster(
    href: str | Path,
    role: str,
    band: int | None = None,
    crs: CRS | None = None,
    access: Access = _OPEN_ACCESS,
) -> Raster:
    """Read a header. Without `band`, the file must have just one; `crs` serves if it has none."""
    path = str(href)
    if not is_url(path) and not split_member(path):
        path = str(require_file(path, role, folder_too=True))

    def describe(file: Any) -> Raster:
        index = _band_index(file, band, f"The {role} {redact(path)}")
        tag = file.nodatavals[index]
        nodata = None if tag is None or np.isnan(tag) else tag
        encoding = Encoding(file.dtypes[index], nodata, file.scales[index], file.offsets[index])
        return Raster(path, index + 1, _grid(file, path, role, crs), encoding, access)

    return _header(path, role, access, describe)


def colour_bands(href: str, access: Access = _OPEN_ACCESS) -> list[Raster]:
    """An image's bands, less any that is only a mask. Near infrared is often tagged as alpha."""

    def count(file: Any) -> int:
        if file.count < 2 or file.colorinterp[-1] != ColorInterp.alpha:
            return int(file.count)
        middle = rasterio.windows.Window(
            max(file.width // 2 - 128, 0), max(file.height // 2 - 128, 0), 256, 256
        )
        return int(file.count) - (len(np.unique(file.read(file.count, window=middle))) <= 2)

    first = open_raster(href, "image", 1, access=access)
    return [
        replace(first, band=1 + at) for at in range(_header(first.href, "image", access, count))
    ]


def _band_index(file: Any, band: int | None, subject: str) -> int:
    if file.count == 0:
        raise InputError(
            f"{subject} holds several rasters: {listing(file.subdatasets)}. "
            "Save the one that you mean as a GeoTIFF."
        )
    if band is None and file.count > 1 and MaskFlags.alpha not in file.mask_flag_enums[0]:
        raise InputError(
            f"{subject} has {file.count} bands, and must have one. "
            "Save the band that you mean as a file of its own."
        )
    if band is not None and band > file.count:
        raise InputError(
            f"{subject} has {file.count} bands, but band {band} was asked for. "
            "Correct the list of bands."
        )
    return (band or 1) - 1


def _grid(file: Any, href: str, role: str, fallback: CRS | None) -> GeoBox:
    crs = CRS(file.crs.to_wkt(version="WKT2_2019")) if file.crs else _sidecar_crs(href) or fallback
    if crs is None or not (crs.geographic or crs.projected) or file.transform.is_identity:
        raise InputError(
            f"The {role} {redact(href)} has no coordinate reference system (CRS) or no transform, "
            "so it cannot be placed on the ground. "
            "Assign its own, such as with `rio edit-info --crs EPSG:32617 FILE`."
        )
    return GeoBox(file.shape, file.transform, crs)


def _sidecar_crs(href: str) -> CRS | None:
    """Some desktop tools keep a GeoTIFF's CRS only in a .prj file, which GDAL ignores."""
    try:
        return (
            None
            if is_url(href)
            else CRS(Path(href).with_suffix(".prj").read_text(errors="replace"))
        )
    except (OSError, CRSError):
        return None
