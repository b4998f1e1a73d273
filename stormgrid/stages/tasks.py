"""What a worker does with one chunk. Tasks write their own pixels and return only summaries."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.cube.composite import Composite
from stormgrid.engine.checkpoints import ChunkCheckpoints, ChunkResult, Job
from stormgrid.errors import UnreadableError
from stormgrid.grid.tile_mask import TileMask
from stormgrid.grid.windows import Window, pad_window, relative_to
from stormgrid.io.zarr.chunks import Store
from stormgrid.landuse.classify import Classified, Classifier
from stormgrid.landuse.features.spec import Bands
from stormgrid.landuse.labels import Labels
from stormgrid.landuse.legend import Legend
from stormgrid.landuse.training.sampling import ChunkFunction
from stormgrid.loads.levels import NO_LEVEL
from stormgrid.loads.model import Layers
from stormgrid.report.overview import Overview
from stormgrid.stages.loads import LoadsPlan
from stormgrid.stages.rules import LandUseOf, Reference, summarise_rules
from stormgrid.zonal.sums import ZonalStats

ReadBands = Callable[[Window], Bands]


@dataclass(frozen=True)
class StoredBands:
    store: Store
    names: tuple[str, ...]

    def __call__(self, window: Window) -> Bands:
        return self.store.read(self.names, window)


@dataclass(frozen=True)
class CubeTask:
    composite: Composite
    coverage: TileMask
    checkpoints: ChunkCheckpoints
    returns_errors: bool = False  # so that one pass finds all the scenes to skip

    def __call__(self, job: Job) -> ChunkResult | UnreadableError:
        try:
            layers = self.composite(job.window)
        except UnreadableError as error:
            if not self.returns_errors:
                raise
            return error
        arrays = self.checkpoints.store.arrays
        layers = {
            name: self.coverage.blank(job.window, v, arrays[name][0].fill)
            for name, v in layers.items()
        }
        self.checkpoints.write(job.window, job.fingerprint, layers, {})
        return {}


@dataclass(frozen=True)
class CubeOrScenes:
    """Reads the cube where it has the window, and else the scenes."""

    stored: StoredBands
    coverage: TileMask
    scenes: Composite

    def __call__(self, window: Window) -> Bands:
        return (self.stored if self.coverage.under(window).all() else self.scenes)(window)


@dataclass(frozen=True)
class OverBands:
    """A chunk function, with what reads its bands."""

    read: ReadBands
    function: ChunkFunction

    def __call__(self, window: Window) -> Any:
        wide = pad_window(window, self.function.halo, self.function.features.grid)
        return self.function(window, self.read(wide))


@dataclass(frozen=True)
class FromCube:
    read: ReadBands
    classifier: Classifier
    direct: tuple[Classifier | None, ...] = ()  # of load levels, per pollutant
    imagery: tuple[str, ...] = ()  # bands to hand on, for the overview

    def __call__(self, window: Window) -> Classified:
        grid = self.classifier.features.grid
        everyone = [self.classifier, *filter(None, self.direct)]
        widest = pad_window(window, max(each.halo for each in everyone), grid)
        bands = self.read(widest)

        def classify(classifier: Classifier) -> Classified:
            own = relative_to(pad_window(window, classifier.halo, grid), widest)
            return classifier(window, {name: values[(..., *own)] for name, values in bands.items()})

        classes, layers = classify(self.classifier)
        own = relative_to(window, widest)
        layers |= {name: bands[name][(0, *own)] for name in self.imagery}
        if self.direct:
            nothing = np.full(classes.shape, NO_LEVEL, np.uint8)
            layers["direct_level"] = np.stack(
                [
                    each.legend.to_codes(classify(each).classes) if each else nothing
                    for each in self.direct
                ]
            )
        return Classified(classes, layers)


@dataclass(frozen=True)
class FromMap:
    finished: Labels
    grid: GeoBox
    legend: Legend

    def __call__(self, window: Window) -> Classified:
        return Classified(self.finished.classes(self.grid, window, self.legend), {})


@dataclass(frozen=True)
class MosaicTask:
    """Its summary holds `mapped_pixels`, an overview, and numbered sums.

    Those are of the mosaic, then of things as they are, of each scenario, and of each other table.
    """

    land_use: LandUseOf
    reference: Reference | None
    loads: LoadsPlan
    coverage: TileMask
    overview: Overview
    checkpoints: ChunkCheckpoints

    def __call__(self, job: Job) -> ChunkResult:
        assert job.pieces is not None
        footprint = ZonalStats(self.loads.model.grid, job.window, job.pieces)
        layers, summary = (
            self._map(job.window, footprint) if job.has_data else self._nothing(footprint)
        )
        stored = {name: layers[name] for name in self.checkpoints.store.arrays if name in layers}
        self.checkpoints.write(job.window, job.fingerprint, stored, summary)
        return summary

    def _nothing(self, footprint: ZonalStats) -> tuple[Layers, ChunkResult]:
        """Ground that no scene shows still counts toward its watershed's area."""
        loads = self.loads
        models = [loads.model] * (2 + len(loads.scenarios)) + list(loads.others)
        sums = (footprint.sum_gap(len(m.join.legend), m.n_summed_layers) for m in models)
        return {}, {"mapped_pixels": np.array(0)} | {f"sums_{at}": s for at, s in enumerate(sums)}

    def _map(self, window: Window, footprint: ZonalStats) -> tuple[Layers, ChunkResult]:
        model = self.loads.model
        wide = pad_window(window, model.halo, model.grid)
        gap = len(model.join.legend)
        classes, of_map = self.land_use(wide)
        inner = relative_to(window, wide)
        site = model.site(window, classes, {})
        classes = classes[inner]
        of_map = {name: v[(..., *inner)] for name, v in of_map.items()}
        if not self.coverage.under(window).all():
            classes = self.coverage.blank(window, classes, gap)
            arrays = self.checkpoints.store.arrays
            of_map = {
                n: self.coverage.blank(
                    window,
                    v,
                    arrays[n][0].fill if n in arrays else np.nan if v.dtype.kind == "f" else 0,
                )
                for n, v in of_map.items()
            }
        probability = self._in_legend_order(of_map["probability"]) if model.is_weighted else None
        layers = model(classes, site, probability)

        sums = [footprint.sum_loads(classes, gap, layers, model.load_per_mm)]
        shown, own = (classes, layers), sums[0]
        for scenario in self.loads.scenarios:
            changed = scenario.apply(model, window, classes, site, layers)
            sums.append(
                sums[0]
                if changed[1] is layers
                else footprint.sum_loads(changed[0], gap, changed[1])
            )
            if scenario is self.loads.applied:
                shown, own = changed, sums[-1]
        for other in self.loads.others:
            n_classes = len(other.join.legend)
            fewer = np.minimum(classes, n_classes)
            sums.append(footprint.sum_loads(fewer, n_classes, other(fewer, site, probability)))

        ruled = summarise_rules(classes, of_map, gap, footprint, self.reference)
        layers = (
            of_map
            | shown[1]
            | model.optional_layers(*shown)
            | {"land_use": model.join.legend.to_codes(shown[0])}
        )
        summary = {f"sums_{at}": rows for at, rows in enumerate([own, *sums])}
        summary["mapped_pixels"] = np.array(np.count_nonzero(classes < gap))
        return layers, summary | ruled | self.overview(window, shown[0], layers)

    def _in_legend_order(self, probability: np.ndarray) -> np.ndarray:
        ordered = np.zeros(
            (self.land_use.positions[:-1].max() + 1, *probability.shape[1:]), np.float32
        )
        ordered[self.land_use.positions[:-1]] = probability
        return ordered
