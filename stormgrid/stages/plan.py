"""What a run will do."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pystac
from odc.geo.geobox import GeoBox

from stormgrid.commands.schema import RunPipeline
from stormgrid.cube.composite import Composite
from stormgrid.grid.coordinates import pixel_size_m
from stormgrid.grid.tile_mask import TILE, TileMask
from stormgrid.grid.windows import Window, chunk_windows
from stormgrid.io.rasters import Raster
from stormgrid.io.zarr.schema import NOTE, joined_notes
from stormgrid.landuse.features.ancillary import Ancillary
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import CubeContents
from stormgrid.landuse.label_counts import LabelCounts
from stormgrid.landuse.legend import Label
from stormgrid.landuse.model import Model
from stormgrid.landuse.rules.apply import FARTHEST_PIXELS
from stormgrid.landuse.rules.compile import RulesPlan
from stormgrid.landuse.training.fit import Levels
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.stages.loads import LoadsPlan
from stormgrid.stages.rules import Reference
from stormgrid.stages.unreadable import UnreadableScenePolicy
from stormgrid.zonal.zones import Zones


@dataclass(frozen=True)
class LandUsePlan:
    """The part of a plan that leads to land use."""

    grid: GeoBox
    composite: Composite | None  # None for a finished map
    land_use: LabelCounts | Model  # a census is of the labels, or of the finished map
    items: list[pystac.Item]  # the scenes, and any land-cover tiles
    layers: dict[str, Ancillary]
    settings: RunPipeline
    skips: UnreadableScenePolicy
    zones: Zones
    coverage: TileMask  # the tiles that the watersheds reach
    class_names: dict[Label, str] = field(default_factory=dict)  # of a finished map
    map_attributes: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def windows(self) -> list[Window]:
        chunk = self.settings.output.chunk
        return list(chunk_windows(self.grid, chunk, chunk))

    @property
    def note(self) -> str | None:
        of_model = (
            self.land_use.note
            if isinstance(self.land_use, Model)
            else self.map_attributes.get(NOTE)
        )
        return joined_notes([self.composite.note if self.composite else None, of_model])

    @cached_property
    def cube_coverage(self) -> TileMask:
        return self.read_coverage.padded(TILE)  # for the context window

    @property
    def read_coverage(self) -> TileMask:
        return needed_coverage(self.coverage, self.settings)

    def features(self, composite: Composite, grid: GeoBox) -> Features:
        """What is at hand for a model to read."""
        return Features((), cube_contents(composite), grid, self.layers)


@dataclass(frozen=True, kw_only=True)
class Plan(LandUsePlan):
    loads: LoadsPlan
    rules: RulesPlan | None
    reference: Reference | None

    @property
    def join(self) -> Crosswalk:
        return self.loads.model.join

    @cached_property
    def direct_levels(self) -> Levels:
        return self.loads.direct_levels(self.settings.loads.direct if self.settings.loads else ())

    def rasters_to_check(self) -> list[Raster]:
        """One band from each of a few scenes, and every other raster that workers read."""
        scenes = self.composite.scenes if self.composite else ()
        others: list[Any] = [surface.source for surface in self.loads.model.surfaces.values()]
        others += [layer.source for layer in self.layers.values()]
        others.append(getattr(getattr(self.land_use, "labels", None), "raster", None))
        return [scene.rasters[0] for scene in scenes[:: 1 + len(scenes) // 3]] + [
            r for r in others if isinstance(r, Raster)
        ]


def cube_contents(composite: Composite) -> CubeContents:
    about = composite.note, composite.quantity, tuple(composite.dates), pixel_size_m(composite.grid)
    return CubeContents(composite.encodings, len(composite.steps), *about)


def needed_coverage(coverage: TileMask, settings: RunPipeline) -> TileMask:
    """Where land use is needed: rules and the retention adjustment look beyond the watersheds."""
    has_rules = bool(settings.land_use.rules or settings.land_use.neighbour_rule)
    return coverage.padded(
        (FARTHEST_PIXELS + 2)
        * (has_rules + bool(settings.loads and settings.loads.retention_radius_m))
    )
