"""Where a TIFF keeps its header and its blocks, so that they can be fetched. GDAL decodes them."""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stormgrid.grid.cells import Cells

Read = Callable[[int, int], bytes]  # from a start to a stop

MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_SUBFILE_TYPE, _WIDTH, _HEIGHT, _STRIP_OFFSETS, _ROWS_PER_STRIP = 254, 256, 257, 273, 278
_STRIP_BYTES, _TILE_WIDTH, _TILE_HEIGHT, _TILE_OFFSETS, _TILE_BYTES = 279, 322, 323, 324, 325
_FULL_SIZE_MASK = 4
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4, 0, 0, 8, 8, 8), start=1))
_MOST_IMAGES, _MOST_TAGS, _MOST_TAG_BYTES = 64, 4_096, 200_000_000


class _Tag(NamedTuple):
    start: int
    stop: int
    value_bytes: int


@dataclass(frozen=True)
class Image:
    block_shape: tuple[int, int]
    spans: np.ndarray  # (plane, block row, block column, start and stop); one plane may hold all

    def spans_under(self, cells: Cells, band: int) -> np.ndarray:
        rows, columns = cells.blocks(self.block_shape)
        plane = self.spans[band - 1 if 1 < band <= len(self.spans) else 0]
        inside = (rows < plane.shape[0]) & (columns < plane.shape[1])
        return np.asarray(plane[rows[inside], columns[inside]])


@dataclass(frozen=True)
class Layout:
    header: np.ndarray  # (span, start and stop)
    images: tuple[Image, ...]  # at full size: the pixels, and any mask

    @property
    def largest_block_bytes(self) -> int:
        return max(int(np.diff(image.spans).max()) for image in self.images)

    def spans_under(self, cells: Cells, band: int) -> np.ndarray:
        return np.concatenate([image.spans_under(cells, band) for image in self.images])


def read_layout(read: Read) -> Layout:
    """Raises ValueError if the header makes no sense."""
    start = read(0, 16)
    order, is_big = "<" if start[:2] == b"II" else ">", b"+" in start[2:4]
    header = [(0, 16)]
    images: list[Image] = []
    try:
        for span, tags in _directories(read, order, is_big):
            header += [span, *((tag.start, tag.stop) for tag in tags.values())]

            def numbers(code: int, tags: dict[int, _Tag] = tags) -> np.ndarray:
                tag = tags[code]
                values = np.frombuffer(read(tag.start, tag.stop), f"{order}u{tag.value_bytes}")
                return values.astype(np.int64)

            is_mask = _SUBFILE_TYPE in tags and numbers(_SUBFILE_TYPE)[0] == _FULL_SIZE_MASK
            if not images or is_mask:
                images.append(_image(numbers, set(tags)))
    except (struct.error, LookupError, TypeError, ZeroDivisionError) as error:
        raise ValueError("its TIFF header is damaged") from error
    if not images:
        raise ValueError("it holds no image")
    return Layout(np.array(header, np.int64), tuple(images))


def _directories(
    read: Read, order: str, is_big: bool
) -> Iterator[tuple[tuple[int, int], dict[int, _Tag]]]:
    """Each image's directory: its own span, and where each of its tags has its values."""
    count, offset = (struct.Struct(order + code) for code in ("QQ" if is_big else "HI"))
    entry = struct.Struct(order + ("HHQQ" if is_big else "HHII"))
    (at,) = offset.unpack(read(offset.size, 2 * offset.size))
    for _ in range(_MOST_IMAGES):
        if not at:
            return
        (n_tags,) = count.unpack(read(at, at + count.size))
        if n_tags > _MOST_TAGS:
            raise ValueError("its TIFF header is damaged")
        first, stop = at + count.size, at + count.size + n_tags * entry.size + offset.size
        data, tags = read(first, stop), {}
        for number, fields in enumerate(entry.iter_unpack(data[: -offset.size]), start=1):
            code, kind, n_values, elsewhere = fields
            if 0 < (size := n_values * _TYPE_BYTES.get(kind, 0)) <= _MOST_TAG_BYTES:
                in_place = first + number * entry.size - offset.size
                start = in_place if size <= offset.size else elsewhere
                tags[code] = _Tag(start, start + size, _TYPE_BYTES[kind])
        yield (at, stop), tags
        (at,) = offset.unpack(data[-offset.size :])


def _image(numbers: Callable[[int], np.ndarray], codes: set[int]) -> Image:
    height, width = int(numbers(_HEIGHT)[0]), int(numbers(_WIDTH)[0])
    if _TILE_OFFSETS in codes:
        shape = int(numbers(_TILE_HEIGHT)[0]), int(numbers(_TILE_WIDTH)[0])
        starts, sizes = numbers(_TILE_OFFSETS), numbers(_TILE_BYTES)
    else:
        rows = int(numbers(_ROWS_PER_STRIP)[0]) if _ROWS_PER_STRIP in codes else height
        shape, starts, sizes = (
            (min(rows, height), width),
            numbers(_STRIP_OFFSETS),
            numbers(_STRIP_BYTES),
        )
    spans = np.stack([starts, starts + sizes], axis=-1)
    return Image(shape, spans.reshape(-1, -(-height // shape[0]), -(-width // shape[1]), 2))
