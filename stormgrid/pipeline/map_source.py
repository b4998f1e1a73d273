"""Where the mosaic's land use comes from: a model on the cube, or a finished map."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from stormgrid.cube.composite import Composite
from stormgrid.io.grid import Window
from stormgrid.io.layout import Layer
from stormgrid.io.stores import Store
from stormgrid.landuse.census import Census
from stormgrid.landuse.classify import Classified, Classifier, map_attributes
from stormgrid.landuse.legend import Legend
from stormgrid.landuse.map_error import MAP_ERROR
from stormgrid.landuse.model import Model
from stormgrid.loads.layers import level_layer
from stormgrid.pipeline.plan import Plan
from stormgrid.pipeline.tasks import FromCube, FromMap, StoredBands

MAP_ID = "map_id"  # equal for two mosaics that rest on the same classification


@dataclass(frozen=True)
class MapSource:
    function: Callable[[Window], Classified]
    legend: Legend
    attributes: dict[str, str]
    layers: dict[str, Layer] = field(default_factory=dict)
    axes: dict[str, np.ndarray] = field(default_factory=dict)


def from_map(plan: Plan, census: Census) -> MapSource:
    attributes = {
        key: value for key, value in plan.map_attributes.items() if key in (MAP_ERROR, MAP_ID)
    }
    return MapSource(FromMap(census.labels, plan.grid, census.legend), census.legend, attributes)


def from_model(plan: Plan, model: Model, composite: Composite, cube: Store) -> MapSource:
    at_hand, is_stored = (
        plan.features(composite, plan.grid),
        "probability" in plan.settings.output.layers,
    )
    classifier = Classifier.compile(model, at_hand, is_stored or plan.loads.model.is_weighted)
    wanted = plan.loads.direct_levels(plan.settings.loads.direct if plan.settings.loads else ())
    direct = tuple(
        Classifier.compile(model.direct[p], at_hand) if p in wanted else None
        for p in plan.join.table.pollutants
        if wanted
    )
    function = FromCube(StoredBands(cube, classifier.features.bands), classifier, direct)
    layers = (classifier.layers if is_stored else {}) | (
        {"direct_level": level_layer("load level, learned directly")} if wanted else {}
    )
    identity = hashlib.sha256(
        json.dumps([model.to_dict(), [s.id for s in composite.scenes]]).encode()
    ).hexdigest()[:16]
    return MapSource(
        function,
        model.legend,
        map_attributes(model) | {MAP_ID: identity},
        layers,
        classifier.axes if is_stored else {},
    )
