"""A TIFF's header: where its blocks lie, how they are encoded, and where its pixels are.

Every size that a header states is checked against the file before anything is allocated for it.
"""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from affine import Affine

Read = Callable[[int, int], bytes]  # from a start to a stop; fewer bytes at the end of the file

MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
UNCOMPRESSED, DEFLATE, OLD_DEFLATE, ZSTD = 1, 8, 32946, 50000
NO_PREDICTOR, HORIZONTAL, FLOATING_POINT = 1, 2, 3

# The tags of TIFF 6.0, of GeoTIFF 1.1, and GDAL's two.
_SUBFILE_TYPE, _WIDTH, _HEIGHT, _BITS, _COMPRESSION, _PHOTOMETRIC = 254, 256, 257, 258, 259, 262
_FILL_ORDER, _STRIP_OFFSETS, _SAMPLES, _ROWS_PER_STRIP, _STRIP_BYTES = 266, 273, 277, 278, 279
_PLANAR, _PREDICTOR, _TILE_WIDTH, _TILE_HEIGHT, _TILE_OFFSETS = 284, 317, 322, 323, 324
_TILE_BYTES, _EXTRA_SAMPLES, _SAMPLE_FORMAT = 325, 338, 339
_PIXEL_SCALE, _TIE_POINT, _GEO_KEYS = 33550, 33922, 34735
_GDAL_METADATA, _GDAL_NODATA = 42112, 42113

_FULL_SIZE_MASK, _BAND_BY_BAND, _RASTER_TYPE_KEY, _PIXEL_IS_POINT = 4, 2, 1025, 2
_GREY_RGB_OR_PALETTE = (0, 1, 2, 3)  # GDAL converts other colours as it reads them
_SAMPLE_TYPES = {
    **{(1, bits): f"u{bits // 8}" for bits in (8, 16, 32, 64)},
    **{(2, bits): f"i{bits // 8}" for bits in (8, 16, 32, 64)},
    **{(3, bits): f"f{bits // 8}" for bits in (32, 64)},
}
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4, 0, 0, 8, 8, 8), start=1))
_WHOLE_TYPES, _DOUBLE = (1, 3, 4, 6, 8, 9, 13, 16, 17, 18), 12
_MOST_IMAGES, _MOST_TAGS, _MOST_HEADER_BYTES = 64, 4_096, 400_000_000
# No block packs tighter than this: DEFLATE's limit is 1,032 to 1, and zstd's 32,768.
_BEST_PACKING = {UNCOMPRESSED: 1, DEFLATE: 1_100, OLD_DEFLATE: 1_100, ZSTD: 35_000}


class DamagedTiffError(ValueError):
    """A TIFF is damaged. The message completes "Could not read the file: ..."."""


class UnparsedTiffError(DamagedTiffError):
    """The header breaks TIFF's own rules, though perhaps in a way that GDAL forgives."""


