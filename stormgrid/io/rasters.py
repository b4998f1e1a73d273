"""Raster files: what their headers say, and their pixels on any grid."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.windows
from odc.geo.crs import CRS, CRSError
from odc.geo.geobox import GeoBox
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from stormgrid.errors import InputError, StormgridError, listing
from stormgrid.io.encoding import Encoding
from stormgrid.io.files import is_url, redact, require_file
from stormgrid.io.grid import Window
from stormgrid.io.resample import Pixels, resample


@dataclass(frozen=True)
class Raster:
    """One band of a file. It holds no open handle, so it can travel to a worker."""

    href: str
    band: int
    grid: GeoBox
    encoding: Encoding

    @property
    def name(self) -> str:
        return redact(self.href)

    def read(self, grid: GeoBox, window: Window) -> Pixels:
        """The counts under each pixel centre of a window of any grid."""
        return resample(self._read_own, self.grid, self.encoding.dtype, grid, window)

    def _read_own(self, window: Window) -> Pixels:
        part = rasterio.windows.Window.from_slices(*window)
        try:
            with rasterio.open(self.href) as file:
                counts = file.read(self.band, window=part)
                valid = self.encoding.valid(counts)
                tag = file.nodatavals[self.band - 1]
                if tag is not None and tag != self.encoding.nodata:
                    valid &= Encoding(counts.dtype.name, tag).valid(counts)
                if MaskFlags.per_dataset in file.mask_flag_enums[self.band - 1]:
                    valid &= file.read_masks(self.band, window=part) > 0
        except RasterioError as error:
            reason = redact(str(error.__cause__ or error))
            raise StormgridError(
                f"Could not read {self.name}: {reason} "
                "The file may be damaged or cut short. Replace it and run again."
            ) from None
        return Pixels(counts, valid)


def open_raster(
    href: str | Path, role: str, band: int | None = None, crs: CRS | None = None
) -> Raster:
    """Read a header. Without `band`, the file must have just one; `crs` serves if it has none."""
    href = str(href)
    if not is_url(href):
        href = str(require_file(href, role, folder_too=True))
    name = redact(href)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            with rasterio.open(href) as file:
                index = _band_index(file, band, f"The {role} {name}")
                grid = _grid(file, href, role, crs)
                nodata = file.nodatavals[index]
                encoding = Encoding(
                    file.dtypes[index],
                    None if nodata is None or np.isnan(nodata) else nodata,
                    file.scales[index],
                    file.offsets[index],
                )
    except RasterioError as error:
        raise InputError(
            f"The {role} {name} cannot be opened as a raster: {redact(str(error))} "
            "Give a GeoTIFF, or another format that GDAL reads."
        ) from None
    return Raster(href, index + 1, grid, encoding)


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
        return CRS(Path(href).with_suffix(".prj").read_text(errors="replace"))
    except (OSError, CRSError):
        return None
