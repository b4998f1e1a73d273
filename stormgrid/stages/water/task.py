"""What a worker does with one chunk of water."""

from dataclasses import dataclass

from stormgrid.engine.checkpoints import Arrays, ChunkResult, Job
from stormgrid.report.thumbnails import Thumbnails, in_shades, shown_bands
from stormgrid.water.mapping import WaterMapper


@dataclass(frozen=True)
class WaterTask:
    mapper: WaterMapper

    def __call__(self, job: Job[None]) -> tuple[Arrays, ChunkResult]:
        finder, window = self.mapper.finder, job.window
        layers, sums = self.mapper(window)
        thumbnails = Thumbnails(finder.composite.grid)
        at = thumbnails.picks(window)
        bands = list(map(finder.bands.index, shown_bands(finder.bands)))
        shown = {
            "water_class": layers["water_class"][at],
            "blend": in_shades(layers["blend"][at]),
            "imagery": layers.pop("spectra")[at][bands],
        }
        shown |= {name: layers[name][at] for name in ("distance", "field_value") if name in layers}
        return layers, sums | thumbnails.pieces(window, shown)
