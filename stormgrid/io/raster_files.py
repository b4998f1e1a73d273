"""What must be known of a file before its pixels are read. A process learns it once for each."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from odc.geo.crs import CRS, CRSError
from odc.geo.geobox import GeoBox
from rasterio.enums import MaskFlags

from stormgrid.errors import InputError, UnreadableError
from stormgrid.grid.coordinates import shared_crs
from stormgrid.io.opening import Opening, using, with_sidecars
from stormgrid.io.remote.files import RemoteFile
from stormgrid.io.storage.archives import shown_name
from stormgrid.io.tiff.decoding import can_decode
from stormgrid.io.tiff.files import (
    LocalTiff,
    RemoteTiff,
    naming_damage,
    open_local_tiff,
    open_remote_tiff,
)
from stormgrid.io.unpacking import is_packed, local_copy

if TYPE_CHECKING:
    from stormgrid.io.rasters import Raster


@dataclass(frozen=True)
class BandFile:
    """One band as its file has it, which may differ from what an item says."""

    grid: GeoBox
    dtype: np.dtype | None  # None if the file has no such band
    nodata: float | None
    block_shape: tuple[int, int]
    has_mask: bool = False
    tiff: LocalTiff | RemoteTiff | None = None
    is_direct: bool = False  # whether its blocks are decoded without GDAL


def band_file(raster: "Raster") -> BandFile:
    """A band as its file has it. `UnreadableError` if the file is absent, damaged or lacks it."""
    if raster.is_remote:
        found = _remote_band(raster, raster.scope)
    else:
        href = raster.href
        path = local_copy(href, raster.access, raster.scope) if is_packed(href) else Path(href)
        found = _local_band(raster, raster.scope, path, _stamp(path))
    if found.dtype is None or not np.can_cast(found.dtype, raster.encoding.dtype):
        raise UnreadableError(
            f"Could not read {raster.name}: it has no band {raster.band} of "
            f"{raster.encoding.dtype}, as its item says. It may be absent, damaged or cut short.",
            raster.name,
        )
    return found


def _stamp(path: Path) -> tuple[tuple[int, int], ...]:
    """A value that differs once the file or one of its sidecars has been written again."""
    stamps = []
    for file in with_sidecars(path):
        with suppress(OSError):
            status = file.stat()
            stamps.append((status.st_ctime_ns, status.st_size))
    return tuple(stamps)


@lru_cache(maxsize=2_048)
def _local_band(raster: "Raster", scope: str, path: Path, stamp: Any) -> BandFile:
    """A local band. GDAL is always asked, as it knows what the files beside it may override."""
    with naming_damage(raster.name):
        tiff = open_local_tiff(path)
    return _with_tiff(_from_gdal(raster), tiff)


@lru_cache(maxsize=2_048)
def _remote_band(raster: "Raster", scope: str) -> BandFile:
    """A remote band. GDAL is not asked about a plain TIFF that lies where its item says."""
    tiff = open_remote_tiff(RemoteFile(raster.href, raster.access), scope)
    if tiff is not None:
        header, image, grid = tiff.header, tiff.header.image, raster.grid
        is_as_stated = (image.shape, header.transform) == (grid.shape.yx, grid.affine)
        if is_as_stated and header.is_plain and image.dtype and raster.band <= image.n_bands:
            dtype = image.dtype.newbyteorder("=")
            return _with_tiff(BandFile(grid, dtype, header.nodata, image.block_shape), tiff)
    return _with_tiff(_from_gdal(raster), tiff)


def _with_tiff(band: BandFile, tiff: LocalTiff | RemoteTiff | None) -> BandFile:
    if tiff is None:
        return band
    header, image = tiff.header, tiff.header.image
    stored = image.dtype and image.dtype.newbyteorder("=")
    is_read_alike = (image.shape, stored) == (band.grid.shape.yx, band.dtype)
    # A block that the file leaves out holds its nodata, which must then be beyond doubt.
    has_one_nodata = header.is_plain and repr(header.nodata) == repr(band.nodata)
    is_known = is_read_alike and not band.has_mask and (has_one_nodata or image.sizes.all())
    is_direct = bool(is_known) and can_decode(image)
    # GDAL makes up blocks of its own for a file of one strip, but whole ones are fetched.
    is_fetched = is_direct or isinstance(tiff, RemoteTiff)
    block_shape = image.block_shape if is_fetched else band.block_shape
    return replace(band, tiff=tiff, is_direct=is_direct, block_shape=block_shape)


def _from_gdal(raster: "Raster") -> BandFile:
    opening = Opening(raster.href, raster.access, raster.scope, may_be_mistyped=False)
    return using(opening, partial(_describe, raster))


def _describe(raster: "Raster", file: Any) -> BandFile:
    grid, at = raster.grid, raster.band - 1
    if (file.shape, file.transform) != (grid.shape.yx, grid.affine):  # an item misstated it
        grid = grid_of(file, raster.href, "raster", grid.crs)
    if at >= file.count:
        return BandFile(grid, None, None, file.shape)
    has_mask = MaskFlags.per_dataset in file.mask_flag_enums[at]
    dtype, block_shape = np.dtype(file.dtypes[at]), file.block_shapes[at]
    return BandFile(grid, dtype, file.nodatavals[at], block_shape, has_mask)


def grid_of(file: Any, href: str, role: str, fallback: CRS | None) -> GeoBox:
    """The grid of a file that GDAL has open. `fallback` serves if it names no CRS."""
    crs = _crs_of(file) or fallback
    subject = f"The {role} {shown_name(href)}"
    if file.transform.is_identity or not 0 < abs(file.transform.determinant) < np.inf:
        raise InputError(
            f"{subject} has no transform from its pixels to a CRS, so it "
            "cannot be placed on the ground. Download it again, with any world file or header."
        )
    if crs is None or not (crs.geographic or crs.projected):
        fix = "Put its .prj file beside it."
        if file.driver == "GTiff" and not is_packed(href):
            fix = "Assign its own, such as with `rio edit-info --crs EPSG:32617 FILE`."
        raise InputError(
            f"{subject} has no coordinate reference system (CRS), so it cannot be placed on the "
            f"ground. {fix}"
        )
    return GeoBox(file.shape, file.transform, crs)


def _crs_of(file: Any) -> CRS | None:
    """A file's CRS. Some desktop tools keep a GeoTIFF's only in a .prj file, which GDAL ignores."""
    if file.crs:
        return shared_crs(file.crs.to_wkt(version="WKT2_2019"))
    try:
        return CRS(Path(file.name).with_suffix(".prj").read_text(errors="replace"))
    except (OSError, CRSError):
        return None
