"""A download of the Water Quality Portal, cut down to the columns that are needed.

A download has up to 180 columns, so that a modest one is over the limits of `read_table`.
"""

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from itertools import islice

import pandas as pd

from stormgrid.errors import InputError, warn
from stormgrid.io.names import normalise_name
from stormgrid.io.storage.files import decode_text, read_bytes
from stormgrid.io.tables.read import (
    NumberedCells,
    Table,
    TableSource,
    read_table,
    table_name,
    trim_cell,
)
from stormgrid.io.tables.xlsx import read_sheets

_MOST_MB = 200
_MOST_WORKBOOK_CELLS = 2_000_000  # filled ones
_MOST_TITLE_ROWS = 20
_TABLE_FILE = re.compile(r"(?i)(?!__MACOSX).*\.(csv|tsv|xlsx)")

# Each field in WQX 2.2, and then in WQX 3.0.
_FIELDS = {
    "organisation": ("OrganizationIdentifier", "Org_Identifier"),
    "station": ("MonitoringLocationIdentifier", "Location_Identifier"),
    "station_name": ("MonitoringLocationName", "Location_Name"),
    "date": ("ActivityStartDate", "Activity_StartDate"),
    "activity": ("ActivityTypeCode", "Activity_TypeCode"),
    "medium": ("ActivityMediaName", "Activity_Media"),
    "submedium": ("ActivityMediaSubdivisionName", "Activity_MediaSubdivision"),
    "event": ("HydrologicEvent", "Activity_HydrologicEvent"),
    "characteristic": ("CharacteristicName", "Result_Characteristic"),
    "fraction": ("ResultSampleFractionText", "Result_SampleFraction"),
    "form": ("MethodSpeciationName", "Result_MethodSpeciation"),
    "value": ("ResultMeasureValue", "Result_Measure"),
    "unit": ("ResultMeasure/MeasureUnitCode", "Result_MeasureUnit"),
    "qualifier": ("MeasureQualifierCode", "Result_MeasureQualifierCode"),
    "status": ("ResultStatusIdentifier", "Result_MeasureStatusIdentifier"),
    "statistic": ("StatisticalBaseCode", "Result_StatisticalBase"),
    "condition": ("ResultDetectionConditionText", "Result_ResultDetectionCondition"),
    "limit_a": ("DetectionQuantitationLimitMeasure/MeasureValue", "DetectionLimit_MeasureA"),
    "limit_a_unit": (
        "DetectionQuantitationLimitMeasure/MeasureUnitCode",
        "DetectionLimit_MeasureUnitA",
    ),
    "limit_a_type": ("DetectionQuantitationLimitTypeName", "DetectionLimit_TypeA"),
    "limit_b": ("DetectionLimit_MeasureB",),
    "limit_b_unit": ("DetectionLimit_MeasureUnitB",),
    "limit_b_type": ("DetectionLimit_TypeB",),
}
_NEEDED = {"station", "date", "characteristic", "value"}


def _key(heading: object) -> str:
    return normalise_name(heading).replace("_", "")  # R writes a dot for the slash


_FIELD_OF = {_key(heading): field for field, names in _FIELDS.items() for heading in names}


def portal_columns(header: Iterable[object]) -> dict[str, int]:
    """The position of each field that a header has."""
    fields = (_FIELD_OF.get(_key(heading)) for heading in header)
    return {field: at for at, field in enumerate(fields) if field}


def is_portal_header(cells: Iterable[object]) -> bool:
    return portal_columns(cells).keys() >= _NEEDED


def read_download(source: TableSource, role: str) -> Table | None:
    """The portal's table, or None if the source is something else."""
    if isinstance(source, pd.DataFrame):
        if not is_portal_header(source.columns):
            return None
        needed = source.iloc[:, sorted(portal_columns(source.columns).values())]
        return read_table(needed, role, is_portal_header, "")
    subject = f"The {role} {table_name(source)}"
    for rows in _readings(read_bytes(source, role, _MOST_MB), subject):
        for _, header in islice(rows, _MOST_TITLE_ROWS):
            if is_portal_header(header):
                return _narrowed(subject, header, rows)
    return None


def _readings(data: bytes, subject: str) -> Iterator[Iterator[NumberedCells]]:
    """The rows of each sheet, or of the text with each separator that it may have."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):  # an old Excel file, which `read_table` explains
        return
    data = _unzipped(data, subject)
    if data.startswith(b"PK\x03\x04"):
        yield from map(iter, read_sheets(data, subject, _MOST_WORKBOOK_CELLS).values())
        return
    text = decode_text(data, subject)
    for separator in ",\t;|":
        yield _rows(text, separator, subject)


def _unzipped(data: bytes, subject: str) -> bytes:
    """The one table in a zip file. Anything else, such as a workbook, comes back as it is."""
    if not data.startswith(b"PK\x03\x04"):
        return data
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if "[Content_Types].xml" in archive.namelist():
            return data
        tables = [each for each in archive.infolist() if _TABLE_FILE.fullmatch(each.filename)]
        if len(tables) != 1 or tables[0].file_size > _MOST_MB * 1e6:
            raise InputError(
                f"{subject} is a zip file, which must hold one CSV, TSV or xlsx file of up to "
                f"{_MOST_MB} MB. Unpack it, or download fewer stations or characteristics."
            )
        return archive.read(tables[0])
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(
            f"{subject} cannot be unpacked ({str(error)[:100]}). Download or save it again."
        ) from None


def _rows(text: str, separator: str, subject: str) -> Iterator[NumberedCells]:
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))  # without a copy of the text
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in filter(any, reader):
            yield reader.line_num, cells
    except csv.Error:
        raise InputError(
            f"{subject}, near line {reader.line_num}, has a cell of over 100,000 characters. "
            "Check for a quote that is never closed."
        ) from None


def _narrowed(subject: str, header: list[str], rows: Iterable[NumberedCells]) -> Table:
    columns = sorted(portal_columns(header).values())
    body = []
    for line, cells in rows:
        if cells[0].startswith("ERROR: INCOMPLETE DATA"):  # the portal's mark of a failed query
            warn(f"{subject} ends early, as its line {line} says. Download it again.")
        elif cells != header:
            padded = cells + [""] * (len(header) - len(cells))
            body.append((line, [trim_cell(padded[at]) for at in columns]))
    if not body:
        raise InputError(f"{subject} has a header but no rows. Widen the portal's query.")
    return Table(subject, [trim_cell(header[at]) for at in columns], body)
