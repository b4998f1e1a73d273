"""Cloud-Optimised GeoTIFFs, written window by window, and a VRT that joins such tiles."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import rasterio
import rasterio.dtypes
import rasterio.shutil
from odc.geo.geobox import GeoBox
from rasterio.windows import Window as RasterioWindow

from stormgrid.grid.coordinates import crs_of
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.windows import Window, shape_of

ClassStyles = Mapping[int, tuple[str, tuple[int, ...]]]  # by code: the name, and the colour as RGB
_BLOCK = 256
_CACHE_BYTES = 128 * 2**20
_MOST_UNCOMPRESSED_PIXELS = 2**26  # in a scratch file


@dataclass(frozen=True)
class BandHeader:
    """What a GeoTIFF says of its one band."""

    encoding: Encoding
    description: str
    units: str
    tags: Mapping[str, str]
    classes: ClassStyles
    is_averaged: bool  # in overviews; otherwise they take the nearest pixel

    @property
    def class_tags(self) -> dict[str, str]:
        return {f"CLASS_{code}": name for code, (name, _) in self.classes.items()}

    @property
    def colours(self) -> dict[int, tuple[int, ...]]:
        """Each class's colour. Empty for a data type that cannot have a colour table."""
        can_have = self.encoding.dtype in ("uint8", "uint16")
        return {code: rgb for code, (_, rgb) in self.classes.items() if can_have}


def write_cog(
    path: Path, grid: GeoBox, band: BandHeader, pieces: Iterable[tuple[Window, np.ndarray]]
) -> None:
    """Write these windows of the grid, and nodata elsewhere. The path's folder serves as scratch.

    GDAL can only copy to a COG, so a plain tiled file comes first.
    """
    encoding, plain = band.encoding, path.with_suffix(".plain.tif")
    place = {"crs": crs_of(grid).to_wkt(), "transform": grid.affine, "nodata": encoding.fill}
    size = {"width": grid.width, "height": grid.height, "count": 1, "dtype": encoding.dtype}
    scratch_codec = "ZSTD" if grid.width * grid.height > _MOST_UNCOMPRESSED_PIXELS else "NONE"
    layout = {"tiled": True, "sparse_ok": True, "bigtiff": "if_safer", "zstd_level": 1}
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, COG_TMP_COMPRESSION=scratch_codec):
        with rasterio.open(
            plain, "w", driver="GTiff", compress=scratch_codec, **size, **place, **layout
        ) as file:
            file.descriptions, file.units = (band.description,), (band.units,)
            file.scales, file.offsets = (encoding.scale,), (encoding.offset,)
            file.update_tags(**band.tags)
            file.update_tags(1, **band.class_tags)
            if band.colours:
                file.write_colormap(1, band.colours)
            for window, values in pieces:
                file.write(values[None], window=RasterioWindow.from_slices(*window))
        rasterio.shutil.copy(
            plain,
            path,
            driver="COG",
            compress="deflate",
            level=1,
            resampling="average" if band.is_averaged else "nearest",
            bigtiff="if_safer",
            blocksize=_BLOCK,
        )
    plain.unlink()


def vrt_of(grid: GeoBox, band: BandHeader, tiles: Mapping[str, Window]) -> bytes:
    """A GDAL virtual raster of the whole grid. The tiles' paths are relative to it."""
    encoding = band.encoding
    data_type = rasterio.dtypes.typename_fwd[rasterio.dtypes.dtype_rev[encoding.dtype]]
    root = Element("VRTDataset", rasterXSize=str(grid.width), rasterYSize=str(grid.height))
    transform = ", ".join(repr(float(term)) for term in grid.affine.to_gdal())
    _add_texts(root, SRS=crs_of(grid).to_wkt(), GeoTransform=transform)
    _add_tags(root, band.tags)
    own = SubElement(root, "VRTRasterBand", dataType=data_type, band="1")
    _add_texts(own, Description=band.description, UnitType=band.units, NoDataValue=encoding.fill)
    _add_texts(own, Scale=encoding.scale, Offset=encoding.offset)
    _add_tags(own, band.class_tags)
    if band.classes:
        _add_attribute_table(own, band.classes)
    if colours := band.colours:
        _add_texts(own, ColorInterp="Palette")
        table = SubElement(own, "ColorTable")
        for code in range(max(colours) + 1):
            rgba = (*colours[code], 255) if code in colours else (0, 0, 0, 0)
            SubElement(table, "Entry", {f"c{n}": str(part) for n, part in enumerate(rgba, 1)})
    for name, window in tiles.items():
        height, width = map(str, shape_of(window))
        source = SubElement(own, "SimpleSource")
        SubElement(source, "SourceFilename", relativeToVRT="1").text = name
        _add_texts(source, SourceBand=1)
        # With these stated, GDAL opens a tile only when its pixels are asked for.
        blocks = {"BlockXSize": str(_BLOCK), "BlockYSize": str(_BLOCK), "DataType": data_type}
        SubElement(source, "SourceProperties", blocks, RasterXSize=width, RasterYSize=height)
        size = {"xSize": width, "ySize": height}
        SubElement(source, "SrcRect", size, xOff="0", yOff="0")
        SubElement(source, "DstRect", size, xOff=str(window[1].start), yOff=str(window[0].start))
    return tostring(root, "unicode").encode()


def class_sidecar(classes: ClassStyles) -> bytes:
    """A `.aux.xml` attribute table, which is where QGIS and ArcGIS look for class names."""
    root = Element("PAMDataset")
    _add_attribute_table(SubElement(root, "PAMRasterBand", band="1"), classes)
    return tostring(root, "unicode").encode()


def _add_attribute_table(band: Element, classes: ClassStyles) -> None:
    table = SubElement(band, "GDALRasterAttributeTable", tableType="thematic")
    # Each field's name, and GDAL's numbers for its type and its usage.
    fields = ("Value", 0, 5), ("Class", 2, 2), ("Red", 0, 6), ("Green", 0, 7), ("Blue", 0, 8)
    for index, (name, kind, usage) in enumerate(fields):
        definition = SubElement(table, "FieldDefn", index=str(index))
        _add_texts(definition, Name=name, Type=kind, Usage=usage)
    for index, (code, (name, rgb)) in enumerate(classes.items()):
        row = SubElement(table, "Row", index=str(index))
        for cell in (code, name, *rgb):
            _add_texts(row, F=cell)


def _add_texts(parent: Element, **values: object) -> None:
    for tag, value in values.items():
        SubElement(parent, tag).text = _printable(value)


def _add_tags(parent: Element, tags: Mapping[str, str]) -> None:
    metadata = SubElement(parent, "Metadata")
    for key, value in tags.items():
        SubElement(metadata, "MDI", key=key).text = _printable(value)


def _printable(value: object) -> str:
    """The value as text, without the control characters that XML forbids."""
    return "".join(filter(str.isprintable, str(value)))
