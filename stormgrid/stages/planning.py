"""Check every input and fix the grid, so that mistakes surface before the heavy work."""

from dataclasses import fields
from typing import Any

import numpy as np
import pystac
from odc.geo.geobox import GeoBox

from stormgrid.bayes.learn import check_class_count
from stormgrid.catalog.criteria import parse_periods
from stormgrid.commands.schema import CollectionConfig, LayerConfig, RunPipeline
from stormgrid.cube.composite import Composite
from stormgrid.errors import InputError, warn
from stormgrid.grid.coordinates import crs_of, lon_lat_bounds
from stormgrid.grid.windows import Window, chunk_windows
from stormgrid.io.storage.paths import storage_path
from stormgrid.io.storage.urls import redact
from stormgrid.landuse.classify import check_fit
from stormgrid.landuse.features.ancillary import Ancillary, open_ancillary
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.label_counts import count_labels, count_training_labels, count_within
from stormgrid.landuse.labels import Labels, everywhere, open_labels
from stormgrid.landuse.legend import Label
from stormgrid.landuse.model import Model, load_model
from stormgrid.landuse.rules.compile import plan_rules
from stormgrid.landuse.training.training_set import wanted_features
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.loads.crosswalk import joinable_codes, missing_codes
from stormgrid.stages.area import AreaOfInterest
from stormgrid.stages.finding import find_land_cover, find_scenes
from stormgrid.stages.loads import LoadsPlan, plan_loads
from stormgrid.stages.names import MOSAIC
from stormgrid.stages.plan import LandUsePlan, Plan, cube_contents, needed_coverage
from stormgrid.stages.rules import Reference
from stormgrid.stages.unreadable import UnreadableScenePolicy


def plan_land_use(settings: RunPipeline) -> LandUsePlan:
    given = settings.land_use
    gaps: tuple[float, ...] = () if given.nodata is None else (given.nodata,)
    if settings.loads:
        gaps += missing_codes(load_coefficients(settings.loads.coefficients), given.classes)
    return (_from_map if given.map else _from_scenes)(
        settings, AreaOfInterest.of(settings.area), gaps
    )


def _fix_grid(
    settings: RunPipeline, area: AreaOfInterest, sources: list[GeoBox], covered_by: str
) -> tuple[GeoBox, Window, GeoBox]:
    # Ground just beyond a watershed takes up its runoff too, so it is mapped as well.
    margin_m = (settings.loads.retention_radius_m if settings.loads else None) or 0
    return area.fix_grid(sources, covered_by, settings.output.chunk, margin_m)


def make_plan(settings: RunPipeline, mapping: LandUsePlan | None = None) -> Plan:
    given = settings.land_use
    if settings.loads is None:
        raise InputError("Add the section [loads], with `coefficients` and `rainfall_mm`.")
    table = load_coefficients(settings.loads.coefficients)
    mapping = mapping or plan_land_use(settings)
    source = mapping.land_use
    loads = plan_loads(settings, table, source.legend, mapping.class_names, mapping.grid)
    if given.map and (loads.model.is_weighted or "probability" in settings.output.layers):
        raise InputError(
            "A finished `map` has no probabilities. Remove `weighting` and that layer, "
            "or classify scenes."
        )
    layers = {
        name: _open_layer(name, layer, mapping.grid)
        for name, layer in (given.ancillary | given.layers).items()
        if given.rules
    }
    cube = cube_contents(mapping.composite) if mapping.composite else None
    rules = plan_rules(given, loads.model.join, cube, layers, mapping.grid)
    if rules and loads.model.is_weighted:
        raise InputError(
            "Rules give classes and no probabilities, "
            "so they cannot go with `weighting`. Remove one."
        )
    parts = {field.name: getattr(mapping, field.name) for field in fields(LandUsePlan)}
    plan = Plan(**parts, loads=loads, rules=rules, reference=_reference(mapping, loads))
    learned = source.direct if isinstance(source, Model) else {}
    if plan.direct_levels.keys() - learned.keys() and not given.labels:
        raise InputError(
            "`direct` trains on load levels, so it needs `labels`, "
            "or a model that was trained with it."
        )
    return plan


