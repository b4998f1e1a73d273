"""What a worker does with one chunk. Tasks write their own pixels and return only summaries."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.errors import UnreadableError
from stormgrid.io.grid import Window, grown, relative_to
from stormgrid.io.stores import Store
from stormgrid.jit import take
from stormgrid.landuse.classify import Classified, Classifier
from stormgrid.landuse.inputs import Bands
from stormgrid.landuse.labels import Labels
from stormgrid.landuse.legend import Legend
from stormgrid.landuse.samples import ChunkFunction
from stormgrid.loads.levels import NO_LEVEL
from stormgrid.loads.sums import Footprint
from stormgrid.loads.zones import Pieces
from stormgrid.pipeline.loads_plan import LoadsPlan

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
class FromCube:
    read: ReadBands
    classifier: Classifier
    direct: tuple[Classifier | None, ...] = ()  # of load levels, per pollutant

    def __call__(self, window: Window) -> Classified:
        grid, everyone = (
            self.classifier.features.grid,
            [self.classifier, *filter(None, self.direct)],
        )
        widest = grown(window, max(each.halo for each in everyone), grid)
        bands = self.read(widest)

        def classify(classifier: Classifier) -> Classified:
            own = relative_to(grown(window, classifier.halo, grid), widest)
            return classifier(window, {name: values[(..., *own)] for name, values in bands.items()})

        classes, layers = classify(self.classifier)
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


class ChunkSummary(NamedTuple):
    sums: list[np.ndarray]  # of the mosaic, then as things are, each scenario, each other table
    mapped_pixels: int


@dataclass(frozen=True)
class MosaicTask:
    land_use: Callable[[Window], Classified]
    positions: np.ndarray  # of its classes, and then of its gap, in the legend of the loads
    loads: LoadsPlan
    store: Store
    layers: tuple[str, ...]

    def __call__(self, job: tuple[Window, Pieces]) -> ChunkSummary:
        (window, pieces), model = job, self.loads.model
        wide, gap = grown(window, model.halo, model.grid), len(model.join.legend)
        classes, of_map = self.land_use(wide)
        classes, inner = take(self.positions, classes), relative_to(window, wide)
        site = model.site(window, classes, {})
        classes, of_map = classes[inner], {name: v[(..., *inner)] for name, v in of_map.items()}
        probability = self._in_legend_order(of_map["probability"]) if model.is_weighted else None
        layers, footprint = model(classes, site, probability), Footprint(model.grid, window, pieces)

        sums = [footprint.sum_loads(classes, gap, layers)]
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

        layers = (
            of_map
            | shown[1]
            | model.optional_layers(*shown)
            | {"land_use": model.join.legend.to_codes(shown[0])}
        )
        self.store.write(window, {name: layers[name] for name in self.layers if name in layers})
        return ChunkSummary([own, *sums], int(np.count_nonzero(classes < gap)))

    def _in_legend_order(self, probability: np.ndarray) -> np.ndarray:
        ordered = np.zeros((self.positions[:-1].max() + 1, *probability.shape[1:]), np.float32)
        ordered[self.positions[:-1]] = probability
        return ordered
