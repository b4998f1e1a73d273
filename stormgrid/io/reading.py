"""Read the wanted pixels of a file in two steps, so that fetching can run ahead of decoding.

A TIFF of a usual layout is decoded directly. GDAL decodes every other file.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import rasterio.windows

from stormgrid.grid.encoding import Encoding
from stormgrid.grid.resample import Pixels
from stormgrid.grid.wanted import Blocks, Wanted
from stormgrid.grid.windows import crop, shape_of
from stormgrid.io.opening import Opening, using
from stormgrid.io.raster_files import BandFile, band_file
from stormgrid.io.remote.block_cache import Packed
from stormgrid.io.tiff.decoding import decode_blocks
from stormgrid.io.tiff.files import LocalTiff, RemoteTiff, naming_damage
from stormgrid.io.tiff.header import Image

if TYPE_CHECKING:
    from stormgrid.io.rasters import Raster

_Planes = dict[int, list[tuple[int, Packed]]]  # for each plane, each block's start and bytes
_MASK_PLANE = -1
DECODERS = DIRECT, GDAL = ("direct", "gdal")


@dataclass(frozen=True)
class FetchedBands:
    """Bands of one file, with whatever they need from the network already in memory."""

    rasters: Sequence["Raster"]
    files: Sequence[BandFile]
    wanted: Wanted
    patches: list[Blocks]
    fetched: _Planes | None  # of the one patch; None if blocks are read as they are decoded

    def decode(self) -> list[Pixels]:
        """Each band over the view. Only at wanted pixels do the values and validity count."""
        first = self.rasters[0]
        is_direct = all(file.is_direct for file in self.files)
        decode = self._decode_directly if is_direct else self._decode_with_gdal
        with naming_damage(first.name):
            parts = [(blocks.patch.window, decode(blocks)) for blocks in self.patches]
        view = self.wanted.view
        if parts:
            view.decoders[first.name] = DIRECT if is_direct else GDAL
        return [
            view.joined(((window, bands[at]) for window, bands in parts), raster.encoding.dtype)
            for at, raster in enumerate(self.rasters)
        ]

    def _planes(self, blocks: Blocks) -> _Planes:
        return self.fetched or _read_planes(self.rasters, self.files[0], blocks)

    def _decode_directly(self, blocks: Blocks) -> list[Pixels]:
        file, patch = self.files[0], blocks.patch
        assert file.tiff is not None
        image, decoded = file.tiff.header.image, dict[int, np.ndarray]()
        for plane, pieces in self._planes(blocks).items():
            bands = sorted({r.band for r in self.rasters if image.plane_of(r.band) == plane})
            samples = [(band - 1) % image.bands_per_block for band in bands]
            blank = np.empty if patch.inside == patch.span else np.zeros
            out = blank((len(bands), *shape_of(patch.span)), file.dtype)
            packed = [data for _, data in pieces]
            decode_blocks(image, blocks, packed, samples, out, file.nodata or 0)
            decoded |= dict(zip(bands, out, strict=True))
        return [
            _on_window(raster, own, blocks, decoded[raster.band])
            for raster, own in zip(self.rasters, self.files, strict=True)
        ]

    def _decode_with_gdal(self, blocks: Blocks) -> list[Pixels]:
        first, is_fetched = self.rasters[0], isinstance(self.files[0].tiff, RemoteTiff)
        planes = self._planes(blocks).values() if is_fetched else ()
        pieces = [piece for plane in planes for piece in plane if len(piece[1])]
        opening = Opening(first.href, first.access, first.scope, pieces, may_be_mistyped=False)
        return using(opening, partial(self._read_dataset, blocks))

    def _read_dataset(self, blocks: Blocks, dataset: Any) -> list[Pixels]:
        span, read = blocks.patch.span, []
        for raster, file in zip(self.rasters, self.files, strict=True):
            values = np.zeros(shape_of(span), file.dtype)
            unmasked = np.zeros(shape_of(span), bool) if file.has_mask else None
            for window in blocks.windows():
                part = rasterio.windows.Window.from_slices(*window)
                crop(values, span, window)[...] = dataset.read(raster.band, window=part)
                if unmasked is not None:
                    crop(unmasked, span, window)[...] = dataset.read_masks(raster.band, window=part)
            read.append(_on_window(raster, file, blocks, values, unmasked))
        return read


def fetch_bands(rasters: Sequence["Raster"], wanted: Wanted) -> FetchedBands:
    """Fetch those blocks of one file that hold a wanted pixel of these bands."""
    files = [band_file(raster) for raster in rasters]
    patches, fetched = wanted.blocks(files[0].grid, files[0].block_shape), None
    # A source that is so fine as to need several patches is not held in memory all at once.
    if isinstance(files[0].tiff, RemoteTiff) and len(patches) == 1:
        with naming_damage(rasters[0].name):
            fetched = _read_planes(rasters, files[0], patches[0])
    return FetchedBands(rasters, files, wanted, patches, fetched)


def _read_planes(rasters: Sequence["Raster"], file: BandFile, blocks: Blocks) -> _Planes:
    tiff = file.tiff
    assert tiff is not None
    image, mask = tiff.header.image, tiff.header.mask
    bands = {raster.band for raster in rasters}
    if file.has_mask and mask is None:  # GDAL derives it from other bands, such as alpha
        bands = set(range(1, image.n_bands + 1))
    spans = {
        plane: image.spans(plane, blocks.rows, blocks.columns)
        for plane in {image.plane_of(band) for band in bands}
    }
    if mask is not None and not file.is_direct:
        spans[_MASK_PLANE] = _spans_under(mask, blocks)
    every = np.concatenate(list(spans.values()))
    if isinstance(tiff, LocalTiff):
        data = iter(tiff.read_blocks(every))
    else:
        # A block that holds other bands too may be asked for again.
        shares = blocks.shares * min(len(bands) / image.bands_per_block, 1)
        each = [shares if p != _MASK_PLANE else np.zeros(len(own)) for p, own in spans.items()]
        data = iter(tiff.read_blocks(every, np.concatenate(each)))
    return {
        plane: [(start, next(data)) for start in own[:, 0].tolist()] for plane, own in spans.items()
    }


def _spans_under(mask: Image, blocks: Blocks) -> np.ndarray:
    """Where a mask keeps the ground of these blocks. Its own blocks may be of another shape."""
    is_needed = np.zeros(mask.starts.shape[1:], bool)
    for window in blocks.windows():
        rows, columns = (
            slice(span.start // size, -(-span.stop // size))
            for span, size in zip(window, mask.block_shape, strict=True)
        )
        is_needed[rows, columns] = True
    return mask.spans(0, *np.nonzero(is_needed))


def _on_window(
    raster: "Raster",
    file: BandFile,
    blocks: Blocks,
    on_span: np.ndarray,
    unmasked: np.ndarray | None = None,
) -> Pixels:
    """Resample a band that was read over a patch's span, with zeros beyond the file's edges."""
    patch, encoding = blocks.patch, raster.encoding
    values = patch.lookup.gather(on_span).astype(encoding.dtype, copy=False)
    valid = encoding.valid(values)
    tag = file.nodata if raster.heeds_tag else None
    if tag is not None and tag != encoding.nodata:
        valid &= Encoding(encoding.dtype, tag).valid(values)
    if unmasked is not None:
        valid &= patch.gather_valid(unmasked)
    elif patch.lookup.is_reached is not None or (
        patch.inside != patch.span and 0 not in (encoding.nodata, tag)
    ):
        valid &= patch.covered()
    return Pixels(values, valid)
