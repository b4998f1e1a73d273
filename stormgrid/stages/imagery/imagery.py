"""What later stages know of a cube: its composite, its cache keys, and where it is stored."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from odc.geo.geobox import GeoBox
from pydantic import Field

from stormgrid.config.section import Section
from stormgrid.config.types import Integer, one_of
from stormgrid.cube.composite import Composite
from stormgrid.cube.histogram_matching import matched
from stormgrid.cube.looks import MOST_LOOKS
from stormgrid.cube.stack import METHODS
from stormgrid.engine.cache_keys import cache_key, cache_keys
from stormgrid.engine.session import Workers
from stormgrid.errors import recording_warnings, warn
from stormgrid.grid.coordinates import pixel_size_m
from stormgrid.grid.tile_mask import TileMask
from stormgrid.grid.windows import Window, overlap, place_in, relative_to, whole
from stormgrid.io.zarr.halo_cache import HaloCache
from stormgrid.landuse.features.spec import CubeContents
from stormgrid.stages.imagery.unreadable import UnreadableScenePolicy


class CompositeConfig(Section):
    in_table = "scenes"

    composite: Annotated[str, one_of(METHODS, "composite")] = METHODS[0]
    """How the clear views of a pixel are combined: "median", or "clearest" for the least cloudy
    scene."""
    max_looks: Integer | None = Field(default=None, ge=1, le=MOST_LOOKS)
    """The most clear days that a pixel uses, taken from the clearest scenes first. Ground that has
    so many is not read from further scenes. By default, all are used."""


class CubeConfig(CompositeConfig):
    match_histograms: bool = False
    """Whether to match neighbouring scenes to each other, which hides seams."""


@dataclass(frozen=True)
class Imagery:
    """A composite that is planned or stored, and the keys of its parts."""

    config: CubeConfig
    composite: Composite
    skips: UnreadableScenePolicy = field(compare=False)

    @property
    def contents(self) -> CubeContents:
        composite = self.composite
        return CubeContents(
            encodings=composite.encodings,
            n_periods=composite.n_periods,
            note=composite.note,
            quantity=composite.quantity,
            dates=tuple(composite.dates),
            pixel_size_m=pixel_size_m(composite.grid),
        )

    def __cache_key__(self) -> str:
        return self.key_under(None)

    def key_under(self, window: Window | None) -> str:
        """A cache key of just the scenes that can change the window."""
        if window is None or self.config.match_histograms:  # where any scene can change any other
            return self._key_of_all
        periods = range(self.composite.n_periods)
        return self._key_of([self.composite.deciding(period, window) for period in periods])

    def _key_of(self, positions_by_period: list[np.ndarray]) -> str:
        keys = [self._scene_keys[positions].tobytes() for positions in positions_by_period]
        return cache_key(self._key_without_scenes, b" ".join(keys))

    @cached_property
    def _key_of_all(self) -> str:
        return self._key_of(list(self.composite.is_in_period))

    @cached_property
    def _key_without_scenes(self) -> str:
        # Periods and curves act only through the scenes, and a trailing period moves every day.
        bare = replace(self.composite.without_scenes(), periods=(), curves={})
        return cache_key(self.config, bare)

    @cached_property
    def _scene_keys(self) -> np.ndarray:
        return np.array(cache_keys(self.composite.scenes), bytes)

    def with_curves(self, matched: Composite) -> "Imagery":
        return self if matched is self.composite else replace(self, composite=matched)

    def without_skipped(self) -> "Imagery":
        kept = self.composite.without(record["file"] for record in self.skips.records)
        is_whole = len(kept.scenes) == len(self.composite.scenes)
        return self if is_whole else replace(self, composite=kept)

    def ready_to_read(self, workers: Workers | None = None) -> Composite:
        """The composite, with its histograms matched if that is wanted, by a worker if any."""

        def on_a_worker(composite: Composite) -> Composite:
            assert workers
            ((curves, warnings),) = workers.each(
                "Matching histograms", MatchHistograms(composite), [None]
            )
            for message in warnings:
                warn(message)
            return replace(composite, curves=curves)

        if not self.config.match_histograms or self.composite.curves:
            return self.composite
        return self.skips.trying(on_a_worker if workers else matched, self.composite)


@dataclass(frozen=True)
class MatchHistograms:
    composite: Composite

    def __call__(self, _: None) -> tuple[Any, list[str]]:
        with recording_warnings(quietly=True) as warnings:
            return matched(self.composite).curves, warnings


@dataclass(frozen=True)
class StoredCube:
    cache: HaloCache
    tiles: TileMask  # those that it holds

    def covers(self, grid: GeoBox, tiles: TileMask) -> bool:
        """Whether the cube is on this grid, and holds all of these tiles."""
        return grid == self.cache.grid and not (tiles.tiles & ~self.tiles.tiles).any()

    def holding(self, grid: GeoBox, window: Window) -> Window | None:
        """The cube's own window for one of an aligned grid, or None unless it holds it all."""
        own = relative_to(window, place_in(grid, self.cache.grid))
        is_held = overlap(own, whole(self.cache.grid)) == own and self.tiles.under(own).all()
        return own if is_held else None
