"""The names that a raster's file gives its class codes."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyogrio
import rasterio.shutil
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio.errors import RasterioError
from rasterio.io import MemoryFile

from stormgrid.errors import InputError, UnreadableError
from stormgrid.io.opening import using
from stormgrid.io.rasters import Raster
from stormgrid.io.storage.files import read_bytes
from stormgrid.io.unpacking import local_copy

ClassNames = dict[int, str]

_MOST_MB = 20
_MOST_ROWS = 70_000
_NAME_USAGE, _VALUE_USAGES = "2", ("5", "3")  # GDAL's GFU_Name, GFU_MinMax and GFU_Min
_NAME_HEADINGS = ("label3", "name", "label", "class|cover|use|legend|categ|desc")  # best first
_NO_NAME = re.compile(r"(class|value)?[\W\d_]*", re.IGNORECASE)
_COLOUR = re.compile(r"#[0-9a-f]{6,8}", re.IGNORECASE)


def read_class_names(raster: Raster) -> ClassNames:
    """The names from the first place that has any. A remote file has only its header read."""

    def from_header(file: Any) -> ClassNames:
        listed = {} if raster.is_remote else _from_band(file, raster.band)
        return listed or names_in_attributes(file.tags() | file.tags(raster.band))

    names = using(raster.opening, from_header)
    if names or raster.is_remote:
        return names
    href = str(local_copy(raster.href, raster.access, raster.scope))
    stem = href.rpartition(".")[0]
    return (
        _from_dbf(f"{href}.vat.dbf") or _from_dbf(f"{stem}.vat.dbf") or _from_style(f"{stem}.qml")
    )


def names_in_attributes(attributes: Mapping[Any, Any]) -> ClassNames:
    """The names in CF's flags, or in a `legend` with a class on each line, as WorldCover has."""
    values, meanings = attributes.get("flag_values"), attributes.get("flag_meanings")
    if values is not None and isinstance(meanings, str):
        codes = re.findall(r"-?[\d.]+", values) if isinstance(values, str) else np.ravel(values)
        words = meanings.split()
        return _named(zip(codes, words, strict=True)) if len(codes) == len(words) else {}
    return _named(re.findall(r"(?m)^\s*(\d+)\s+(.+)$", str(attributes.get("legend", ""))))


def names_in_asset(fields: Mapping[str, Any]) -> ClassNames:
    """The names in `classification:classes` or `file:values` of a STAC asset or of its band."""
    bands = fields.get("raster:bands") or fields.get("bands") or []
    for place in (fields, *bands[:1]):
        pairs = [
            (each.get("value"), each.get("title") or each.get("name") or each.get("description"))
            for each in place.get("classification:classes") or ()
        ]
        pairs += [
            (value, entry.get("summary"))
            for entry in place.get("file:values") or ()
            for value in entry.get("values") or ()
        ]
        if names := _named(pairs):
            return names
    return {}


def _named(pairs: Iterable[tuple[Any, Any]]) -> ClassNames:
    """The names by code, from the pairs that are a whole number and a name that says something."""
    names = {}
    for code, name in pairs:
        text = " ".join(name.split()) if isinstance(name, str) else ""
        with suppress(TypeError, ValueError):
            if float(code).is_integer() and not (_NO_NAME.fullmatch(text) or _COLOUR.match(text)):
                names[int(float(code))] = text
    return names


def _from_band(file: Any, band: int) -> ClassNames:
    """The names in a band's attribute table or categories, which rasterio shows only in a VRT."""
    try:
        with MemoryFile(ext=".vrt") as memory:
            rasterio.shutil.copy(file, memory.name, driver="VRT")
            root = ElementTree.fromstring(memory.read().decode(errors="replace"))
    except (RasterioError, ElementTree.ParseError):
        return {}
    listed = root.findall("VRTRasterBand")[band - 1]
    categories = enumerate(each.text for each in listed.findall("CategoryNames/Category"))
    table = listed.find("GDALRasterAttributeTable")
    return ({} if table is None else _from_attribute_table(table)) or _named(categories)


def _from_attribute_table(table: ElementTree.Element) -> ClassNames:
    fields = table.findall("FieldDefn")
    rows = [[cell.text for cell in row] for row in table.findall("Row")]
    columns: dict[str, Sequence[Any]] = {}
    for field, cells in zip(fields, zip(*rows, strict=False), strict=False):
        usage = field.findtext("Usage")
        role = "value" if usage in _VALUE_USAGES else "name" if usage == _NAME_USAGE else ""
        heading = field.findtext("Name", "").casefold()
        columns[role if role and role not in columns else heading] = cells
    # With no column of values, as in ERDAS's files, a row's place is its value.
    first, step = float(table.get("Row0Min", 0)), float(table.get("BinSize", 1))
    columns.setdefault("value", [first + step * at for at in range(len(rows))])
    return _from_columns(columns)


def _from_columns(columns: Mapping[str, Sequence[Any]]) -> ClassNames:
    likely = [key for pattern in _NAME_HEADINGS for key in columns if re.search(pattern, key)]
    for key in (*likely, *columns):
        if names := _named(zip(columns.get("value", ()), columns[key], strict=False)):
            return names
    return {}


def _from_dbf(path: str) -> ClassNames:
    """The names in Esri's value attribute table."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = pyogrio.read_dataframe(path, read_geometry=False, max_features=_MOST_ROWS)
    except (DataSourceError, DataLayerError, UnicodeDecodeError):  # most rasters have none
        return {}
    return _from_columns({key.casefold(): table[key].tolist() for key in table})


def _from_style(path: str) -> ClassNames:
    """The names in a QGIS style of unique values."""
    try:
        root = ElementTree.fromstring(read_bytes(path, "style", _MOST_MB))
    except (InputError, UnreadableError, ElementTree.ParseError):  # most rasters have none
        return {}
    return _named((entry.get("value"), entry.get("label")) for entry in root.iter("paletteEntry"))
