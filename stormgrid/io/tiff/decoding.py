"""Decode a TIFF's blocks into a window, in the type that the file stores."""

from collections.abc import Sequence

import imagecodecs
import numpy as np

from stormgrid.grid.wanted import Blocks
from stormgrid.io.remote.block_cache import Packed
from stormgrid.io.tiff.header import (
    DEFLATE,
    FLOATING_POINT,
    HORIZONTAL,
    NO_PREDICTOR,
    OLD_DEFLATE,
    UNCOMPRESSED,
    ZSTD,
    DamagedTiffError,
    Image,
)
from stormgrid.jit import kernel

MOST_BLOCK_BYTES = 32_000_000  # GDAL can read a larger strip line by line
_BATCH_BYTES = 256_000  # decoded at a time, so that they are still in the cache when placed
# imagecodecs loads each codec when it is first named.
_DECODERS = {DEFLATE: "deflate_decode", OLD_DEFLATE: "deflate_decode", ZSTD: "zstd_decode"}


def can_decode(image: Image) -> bool:
    """Whether this module knows the image's layout. GDAL decodes any other."""
    if image.dtype is None or image.block_bytes > MOST_BLOCK_BYTES:
        return False
    # Versions of libtiff disagree on what the floating-point predictor means in a big-endian file.
    is_usual_float = image.dtype.kind == "f" and image.dtype.str[0] == "<"
    predictors = (NO_PREDICTOR, HORIZONTAL, *([FLOATING_POINT] if is_usual_float else []))
    return image.compression in (UNCOMPRESSED, *_DECODERS) and image.predictor in predictors


def decode_blocks(
    image: Image,
    blocks: Blocks,
    packed: Sequence[Packed],
    samples: Sequence[int],
    out: np.ndarray,
    nodata: float,
) -> None:
    """Fill (sample, y, x) over the span of the blocks' patch, leaving alone what they do not cover.

    `samples` picks among the bands that each block holds. A block that the file leaves out reads
    as `nodata`.
    """
    assert image.dtype is not None
    (height, width), patch = image.block_shape, blocks.patch
    origin = np.array([span.start for span in patch.span])
    corners = np.column_stack([blocks.rows * height, blocks.columns * width]) - origin
    limits = np.array([span.stop for span in patch.inside]) - origin
    n_at_once = min(max(_BATCH_BYTES // image.block_bytes, 1), len(packed))
    raw = np.empty((n_at_once, height, width, image.bands_per_block), out.dtype)
    as_bits, picked = f"u{out.itemsize}", np.array(samples)
    is_differenced = image.predictor == HORIZONTAL
    for first in range(0, len(packed), n_at_once):
        batch = slice(first, first + n_at_once)
        for block, data, row in zip(raw, packed[batch], blocks.rows[batch].tolist(), strict=False):
            if len(data):
                _decode(image, data, min(height, image.shape[0] - row * height), block)
            else:
                block[...] = nodata
                block[:, 1 if is_differenced else width :] = 0
        _place(raw.view(as_bits), corners[batch], limits, picked, is_differenced, out.view(as_bits))


def _decode(image: Image, data: Packed, n_rows: int, block: np.ndarray) -> None:
    """Decode a block into this machine's byte order. The last ones may hold only `n_rows`."""
    room = block.reshape(-1).view(np.uint8)
    if image.compression == UNCOMPRESSED:
        n_bytes = min(len(data), len(room))
        room[:n_bytes] = np.frombuffer(data, np.uint8, n_bytes)
    else:
        try:
            n_bytes = len(getattr(imagecodecs, _DECODERS[image.compression])(data, out=room))
        except (RuntimeError, ValueError):
            raise DamagedTiffError("one of its blocks cannot be decoded") from None
    if n_bytes not in (block.nbytes, block[:n_rows].nbytes):
        raise DamagedTiffError(
            f"one of its blocks holds {n_bytes:,} bytes, where its header says {block.nbytes:,}"
        )
    if image.predictor == FLOATING_POINT:
        block[:n_rows] = imagecodecs.floatpred_decode(block[:n_rows], axis=-2)
    elif image.dtype is not None and not image.dtype.isnative:
        block.byteswap(inplace=True)


@kernel
def _place(
    blocks: np.ndarray,
    corners: np.ndarray,
    limits: np.ndarray,
    samples: np.ndarray,
    is_differenced: bool,
    out: np.ndarray,
) -> None:
    """Copy (block, y, x, sample) to its corner in (sample, y, x), short of the row and column in
    `limits`. Differenced rows are summed on the way, which undoes the horizontal predictor."""
    _, height, width, stride = blocks.shape
    for at in range(len(corners)):
        top, left = corners[at, 0], corners[at, 1]
        first, stop = max(-left, 0), min(limits[1] - left, width)
        for row in range(max(-top, 0), min(limits[0] - top, height)):
            line = blocks[at, row].reshape(-1)
            for plane in range(len(samples)):
                given = line[samples[plane] :: stride]
                kept, target = given[first:stop], out[plane, top + row, left + first : left + stop]
                if is_differenced:
                    total = np.uint64(0)  # it wraps round as it is stored, as the differences did
                    for column in range(first):
                        total += given[column]
                    for column in range(len(target)):
                        total += kept[column]
                        target[column] = total
                else:
                    for column in range(len(target)):
                        target[column] = kept[column]
