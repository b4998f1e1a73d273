"""Items from a stac-geoparquet file. Only the row groups that may match are read."""

import io
from collections.abc import Iterator
from datetime import datetime
from functools import reduce
from operator import and_, or_
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.dataset as ds
import shapely

from stormgrid.catalog.criteria import Criteria, as_utc
from stormgrid.catalog.static import MOST_ITEMS, too_many
from stormgrid.errors import InputError, listing
from stormgrid.io.remote.files import RemoteFile
from stormgrid.io.storage.signing import Access
from stormgrid.io.storage.urls import is_url, redact

# Every other column is one of the item's properties.
_FIELDS = ("type", "stac_version", "stac_extensions", "id", "links", "assets", "collection")
_NEEDED = ("id", "geometry", "assets")
_BATCH_ROWS = 500


def read_geoparquet(href: str, criteria: Criteria, access: Access) -> Iterator[dict[str, Any]]:
    """The items that may meet the area and the dates, as plain STAC."""
    try:
        with _RemoteBytes(href, access) if is_url(href) else Path(href).open("rb") as source:
            table = ds.ParquetFileFormat().make_fragment(source)
            _check_columns(table.physical_schema.names, href)
            n_rows = 0
            for batch in _batches(table, _may_match(table.physical_schema, criteria)):
                if (n_rows := n_rows + len(batch)) > MOST_ITEMS:
                    raise too_many(href)
                yield from map(_as_item, batch.to_pylist())
            if not n_rows and table.count_rows():
                raise _nothing_left(href, criteria, table.count_rows())
    except (pa.ArrowException, OSError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{redact(href)} cannot be read as stac-geoparquet ({redact(str(error))[:200]}). "
            "Give one whole Parquet file of STAC items."
        ) from None


def _batches(table: Any, condition: Any) -> Iterator[Any]:
    """Read a row group at a time, so the world's catalog needs no more memory than a town's."""
    for group in table.split_by_row_group(condition):
        yield from group.to_table(filter=condition, use_threads=False).to_batches(_BATCH_ROWS)


def _check_columns(names: list[str], href: str) -> None:
    if absent := [name for name in _NEEDED if name not in names]:
        raise InputError(
            f"{redact(href)} has no column {listing(absent)}, so it is not stac-geoparquet. It has "
            f"{listing(names)}. Give a Parquet file of STAC items."
        )


def _nothing_left(href: str, criteria: Criteria, n_items: int) -> InputError:
    asked = " and ".join(filter(None, (criteria.the_area, criteria.the_dates)))
    return InputError(
        f"No scene in {redact(href)} is left: none of its {n_items:,} items meets {asked}. "
        "Check the bbox or the watersheds, or widen `dates`."
    )


def _may_match(schema: Any, criteria: Criteria) -> Any:
    """A condition on the columns that the file has. Every item is checked again once it is read."""
    kinds, conditions = dict(zip(schema.names, schema.types, strict=True)), [ds.scalar(True)]
    if criteria.bbox and pa.types.is_struct(kinds.get("bbox", pa.null())):
        west, south, east, north = criteria.bbox
        left, bottom, right, top = (ds.field("bbox", n) for n in ("xmin", "ymin", "xmax", "ymax"))
        # A box that crosses the antimeridian has its left edge east of its right one.
        is_across = (left > right) | (left < -180) | (right > 180)
        meets = (bottom <= north) & (top >= south) & ((left <= east) & (right >= west) | is_across)
        conditions.append(meets | left.is_null())
    times = [name for name in ("datetime", "start_datetime", "end_datetime") if name in kinds]
    if criteria.periods and times and all(pa.types.is_timestamp(kinds[name]) for name in times):
        start, end = min(p.start for p in criteria.periods), max(p.end for p in criteria.periods)
        conditions.append(reduce(or_, (ds.field(n) >= pa.scalar(start, kinds[n]) for n in times)))
        conditions.append(reduce(or_, (ds.field(n) <= pa.scalar(end, kinds[n]) for n in times)))
    return reduce(and_, conditions)


def _as_item(row: dict[str, Any]) -> dict[str, Any]:
    shape = shapely.from_wkb(row.pop("geometry"))
    box, fields = row.pop("bbox", None), _plain(row)
    item = {"type": "Feature"} | {name: fields.pop(name) for name in _FIELDS if name in fields}
    if shape is not None:
        is_named = isinstance(box, dict) and box["xmin"] is not None
        edges = [box[n] for n in ("xmin", "ymin", "xmax", "ymax")] if is_named else shape.bounds
        item |= {"geometry": shapely.geometry.mapping(shape), "bbox": list(edges)}
    return {"geometry": None} | item | {"properties": {"datetime": None} | fields}


def _plain(value: Any) -> Any:
    """A value as JSON has it, without the nulls of columns that only other items have."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items() if each is not None}
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, bytes):
        return value.hex()
    return as_utc(value).isoformat() if isinstance(value, datetime) else value


class _RemoteBytes(io.RawIOBase):
    """A remote file that pyarrow can seek in."""

    def __init__(self, href: str, access: Access) -> None:
        self._file, self._at = RemoteFile(href, access, may_be_mistyped=True), 0
        self._first = self._file.read(0, 4)  # which is all of it, from a server without ranges
        self._size = self._first.file_size or len(self._first.data)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        start, stop = self._at, self._size if size < 0 else min(self._at + size, self._size)
        is_held = stop <= max(len(self._first.data), start)
        reply = self._first if is_held else self._file.read(start, stop)
        if reply.version != self._first.version:
            raise OSError("it changed on its server while it was read")
        self._at = stop
        return reply.data[start - reply.start : stop - reply.start]
