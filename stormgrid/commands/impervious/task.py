"""What a worker does with one chunk of a photo."""

from dataclasses import dataclass

from stormgrid.engine.checkpoints import ChunkCheckpoints, ChunkResult, Job
from stormgrid.grid.tile_mask import TileMask
from stormgrid.impervious.mapping import LAYERS, Mapper
from stormgrid.report.thumbnails import Thumbnails, in_steps
from stormgrid.zonal.sums import ZonalStats


@dataclass(frozen=True)
class ImperviousTask:
    mapper: Mapper
    coverage: TileMask
    checkpoints: ChunkCheckpoints

    def __call__(self, job: Job) -> ChunkResult:
        assert job.pieces is not None
        window, thumbnails = job.window, Thumbnails(self.mapper.planes.grid)
        layers, at = self.mapper(window), thumbnails.picks(window)
        rgb = layers.pop("rgb")
        for name, layer in LAYERS.items():
            layers[name] = self.coverage.blank(window, layers[name], layer.encoding.fill)
        areas = ZonalStats(thumbnails.grid, window, job.pieces).sum_areas(
            layers["impervious"].clip(max=2), 3
        )
        shown = {
            "impervious": layers["impervious"][at],
            "confidence": in_steps(layers["confidence"][at]),
            "rgb": rgb[at],
        }
        summary = {"areas": areas} | thumbnails.pieces(window, shown)
        self.checkpoints.write(window, job.fingerprint, layers, summary)
        return summary
