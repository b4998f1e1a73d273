"""Show GDAL a file of which only some parts were fetched, without writing it to the disk."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rasterio.io import MemoryFile

from stormgrid.io.tiff.decoding import Packed


@contextmanager
def sparse_file(pieces: Sequence[tuple[int, Packed]], file_bytes: int | None) -> Iterator[str]:
    """A path for GDAL, at which each piece lies at its start and all else is zeros."""
    with MemoryFile(b"".join(data for _, data in pieces)) as joined:
        regions, offset = [], 0
        for start, data in pieces:
            regions.append(
                f"<SubfileRegion><Filename>{joined.name}</Filename>"
                f"<DestinationOffset>{start}</DestinationOffset>"
                f"<SourceOffset>{offset}</SourceOffset>"
                f"<RegionLength>{len(data)}</RegionLength></SubfileRegion>"
            )
            offset += len(data)
        length = file_bytes or max(start + len(data) for start, data in pieces)
        listed = f"<VSISparseFile><Length>{length}</Length>{''.join(regions)}</VSISparseFile>"
        with MemoryFile(listed.encode()) as listing:
            yield f"/vsisparse/{listing.name}"
