"""Cloud-Optimised GeoTIFFs, written window by window."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import rasterio
import rasterio.shutil
from rasterio.windows import Window

from stormgrid.grid.coordinates import crs_of
from stormgrid.grid.resample import RasterLike
from stormgrid.grid.windows import DEFAULT_CHUNK, chunk_windows

Classes = Mapping[int, tuple[str, tuple[int, ...]]]  # by code: the name, and red, green and blue
_CACHE_BYTES = 128 * 2**20


def write_cog(
    path: Path,
    raster: RasterLike,
    description: str,
    units: str,
    tags: Mapping[str, str],
    classes: Classes,
) -> None:
    """GDAL can only copy to a COG, so a plain tiled file beside it comes first."""
    grid = raster.grid
    encoding = raster.encoding
    plain = path.with_suffix(".plain.tif")
    place = {"crs": crs_of(grid).to_wkt(), "transform": grid.affine, "nodata": encoding.fill}
    layout = {"tiled": True, "compress": "zstd", "zstd_level": 1, "bigtiff": "if_safer"}
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        with rasterio.open(
            plain,
            "w",
            driver="GTiff",
            width=grid.width,
            height=grid.height,
            count=1,
            dtype=encoding.dtype,
            **place,
            **layout,
        ) as file:
            file.descriptions, file.units = (description,), (units,)
            file.scales, file.offsets = (encoding.scale,), (encoding.offset,)
            file.update_tags(**tags)
            file.update_tags(1, **{f"CLASS_{code}": name for code, (name, _) in classes.items()})
            if classes and encoding.dtype in ("uint8", "uint16"):
                file.write_colormap(1, {code: rgb for code, (_, rgb) in classes.items()})
            for window in chunk_windows(grid, DEFAULT_CHUNK, DEFAULT_CHUNK):
                file.write(raster.read(grid, window).values, 1, window=Window.from_slices(*window))
        resampling = "nearest" if classes else "average"
        rasterio.shutil.copy(
            plain,
            path,
            driver="COG",
            compress="deflate",
            level=3,
            resampling=resampling,
            bigtiff="if_safer",
            blocksize=256,
            num_threads="all_cpus",
        )
    plain.unlink()


def class_sidecar(classes: Classes) -> bytes:
    """A `.aux.xml` attribute table, which is where QGIS and ArcGIS look for class names."""
    root = Element("PAMDataset")
    table = SubElement(
        SubElement(root, "PAMRasterBand", band="1"),
        "GDALRasterAttributeTable",
        tableType="thematic",
    )
    # Each field's name, and GDAL's numbers for its type and its usage.
    fields = ("Value", 0, 5), ("Class", 2, 2), ("Red", 0, 6), ("Green", 0, 7), ("Blue", 0, 8)
    for index, own in enumerate(fields):
        definition = SubElement(table, "FieldDefn", index=str(index))
        for tag, value in zip(("Name", "Type", "Usage"), own, strict=True):
            SubElement(definition, tag).text = str(value)
    for index, (code, (name, rgb)) in enumerate(classes.items()):
        row = SubElement(table, "Row", index=str(index))
        for cell in (code, "".join(filter(str.isprintable, name)), *rgb):
            SubElement(row, "F").text = str(cell)
    return tostring(root, "unicode").encode()