def _reference(plan: LandUsePlan, loads: LoadsPlan) -> Reference | None:
    given, chunk = plan.settings.land_use, plan.settings.output.chunk
    if (layer := given.checked_against) is None:
        return None
    gaps = (
        *missing_codes(loads.model.join.table, given.classes),
        *([] if given.nodata is None else [given.nodata]),
    )
    labelled = count_labels(
        open_labels(layer.path, layer.column, layer.layer, gaps), plan.grid, (chunk, chunk)
    )
    if given.reference is None:
        return Reference.of(
            labelled, loads.model, "the training labels, which flatters both figures"
        )
    return Reference.of(labelled.checked("the area"), loads.model, redact(layer.path))


def _from_map(settings: RunPipeline, area: AreaOfInterest, gaps: tuple[float, ...]) -> LandUsePlan:
    given = settings.land_use.map
    if settings.scenes:
        warn("[scenes] is not used, because [land_use] gives a finished `map`.")
    items: list[pystac.Item] = []
    names: dict[Label, str] = {}
    attributes: dict[str, Any] = {}
    if isinstance(given, CollectionConfig):
        finished, items = find_land_cover(given, area.bbox, gaps)
    else:
        from stormgrid.stages.open_run import open_land_use

        output = storage_path(settings.output.path)
        if not str(given).startswith("http") and storage_path(str(given)) in (
            output,
            output / MOSAIC,
        ):
            raise InputError(
                f"The map {given} would be replaced by this run. Choose another output folder."
            )
        finished, names, attributes = open_land_use(str(given), gaps)
    _, _, grid = _fix_grid(settings, area, [finished.raster.grid], "the land-use map")
    zones, coverage = area.zones_on(grid)
    read = needed_coverage(coverage, settings)
    labelled, is_whole = count_within(finished, grid, read, settings.output.chunk, 1)
    labelled.checked("the area")
    unseen: tuple[Label, ...] = ()
    if finished.stored:  # every class stays, because its map error speaks of them all
        unseen = finished.stored.labels
    elif settings.loads and not is_whole:
        unseen = joinable_codes(
            load_coefficients(settings.loads.coefficients), settings.land_use.classes
        ).labels
    labelled.counts.update({label: 0 for label in unseen if label not in gaps})
    return LandUsePlan(
        grid,
        None,
        labelled,
        items,
        {},
        settings,
        UnreadableScenePolicy(False),
        zones,
        coverage,
        names,
        attributes,
    )


def _from_scenes(
    settings: RunPipeline, area: AreaOfInterest, gaps: tuple[float, ...]
) -> LandUsePlan:
    wanted, given = settings.scenes, settings.land_use
    assert wanted is not None  # the settings allow this only with a finished map
    skips, chunk = UnreadableScenePolicy(wanted.skip_unreadable), settings.output.chunk
    found = find_scenes(wanted, area.bbox, skips)
    full, window, grid = _fix_grid(
        settings, area, [scene.grid for scene in found.scenes], "the scenes"
    )
    zones, coverage = area.zones_on(grid)
    composite = Composite.of(found.scenes, parse_periods(wanted.dates), grid, wanted.composite)
    composite.warn_if_heavy(next(chunk_windows(grid, chunk, chunk)))
    layers = {name: _open_layer(name, layer, grid) for name, layer in given.ancillary.items()}
    available = Features((), cube_contents(composite), grid, layers)
    if given.model:
        model = load_model(given.model)
        check_fit(model, available)
        model = model if given.context else model.per_pixel()
        return LandUsePlan(
            grid, composite, model, found.items, layers, settings, skips, zones, coverage
        )

    wanted_features(available, given.options)
    labels: Labels
    tiles: list[pystac.Item] = []
    if given.is_unlabelled:
        labels = everywhere(full)
    elif isinstance(given.labels, CollectionConfig):
        bbox = lon_lat_bounds(tuple(grid.boundingbox), crs_of(grid))
        labels, tiles = find_land_cover(given.labels, bbox, gaps)
    else:
        labels = open_labels(given.labels, given.column, given.layer, gaps)
    labelled = count_training_labels(labels, full, window, coverage, chunk, given.samples)
    check_class_count(len(labelled.checked("the scenes").counts))
    given.options.class_shares(labelled.legend, np.ones(len(labelled.counts)))
    return LandUsePlan(
        grid, composite, labelled, found.items + tiles, layers, settings, skips, zones, coverage
    )


def _open_layer(name: str, layer: LayerConfig, grid: GeoBox) -> Ancillary:
    return open_ancillary(name, layer.path, grid, layer.column, layer.layer, layer.categorical)
