"""What a worker does with one chunk. Tasks write their own pixels and return only summaries."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.errors import UnreadableError
from stormgrid.io.grid import Window, grown
from stormgrid.io.stores import Store
from stormgrid.landuse.classify import Classified
from stormgrid.landuse.inputs import Bands
from stormgrid.landuse.labels import Labels
from stormgrid.landuse.legend import Legend
from stormgrid.landuse.samples import ChunkFunction
from stormgrid.loads.rainfall import Rainfall
from stormgrid.loads.runoff import LoadModel
from stormgrid.loads.totals import ChunkSums, sum_chunk
from stormgrid.loads.zones import Pieces

ReadBands = Callable[[Window], Bands]


@dataclass(frozen=True)
class StoredBands:
    store: Store
    names: tuple[str, ...]

    def __call__(self, window: Window) -> Bands:
        return {name: self.store.read(name, window) for name in self.names}


@dataclass(frozen=True)
class CubeTask:
    read: ReadBands
    store: Store
    returns_errors: bool = False  # so that one pass finds all the scenes to skip

    def __call__(self, window: Window) -> UnreadableError | None:
        try:
            self.store.write(window, self.read(window))
        except UnreadableError as error:
            if not self.returns_errors:
                raise
            return error
        return None


@dataclass(frozen=True)
class OverBands:
    """A chunk function, with what reads its bands."""

    read: ReadBands
    function: ChunkFunction

    def __call__(self, window: Window) -> Any:
        wide = grown(window, self.function.halo, self.function.features.grid)
        return self.function(window, self.read(wide))


@dataclass(frozen=True)
class FromMap:
    finished: Labels
    grid: GeoBox
    legend: Legend

    def __call__(self, window: Window) -> Classified:
        return Classified(self.finished.classes(self.grid, window, self.legend), {})


class ChunkSummary(NamedTuple):
    sums: ChunkSums
    mapped_pixels: int


@dataclass(frozen=True)
class MosaicTask:
    land_use: Callable[[Window], Classified]
    legend: Legend
    loads: LoadModel
    rainfall: Rainfall
    grid: GeoBox
    store: Store

    def __call__(self, job: tuple[Window, Pieces]) -> ChunkSummary:
        window, pieces = job
        classes, layers = self.land_use(window)
        layers["land_use"] = self.legend.to_codes(classes)
        layers |= self.loads(classes, self.rainfall.read_mm(self.grid, window))
        self.store.write(window, layers)
        mapped_pixels = int(np.count_nonzero(classes < len(self.legend)))
        return ChunkSummary(sum_chunk(self.grid, window, pieces, layers), mapped_pixels)
