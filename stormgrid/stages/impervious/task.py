"""What a worker does with one chunk of a photo."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from stormgrid.engine.checkpoints import Arrays, ChunkResult, Job
from stormgrid.grid.tile_mask import TileMask
from stormgrid.grid.windows import Window, pad_window
from stormgrid.impervious.mapping import LAYERS, SurfaceMapper
from stormgrid.impervious.planes import PhotoPlanes
from stormgrid.landuse.training.sampling import ChunkFunction
from stormgrid.report.thumbnails import Thumbnails, in_shades
from stormgrid.zonal.staged import JobZones, on_worker
from stormgrid.zonal.sums import ZonalStats

AREAS = "areas"
PERVIOUS, IMPERVIOUS, NODATA = range(3)  # the classes that those are summed by


@dataclass(frozen=True)
class OverPhoto:
    """A chunk function of training, with the photo that it reads."""

    function: ChunkFunction
    planes: PhotoPlanes

    def __call__(self, window: Window) -> Any:
        padded = pad_window(window, self.function.halo, self.planes.grid)
        return self.function(window, self.planes(padded))


class PhotoChunk(NamedTuple):
    zones: JobZones
    tiles: np.ndarray


@dataclass(frozen=True)
class ImperviousTask:
    mapper: SurfaceMapper
    tiles: TileMask = field(compare=False)  # each job holds its own part of it

    def __call__(self, job: Job[PhotoChunk]) -> tuple[Arrays, ChunkResult]:
        window, thumbnails = job.window, Thumbnails(self.mapper.planes.grid)
        layers, at = self.mapper(window), thumbnails.picks(window)
        rgb = layers.pop("rgb")
        for name, layer in LAYERS.items():
            layers[name] = self.tiles.blank(window, layers[name], layer.encoding.fill)
        stats = ZonalStats(thumbnails.grid, window, on_worker(job.payload.zones, thumbnails.grid))
        areas = stats.sum(layers["impervious"].clip(max=NODATA), NODATA + 1)
        shown = {
            "impervious": layers["impervious"][at],
            "confidence": in_shades(layers["confidence"][at]),
            "rgb": rgb[at],
        }
        return layers, areas.to_result(AREAS) | thumbnails.pieces(window, shown)
