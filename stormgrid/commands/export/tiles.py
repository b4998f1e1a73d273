"""How a map is cut into files, and the task that writes one of them on a worker."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import xarray as xr

from stormgrid.commands.export.planes import Plane, StorePlace
from stormgrid.engine.claimed_files import ClaimedFile, Written
from stormgrid.engine.lock import FencingToken
from stormgrid.grid.windows import (
    DEFAULT_CHUNK,
    Window,
    chunk_windows,
    overlap,
    relative_to,
    subgrid,
)
from stormgrid.io.geotiff import write_cog
from stormgrid.io.storage.paths import LocalPath
from stormgrid.io.zarr.checksums import WORK
from stormgrid.io.zarr.open import open_store

# The names that any export gives to the files of one map.
FILE_OF_MAP = r"(?P<stem>[^/]+?)(\.tif|\.tif\.aux\.xml|\.vrt|/r\d+c\d+\.tif)"


class Tile(NamedTuple):
    """One GeoTIFF of an export."""

    plane: Plane
    window: Window
    label: str  # its row and column among the tiles; empty if it is the whole map

    @property
    def file(self) -> str:
        return f"{self.plane.stem}/{self.label}.tif" if self.label else f"{self.plane.stem}.tif"

    @property
    def group(self) -> tuple[StorePlace, str]:
        """A key that is equal for tiles that show the same ground from the same store."""
        return self.plane.place, self.label


def tiles_of(plane: Plane, side: int) -> list[Tile]:
    windows = list(chunk_windows(plane.grid, side, side))
    if len(windows) == 1:
        return [Tile(plane, windows[0], "")]
    return [Tile(plane, w, f"r{w[0].start // side:03}c{w[1].start // side:03}") for w in windows]


class TileJob(NamedTuple):
    stem: str
    window: Window
    file: ClaimedFile
    may_skip: bool  # if it holds no data


@dataclass(frozen=True)
class WriteTile:
    """Copies a tile from its store to a COG, chunk by chunk. A skipped tile returns None."""

    planes: Mapping[str, Plane]  # by stem
    fence: FencingToken
    stores: dict[StorePlace, xr.Dataset]  # any that was given; a worker opens each other one once

    def __call__(self, job: TileJob) -> Written | None:
        plane = self.planes[job.stem]
        pieces = self._pieces_with_data(plane, job.window)
        if not (first := list(islice(pieces, 1))) and job.may_skip:
            return None
        beside = job.file.folder / WORK  # on the same disk, since the system's may be small
        with TemporaryDirectory(dir=beside.path if isinstance(beside, LocalPath) else None) as own:
            draft = Path(own) / "tile.tif"
            write_cog(draft, subgrid(plane.grid, job.window), plane.band, chain(first, pieces))
            self.fence.check()
            return job.file.replace(draft)

    def _pieces_with_data(self, plane: Plane, tile: Window) -> Iterator[tuple[Window, np.ndarray]]:
        if plane.place is not None and plane.place not in self.stores:
            self.stores[plane.place] = open_store(plane.place)
        variable = self.stores[plane.place][plane.variable].variable
        # Whole chunks of the store, so that none is decoded twice for a tile.
        chunk = variable.encoding.get("chunks", (1, 1))[-2:]
        height, width = (n * math.ceil(DEFAULT_CHUNK / n) for n in chunk)
        rows, columns = tile
        for top in range(rows.start // height * height, rows.stop, height):
            for left in range(columns.start // width * width, columns.stop, width):
                part = overlap((slice(top, top + height), slice(left, left + width)), tile)
                assert part is not None
                values = variable[(*plane.index, *part)].compute(scheduler="sync").to_numpy()
                if not _is_all_nodata(values, plane.band.encoding.fill):
                    yield relative_to(part, tile), values


def _is_all_nodata(values: np.ndarray, fill: float) -> bool:
    return bool((np.isnan(values) if np.isnan(fill) else values == fill).all())


@dataclass(frozen=True)
class WriteSmallFile:
    """Writes bytes that the client made to a file, or removes the file if they are None."""

    fence: FencingToken

    def __call__(self, job: tuple[ClaimedFile, bytes | None]) -> Written:
        file, data = job
        self.fence.check()
        return file.replace(data)
