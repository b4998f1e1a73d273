"""How a large layer's outlines reach the workers: through files, and not in the jobs.

The outlines are copied as they are into pages, with neighbours on one page. A job names the pages
that it needs, and its worker projects just the outlines that may reach its chunk.
"""

import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from uuid import uuid4

import numpy as np
import shapely
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.errors import StormgridError
from stormgrid.grid.packed_outlines import from_wkb, runs_of
from stormgrid.grid.windows import Window, box_of
from stormgrid.io.storage.paths import DRAFT_SUFFIX, StoragePath
from stormgrid.zonal.zones import ChunkZones, Zones, placed

PAGE_BYTES = 1_000_000
_BAND_PIXELS = 1_024  # pages run along bands of about a chunk's height
_OWN_FILE = re.compile(rf"[0-9a-f]{{32}}\.\d+\.wkb({DRAFT_SUFFIX})?")


@dataclass(frozen=True)
class StagedZones:
    """The zones that may reach one window. A cache key counts their digests, not their pages."""

    window: Window
    indices: np.ndarray
    digests: np.ndarray
    crs: CRS
    pages: dict[int, StoragePath] = field(compare=False)
    addresses: np.ndarray = field(compare=False)  # of each outline: its page, start and size

    def read(self, grid: GeoBox) -> ChunkZones:
        packed = [b""] * len(self.indices)
        for number, place in self.pages.items():
            page = place.read() or b""
            for at in np.flatnonzero(self.addresses[:, 0] == number):
                _, start, size = self.addresses[at]
                packed[at] = page[start : start + size]
                if len(packed[at]) < size:
                    raise StormgridError(
                        f"A worker could not read the outlines in {place}. Every worker must see "
                        "the output folder, and nothing else may change it during a run."
                    )
        shapes = placed(from_wkb(packed), self.crs, grid)
        reach = shapely.intersects(box_of(self.window), shapes)
        return ChunkZones.of(self.window, self.indices[reach], shapes[reach])


JobZones = ChunkZones | StagedZones


def on_worker(zones: JobZones, grid: GeoBox) -> ChunkZones:
    """The shapes of a job's zones, whether they came in the job or were staged."""
    return zones.read(grid) if isinstance(zones, StagedZones) else zones


@dataclass(frozen=True)
class Staging:
    """The supply of zones to jobs. A small layer's travel in the jobs, and need no file."""

    zones: Zones
    folder: StoragePath
    _run: str = field(default_factory=lambda: uuid4().hex)  # no run reads another's pages

    @cached_property
    def _contents(self) -> list[np.ndarray]:
        """The outlines on each page."""
        left, top = self.zones.boxes[:, :2].T
        order = np.lexsort((left, np.floor(top / _BAND_PIXELS)))
        return [order[run] for run in runs_of(self.zones.outlines.sizes[order], PAGE_BYTES)]

    @cached_property
    def _addresses(self) -> np.ndarray:
        addresses = np.empty((len(self.zones.names), 3), np.int64)
        for number, own in enumerate(self._contents):
            sizes = self.zones.outlines.sizes[own]
            addresses[own] = np.c_[np.full(len(own), number), np.cumsum(sizes) - sizes, sizes]
        return addresses

    def under(self, window: Window) -> JobZones:
        if self.zones.held is not None:
            return self.zones.under(window)
        outlines, indices = self.zones.outlines, self.zones.near(window)
        addresses = self._addresses[indices]
        numbers = np.unique(addresses[:, 0]).tolist()
        pages = {number: self.folder / f"{self._run}.{number}.wkb" for number in numbers}
        digests = outlines.digests[indices]
        return StagedZones(window, indices, digests, outlines.crs, pages, addresses)

    def n_requests(self, windows: Iterable[Window]) -> int:
        """The requests to write and delete every page, and for each chunk to read its own."""
        if self.zones.held is not None:
            return 0
        read = (np.unique(self._addresses[self.zones.near(window), 0]) for window in windows)
        return 2 * len(self._contents) + sum(map(len, read))

    @contextmanager
    def serving(self, jobs: Iterable[Any]) -> Iterator[None]:
        """Keep the pages that these jobs' `zones` need in the folder, while the block runs."""
        wanted = (job.payload.zones for job in jobs)
        staged = (each for each in wanted if isinstance(each, StagedZones))
        pages = {number: place for each in staged for number, place in each.pages.items()}

        def write(number: int) -> None:
            pages[number].write(b"".join(self.zones.outlines.wkb(self._contents[number])))

        with ThreadPoolExecutor(8) as pool:

            def remove(places: Iterable[StoragePath]) -> None:
                list(pool.map(lambda place: place.delete(), places))

            left_by_a_killed_run = filter(_OWN_FILE.fullmatch, self.folder.sizes())
            remove(self.folder / name for name in left_by_a_killed_run)
            try:
                list(pool.map(write, pages))
                yield
            finally:
                with suppress(StormgridError, OSError):  # then the next run removes them
                    remove(pages.values())