@dataclass(frozen=True)
class Image:
    """The pixels at full size, or their mask."""

    shape: tuple[int, int]
    block_shape: tuple[int, int]  # of a tile, or of a strip
    n_bands: int
    starts: np.ndarray  # (plane, block row, block column); one plane may hold every band
    sizes: np.ndarray  # in bytes; 0 for a block that a sparse file leaves out
    block_bytes: int  # once decoded
    dtype: np.dtype | None  # in the file's byte order; None for samples that need converting
    compression: int
    predictor: int

    @property
    def bands_per_block(self) -> int:
        return self.n_bands // len(self.starts)

    def plane_of(self, band: int) -> int:
        return band - 1 if 1 < band <= len(self.starts) else 0

    def spans(self, plane: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The (block, start and stop) of these blocks in the file."""
        starts = self.starts[plane, rows, columns].astype(np.int64)
        return np.column_stack([starts, starts + self.sizes[plane, rows, columns].astype(np.int64)])


@dataclass(frozen=True)
class Header:
    spans: np.ndarray  # (span, start and stop) of all its directories and tags
    image: Image
    mask: Image | None
    nodata: float | None
    transform: Affine | None  # None unless it is given the usual way, by a scale and a tie point
    is_plain: bool  # whether GDAL would find no mask in it, and nothing that these fields miss


class _Tag(NamedTuple):
    start: int
    stop: int
    kind: int


@dataclass(frozen=True)
class _Directory:
    """The tags of one image. Values are read when they are asked for."""

    read: Read
    order: str
    span: tuple[int, int]
    tags: dict[int, _Tag]

    def data(self, code: int) -> bytes:
        if (tag := self.tags.get(code)) is None:
            return b""
        if len(data := self.read(tag.start, tag.stop)) < tag.stop - tag.start:
            raise DamagedTiffError("it ends before its header says")
        return data

    def wholes(self, code: int) -> np.ndarray:
        if (kind := self.tags[code].kind) not in _WHOLE_TYPES:
            raise UnparsedTiffError("its TIFF header is damaged")
        return np.frombuffer(self.data(code), f"{self.order}u{_TYPE_BYTES[kind]}")

    def whole(self, code: int, default: int | None = None) -> int:
        is_stated = code in self.tags
        return int(self.wholes(code)[0]) if is_stated or default is None else default

    def doubles(self, code: int) -> list[float]:
        if code not in self.tags or self.tags[code].kind != _DOUBLE:
            return []
        return list(np.frombuffer(self.data(code), f"{self.order}f8").tolist())


def read_header(read: Read, file_bytes: int | None) -> Header:
    """Parse a header. `DamagedTiffError` if it makes no sense, or none for a file of this size."""
    try:
        directories = list(_directories(read, file_bytes))
        if not directories:
            raise DamagedTiffError("it holds no image")
        first, *others = directories
        masks = [each for each in others if each.whole(_SUBFILE_TYPE, 0) == _FULL_SIZE_MASK]
        image, mask = _image(first), _image(masks[0]) if masks else None
        nodata, is_nodata_plain = _nodata(first, image.dtype)
        has_alpha = _EXTRA_SAMPLES in first.tags and bool(first.wholes(_EXTRA_SAMPLES).any())
        has_mask = bool(masks) or has_alpha or b"NODATA_VALUES" in first.data(_GDAL_METADATA)
        transform = _transform(first)
    except (struct.error, LookupError) as error:
        raise UnparsedTiffError("its TIFF header is damaged") from error
    spans = [(0, 16)]
    for each in directories:
        spans += [each.span, *((tag.start, tag.stop) for tag in each.tags.values())]
    is_plain = is_nodata_plain and not has_mask
    return Header(_merged_spans(np.array(spans)), image, mask, nodata, transform, is_plain)


def _merged_spans(spans: np.ndarray) -> np.ndarray:
    """The (span, start and stop) in order, with those that touch or overlap made one."""
    spans = spans[np.argsort(spans[:, 0], kind="stable")]
    stops = np.maximum.accumulate(spans[:, 1])
    is_first = np.append(True, spans[1:, 0] > stops[:-1])
    return np.column_stack([spans[is_first, 0], stops[np.append(is_first[1:], True)]])


def _directories(read: Read, file_bytes: int | None) -> Iterator[_Directory]:
    start = read(0, 4)
    order, is_big = "<" if start[:2] == b"II" else ">", b"+" in start[2:4]
    count, offset = (struct.Struct(order + code) for code in ("QQ" if is_big else "HI"))
    entry = struct.Struct(order + ("HHQQ" if is_big else "HHII"))
    (at,) = offset.unpack(read(offset.size, 2 * offset.size))
    end, n_bytes, seen = file_bytes or 2**62, 0, {0}
    while at not in seen and len(seen) <= _MOST_IMAGES:
        seen.add(at)
        if at >= end:
            raise UnparsedTiffError("it ends before its header says")
        (n_tags,) = count.unpack(read(at, at + count.size))
        if n_tags > _MOST_TAGS:
            raise UnparsedTiffError("its TIFF header is damaged")
        first, stop = at + count.size, at + count.size + n_tags * entry.size + offset.size
        data, tags = read(first, stop), dict[int, _Tag]()
        for number, fields in enumerate(entry.iter_unpack(data[: -offset.size]), start=1):
            code, kind, n_values, elsewhere = fields
            if size := n_values * _TYPE_BYTES.get(kind, 0):
                in_place = first + number * entry.size - offset.size
                begins = in_place if size <= offset.size else elsewhere
                if begins + size > end or (n_bytes := n_bytes + size) > _MOST_HEADER_BYTES:
                    raise UnparsedTiffError("its header lists more than the file can hold")
                tags.setdefault(code, _Tag(begins, begins + size, kind))
        yield _Directory(read, order, (at, stop), tags)
        (at,) = offset.unpack(data[-offset.size :])


def _image(tags: _Directory) -> Image:
    height, width, n_bands = tags.whole(_HEIGHT), tags.whole(_WIDTH), tags.whole(_SAMPLES, 1)
    if _TILE_WIDTH in tags.tags:
        block_shape = tags.whole(_TILE_HEIGHT), tags.whole(_TILE_WIDTH)
    else:
        block_shape = min(tags.whole(_ROWS_PER_STRIP, height), height), width
    starts = tags.wholes(_TILE_OFFSETS if _TILE_OFFSETS in tags.tags else _STRIP_OFFSETS)
    sizes = tags.wholes(_TILE_BYTES if _TILE_BYTES in tags.tags else _STRIP_BYTES)
    if not min(height, width, n_bands, *block_shape):
        raise DamagedTiffError("its header gives it no pixels")
    n_planes = n_bands if tags.whole(_PLANAR, 1) == _BAND_BY_BAND else 1
    layout = n_planes, -(-height // block_shape[0]), -(-width // block_shape[1])
    if not len(starts) == len(sizes) == layout[0] * layout[1] * layout[2]:
        raise DamagedTiffError(
            f"its header lists {len(starts):,} blocks, which do not make {width:,} by "
            f"{height:,} pixels"
        )
    if max(starts.max(), sizes.max()) >= 2**61:
        raise DamagedTiffError("its header lists more than the file can hold")
    compression, bits = tags.whole(_COMPRESSION, UNCOMPRESSED), tags.whole(_BITS, 1)
    block_bytes = block_shape[0] * -(-block_shape[1] * (n_bands // n_planes) * bits // 8)
    largest = int(sizes.max())
    if compression in _BEST_PACKING and 0 < largest * _BEST_PACKING[compression] < block_bytes:
        raise DamagedTiffError(
            f"its header promises blocks of {block_bytes:,} bytes, which {largest:,} cannot hold"
        )
    return Image(
        shape=(height, width),
        block_shape=block_shape,
        n_bands=n_bands,
        starts=starts.reshape(layout),
        sizes=sizes.reshape(layout),
        block_bytes=block_bytes,
        dtype=_dtype(tags, bits),
        compression=compression,
        # Only a codec applies a predictor, whatever the tag says.
        predictor=NO_PREDICTOR if compression == UNCOMPRESSED else tags.whole(_PREDICTOR, 1),
    )


def _dtype(tags: _Directory, bits: int) -> np.dtype | None:
    kind = _SAMPLE_TYPES.get((tags.whole(_SAMPLE_FORMAT, 1), bits))
    is_as_stored = (
        tags.whole(_PHOTOMETRIC, 1) in _GREY_RGB_OR_PALETTE and tags.whole(_FILL_ORDER, 1) == 1
    )
    if not kind or not is_as_stored or (tags.wholes(_BITS) != bits).any():
        return None
    return np.dtype(tags.order + kind)


def _nodata(tags: _Directory, dtype: np.dtype | None) -> tuple[float | None, bool]:
    """The nodata value, and whether it is absent or one that the pixels' type can hold."""
    if not (text := tags.data(_GDAL_NODATA).strip(b"\0 ")):
        return None, True
    try:
        nodata = float(text)
    except ValueError:
        return None, False
    if dtype is None:
        return nodata, False
    if dtype.kind == "f":
        return nodata, not np.isfinite(nodata) or abs(nodata) <= float(np.finfo(dtype).max)
    limits = np.iinfo(dtype)
    is_exact = nodata.is_integer() and abs(nodata) < 2**53
    return nodata, is_exact and limits.min <= nodata <= limits.max


def _transform(tags: _Directory) -> Affine | None:
    scale, tie = tags.doubles(_PIXEL_SCALE), tags.doubles(_TIE_POINT)
    if len(scale) < 2 or len(tie) != 6 or not min(scale[:2]) > 0:
        return None
    width, height = scale[0], -scale[1]
    left, top = tie[3] - tie[0] * width, tie[4] - tie[1] * height
    keys = tags.wholes(_GEO_KEYS).tolist() if _GEO_KEYS in tags.tags else []
    if (_RASTER_TYPE_KEY, _PIXEL_IS_POINT) in zip(keys[4::4], keys[7::4], strict=False):
        left, top = left - width / 2, top - height / 2  # Landsat ties the centre of a pixel
    return Affine(width, 0, left, 0, height, top)
