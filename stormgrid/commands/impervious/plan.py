"""Check an [impervious] pipeline, and fix what it will do."""

from dataclasses import dataclass

import numpy as np
import pystac

from stormgrid.bayes.learn import check_class_count
from stormgrid.catalog.criteria import Criteria, parse_periods
from stormgrid.catalog.items import credits_of
from stormgrid.catalog.scenes import NOTE_PROPERTY
from stormgrid.commands.schema import ImperviousPipeline
from stormgrid.engine.cache_keys import digest, of_grid, of_label_counts, of_rasters, stamped
from stormgrid.errors import InputError, listing, suggestion, warn
from stormgrid.grid.coordinates import pixel_size_m
from stormgrid.grid.tile_mask import TileMask
from stormgrid.grid.windows import Window, chunk_windows
from stormgrid.impervious.objects import SHADOW_THRESHOLD, Segmenter
from stormgrid.impervious.opening import open_photo
from stormgrid.impervious.planes import TILE, PhotoPlanes
from stormgrid.impervious.roads import open_roads
from stormgrid.io.names import normalise_name, whole_if_possible
from stormgrid.io.zarr.schema import joined_notes
from stormgrid.landuse.features.ancillary import Ancillary
from stormgrid.landuse.label_counts import LabelCounts, count_training_labels
from stormgrid.landuse.labels import open_labels
from stormgrid.landuse.legend import Legend
from stormgrid.stages.area import AreaOfInterest
from stormgrid.zonal.zones import Zones

_MEASURED_TILES = 8
_COARSEST_M = 5
# For 1 m pixels. The first is the paper's; beside context, finer objects do better.
_THRESHOLDS = {"objects": 2_000, "combined": 400}


@dataclass(frozen=True)
class ImperviousPlan:
    settings: ImperviousPipeline
    planes: PhotoPlanes
    labelled: LabelCounts
    roads: Ancillary | None
    zones: Zones
    coverage: TileMask
    chunk: int
    items: list[pystac.Item]

    @property
    def windows(self) -> list[Window]:
        windows = chunk_windows(self.planes.grid, self.chunk, self.chunk)
        return [window for window in windows if self.coverage.under(window).any()]

    @property
    def note(self) -> str | None:
        return joined_notes(item.properties.get(NOTE_PROPERTY) for item in self.items)

    @property
    def credits(self) -> list[str]:
        return credits_of(self.items)

    def is_impervious(self, legend: Legend) -> np.ndarray:
        wanted = {
            normalise_name(whole_if_possible(label)) for label in self.settings.impervious.classes
        }
        return np.array([normalise_name(label) in wanted for label in legend.labels])

    def _given(self, *left_out: str) -> str:
        given = self.settings.impervious.model_dump(exclude={"image", *left_out})
        return digest(stamped(given), of_rasters(self.planes.photo.rasters), self.planes.segmenter)

    @property
    def training_fingerprint(self) -> str:
        return digest(
            self._given("classes", "roads", "roads_layer", "road_width_m"),
            of_label_counts(self.labelled),
        )

    @property
    def fingerprint(self) -> str:
        return digest(self._given(), of_grid(self.planes.grid))


def plan_impervious(settings: ImperviousPipeline) -> ImperviousPlan:
    given, area = settings.impervious, AreaOfInterest.of(settings.area)
    criteria = Criteria(area.bbox, parse_periods(given.dates), None, given.collections)
    others = given.labels, settings.output.path
    photo, items = open_photo(
        given.image, given.bands, given.image_nodata, others, criteria, given.requester_pays
    )
    chunk = -(-settings.output.chunk // TILE) * TILE
    full, window, grid = area.fix_grid([photo.grid], "the image", chunk)
    if (size_m := pixel_size_m(grid)) > _COARSEST_M:
        warn(f"The image has {size_m:.3g} m pixels. Most mix surfaces, so 0 or 1 will be crude.")
    zones, coverage = area.zones_on(grid)
    labels = open_labels(
        given.labels, given.column, given.layer, () if given.nodata is None else (given.nodata,)
    )
    labelled = count_training_labels(labels, full, window, coverage, TILE, given.samples).checked(
        "the image"
    )
    check_class_count(len(labelled.counts))
    given.options.class_shares(labelled.legend, np.ones(len(labelled.counts)))
    roads = (
        open_roads(given.roads, given.roads_layer, given.road_width_m, grid)
        if given.roads
        else None
    )
    photo = photo.measured(
        labelled.grid, labelled.windows[:: 1 + len(labelled.windows) // _MEASURED_TILES]
    )
    threshold = given.threshold or _THRESHOLDS[given.method] / size_m
    shadow_threshold = min(threshold, SHADOW_THRESHOLD / size_m)
    segmenter = Segmenter(
        threshold, shadow_threshold, given.merge_coefficient, photo.shadow_below * given.shadows
    )
    planes = PhotoPlanes(photo, grid, segmenter, given.method == "objects")
    plan = ImperviousPlan(settings, planes, labelled, roads, zones, coverage, chunk, items)
    _check_classes(plan)
    return plan


def _check_classes(plan: ImperviousPlan) -> None:
    legend, wanted = plan.labelled.legend, plan.settings.impervious.classes
    found = plan.is_impervious(legend)
    has = (
        f"{plan.labelled.labels.subject} has the classes {listing(legend.labels)}, "
        f"and `classes` is {listing(wanted)}"
    )
    if not found.any():
        raise InputError(
            f"{has}, so no label is impervious. Label roofs and paving, or correct `classes`."
        )
    if found.all():
        raise InputError(
            f"{has}, so every label is impervious. Label pervious ground too, "
            "and check that no nodata value hides it."
        )
    known = set(map(normalise_name, legend.labels))
    for label in (
        label for label in wanted if normalise_name(whole_if_possible(label)) not in known
    ):
        warn(
            f"`classes` has {label!r}, which labels no pixel. "
            f"{suggestion(str(label), map(str, legend.labels))}"
        )
