"""Raster files: what their headers say, and their pixels on any grid."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning

from stormgrid.errors import InputError, UnreadableError, UnreadableInputError, listing
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.resample import Pixels, source_window, view_of
from stormgrid.grid.wanted import Wanted
from stormgrid.grid.windows import Window, central_window
from stormgrid.io.opening import Opening, using
from stormgrid.io.raster_files import grid_of
from stormgrid.io.reading import fetch_bands
from stormgrid.io.scratch import current_scope
from stormgrid.io.signatures import InputFile
from stormgrid.io.storage.archives import shown_name, split_member, split_zip_member
from stormgrid.io.storage.files import require_file
from stormgrid.io.storage.signing import Access
from stormgrid.io.storage.urls import is_url
from stormgrid.io.unpacking import is_packed

_Result = TypeVar("_Result")
_OPEN_ACCESS = Access()


@dataclass(frozen=True)
class Raster:
    """One band of a file. It holds no open handle and no token, so it can travel to a worker."""

    href: str
    band: int
    grid: GeoBox
    encoding: Encoding
    access: Access = _OPEN_ACCESS
    heeds_tag: bool = True  # the file's own nodata, where `encoding` has another
    stated_version: str | None = None  # what its catalog says, in place of asking its server
    scope: str = field(default_factory=current_scope, compare=False, repr=False)

    @property
    def name(self) -> str:
        return shown_name(self.href)

    @property
    def file(self) -> InputFile:
        return InputFile(self.href, self.access, self.stated_version)

    @property
    def opening(self) -> Opening:
        return Opening(self.href, self.access, self.scope)

    def __cache_key__(self) -> Any:
        return self.file, self.band, self.grid, self.encoding, self.heeds_tag

    def reaches(self, grid: GeoBox, window: Window) -> bool:
        return source_window(self.grid, grid, window) is not None

    @property
    def is_remote(self) -> bool:
        return is_url(self.href) and not is_packed(self.href)

    def read(self, grid: GeoBox, window: Window) -> Pixels:
        """The digital numbers under each pixel centre of a window of any grid."""
        return fetch_bands([self], Wanted(view_of(grid, window))).decode()[0]


def _header(href: str, role: str, access: Access, action: Callable[[Any], _Result]) -> _Result:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            return using(Opening(href, access, current_scope()), action)
    except UnreadableError as error:
        message = f"{error} The {role} must be a GeoTIFF, or another format that GDAL reads."
        raise UnreadableInputError(message, error.file) from None


def read_tags(raster: Raster) -> dict[str, str]:
    """The file's metadata, and then its band's."""
    return using(raster.opening, lambda file: file.tags() | file.tags(raster.band))


def read_units(raster: Raster) -> str | None:
    return using(raster.opening, lambda file: _units(file, raster.band))


def _units(file: Any, band: int) -> str | None:
    tags = {key.lower(): text for key, text in (file.tags() | file.tags(band)).items()}
    return file.units[band - 1] or tags.get("units") or tags.get("unit")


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
    path = _located(href, role)

    def describe(file: Any) -> Raster:
        index = _band_index(file, band, f"The {role} {shown_name(path)}")
        grid = grid_of(file, path, role, crs)
        return Raster(path, index + 1, grid, _encoding(file, index), access)

    return _header(path, role, access, describe)


def open_bands(href: str, role: str) -> tuple[list[Raster], str | None]:
    """Every band but a mask, and the units that the header states."""
    path = _located(href, role)

    def describe(file: Any) -> tuple[list[Raster], str | None]:
        _band_index(file, 1, f"The {role} {shown_name(path)}")
        grid = grid_of(file, path, role, None)
        count = 1 if MaskFlags.alpha in file.mask_flag_enums[0] else file.count
        bands = [Raster(path, at + 1, grid, _encoding(file, at)) for at in range(count)]
        return bands, _units(file, 1)

    return _header(path, role, _OPEN_ACCESS, describe)


def _located(href: str | Path, role: str) -> str:
    path = str(href)
    is_link = is_url(path) or split_member(path) or split_zip_member(path)
    return path if is_link else str(require_file(path, role, folder_too=True))


def _encoding(file: Any, index: int) -> Encoding:
    tag = file.nodatavals[index]
    nodata = None if tag is None or np.isnan(tag) else tag
    return Encoding(file.dtypes[index], nodata, file.scales[index], file.offsets[index])


def colour_bands(href: str, access: Access = _OPEN_ACCESS) -> list[Raster]:
    """An image's bands, less any that is only a mask. Near infrared is often tagged as alpha."""

    first = open_raster(href, "image", 1, access=access)
    kinds = _header(first.href, "image", access, lambda file: file.colorinterp)
    bands = [replace(first, band=1 + at) for at in range(len(kinds))]
    if len(kinds) < 2 or kinds[-1] != ColorInterp.alpha:
        return bands
    sample = bands[-1].read(first.grid, central_window(first.grid, 256))
    is_mask = len(np.unique(sample.values)) <= 2
    return bands[:-1] if is_mask else bands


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
