"""Show GDAL a file of which only some parts were fetched, without writing it to the disk."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rasterio.io import MemoryFile

from stormgrid.io.tiff.decoding import Packed


@contextmanager
def sparse_file(pieces: Sequence[tuple[int, Packed]], file_bytes: int | None) -> Iterator[str]:
    """A path for GDAL, at which each piece lies at its start and all else is zeros."""
    length = file_bytes or max(start + len(data) for start, data in pieces)
    in_order = sorted(pieces, key=lambda piece: piece[0])
    with MemoryFile(b"".join(data for _, data in in_order)) as joined:
        regions, offset, reached = [], 0, 0
        for start, data in [*in_order, (length, b"")]:
            # Gaps are listed too: GDAL gives only zeros for a read that begins in an unlisted one.
            if start > reached:
                regions.append(_region("ConstantRegion", reached, start, "<Value>0</Value>"))
            first, stop = max(start, reached), start + len(data)
            if stop > first:
                source = (
                    f"<Filename>{joined.name}</Filename>"
                    f"<SourceOffset>{offset + first - start}</SourceOffset>"
                )
                regions.append(_region("SubfileRegion", first, stop, source))
            offset, reached = offset + len(data), max(stop, reached)
        listed = f"<VSISparseFile><Length>{length}</Length>{''.join(regions)}</VSISparseFile>"
        with MemoryFile(listed.encode()) as listing:
            yield f"/vsisparse/{listing.name}"


def _region(kind: str, start: int, stop: int, content: str) -> str:
    return (
        f"<{kind}><DestinationOffset>{start}</DestinationOffset>"
        f"<RegionLength>{stop - start}</RegionLength>{content}</{kind}>"
    )
