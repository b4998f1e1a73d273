"""Where the mosaic's land use comes from: a model on the cube, or a finished map."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import shapely

from stormgrid.cube.composite import Composite
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.windows import Window, box_of
from stormgrid.io.zarr.chunks import Store
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.classify import Classified, Classifier, map_attributes
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import CubeContents
from stormgrid.landuse.label_counts import LabelCounts
from stormgrid.landuse.labels import RasterLabels
from stormgrid.landuse.legend import Legend
from stormgrid.landuse.map_error import MAP_ERROR
from stormgrid.landuse.model import Model
from stormgrid.loads.layers import level_layer
from stormgrid.report.thumbnails import shown_bands
from stormgrid.stages.names import MAP_ID
from stormgrid.stages.plan import Plan, cube_contents
from stormgrid.stages.rules import LandUseOf
from stormgrid.stages.tasks import FromCube, FromMap, StoredBands


@dataclass(frozen=True)
class MapSource:
    function: Callable[[Window], Classified]
    legend: Legend
    attributes: dict[str, str]
    reaches: Callable[[Window], bool]
    halo: int = 0
    layers: dict[str, Variable] = field(default_factory=dict)
    axes: dict[str, np.ndarray] = field(default_factory=dict)
    imagery: dict[str, Encoding] = field(default_factory=dict)
    cube: Store | None = None


def with_rules(source: MapSource, plan: Plan) -> LandUseOf:
    legend = plan.join.legend
    cube = cube_contents(plan.composite) if plan.composite else CubeContents({})
    positions = np.array([*map(legend.labels.index, source.legend.labels), len(legend)], np.uint16)
    features = Features(plan.rules.inputs if plan.rules else (), cube, plan.grid)
    read = StoredBands(source.cube, features.bands) if source.cube else None
    return LandUseOf(source.function, positions, plan.rules, features, read)


def from_map(plan: Plan, labelled: LabelCounts) -> MapSource:
    assert isinstance(labelled.labels, RasterLabels)
    finished = replace(labelled.labels, only=plan.read_coverage)
    attributes = {k: v for k, v in plan.map_attributes.items() if k in (MAP_ERROR, MAP_ID)}
    footprint = finished.footprints(plan.grid)[0]
    function = FromMap(finished, plan.grid, labelled.legend)
    return MapSource(
        function, labelled.legend, attributes, lambda w: shapely.intersects(footprint, box_of(w))
    )


def from_model(plan: Plan, model: Model, composite: Composite, cube: Store) -> MapSource:
    available = plan.features(composite, plan.grid)
    is_stored = "probability" in plan.settings.output.layers
    classifier = Classifier.compile(model, available, is_stored or plan.loads.model.is_weighted)
    layers, direct = classifier.layers if is_stored else {}, []
    if wanted := plan.direct_levels:
        layers["direct_level"] = level_layer("load level, learned directly")
        for name in plan.join.table.pollutants:
            direct.append(
                Classifier.compile(model.direct[name], available) if name in wanted else None
            )
    encodings = composite.encodings
    shown = shown_bands(encodings)
    read = StoredBands(cube, tuple(dict.fromkeys((*classifier.features.bands, *shown))))
    return MapSource(
        function=FromCube(read, classifier, tuple(direct), shown),
        legend=model.legend,
        attributes=map_attributes(model),
        reaches=composite.reaches,
        halo=max(each.halo for each in (classifier, *filter(None, direct))),
        layers=layers,
        axes=classifier.axes if is_stored else {},
        imagery={name: encodings[name] for name in shown},
        cube=cube,
    )
