"""Short names for all that goes into a result, so that a rerun can tell what is still good."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from uuid import uuid4

from odc.geo.geobox import GeoBox

from stormgrid._version import __version__
from stormgrid.catalog.scenes import Scene
from stormgrid.cube.composite import Composite
from stormgrid.grid.coordinates import crs_of
from stormgrid.grid.windows import Window
from stormgrid.io.rasters import Raster
from stormgrid.io.storage.archives import split_member
from stormgrid.io.storage.http import validator
from stormgrid.io.storage.paths import storage_path
from stormgrid.io.storage.urls import BUCKET_SCHEMES, is_url, redact
from stormgrid.landuse.label_counts import LabelCounts
from stormgrid.landuse.model import Model
from stormgrid.stages.plan import LandUsePlan, Plan

_ELSEWHERE: dict[str, Any] = {"scenes": True, "impervious": True, "water": True, "output": {"path"}}
_RULE_KEYS = ("rules", "layers", "neighbour_rule")


def digest(*parts: Any) -> str:
    def plain(value: Any) -> Any:
        return (
            hashlib.sha256(value.tobytes()).hexdigest()
            if hasattr(value, "tobytes")
            else repr(value)
        )

    return hashlib.sha256(json.dumps([__version__, *parts], default=plain).encode()).hexdigest()[
        :20
    ]


def _stamp(href: str) -> Any:
    """A file that cannot show that it is unchanged counts as changed."""
    if is_url(href) and not href.startswith(BUCKET_SCHEMES):
        return validator(href) or uuid4().hex
    return storage_path((split_member(href) or [href])[0]).stamp()


def stamped(settings: Any) -> Any:
    """Settings, with each file's stamp beside its name."""
    if isinstance(settings, dict):
        return {
            key: value if key == "catalog" else stamped(value) for key, value in settings.items()
        }
    if isinstance(settings, list | tuple):
        return list(map(stamped, settings))
    is_file = isinstance(settings, str) and (is_url(settings) or Path(settings).is_absolute())
    return [redact(settings), _stamp(settings)] if is_file else settings


def of_grid(grid: GeoBox) -> Any:
    return grid.shape.yx, grid.affine[:6], crs_of(grid).proj.to_wkt()


def of_rasters(rasters: Iterable[Raster]) -> list[Any]:
    """A catalog's remote files are taken never to change under one link, unless it says so."""
    return [(r.name, r.band, r.encoding, is_url(r.href) or _stamp(r.href)) for r in rasters]


def of_label_counts(labelled: LabelCounts) -> Any:
    only = getattr(labelled.labels, "only", None)
    return of_grid(labelled.grid), only and only.tiles, sorted(labelled.counts.items())


def of_scene(scene: Scene) -> str:
    files = of_rasters(scene.rasters)
    masks = [(mask.patterns, mask.values) for mask in scene.masks]
    return digest(
        scene.id, scene.time, scene.updated, list(scene.bands), files, masks, scene.grid.affine[:6]
    )


@dataclass(frozen=True)
class Fingerprints:
    plan: LandUsePlan

    @cached_property
    def _scenes(self) -> dict[int, str]:
        composite = self.plan.composite
        return {id(scene): of_scene(scene) for scene in composite.scenes} if composite else {}

    @cached_property
    def _grid(self) -> str:
        return digest(of_grid(self.plan.grid))

    @cached_property
    def _settings(self) -> dict[str, Any]:
        return stamped(self.plan.settings.model_dump(exclude=_ELSEWHERE))

    def imagery(self, composite: Composite | None, window: Window | None = None) -> str:
        """Of a window, or of everything."""
        if composite is None:
            return ""
        wanted = self.plan.settings.scenes
        is_matched = bool(wanted and wanted.match_histograms)  # then any scene can change any other
        steps = composite.steps
        if window and not is_matched:
            steps = [composite.touching(step, window) for step in range(len(steps))]
        scenes = [[self._scenes[id(scene)] for scene in step] for step in steps]
        return digest(self._grid, composite.encodings, composite.method, is_matched, scenes)

    def training(self, composite: Composite, labelled: LabelCounts) -> str:
        levels = getattr(self.plan, "direct_levels", {})
        given = {
            key: value
            for key, value in self._settings["land_use"].items()
            if key not in ("classes", "reference", *_RULE_KEYS)
        }
        return digest(self.imagery(composite), given, of_label_counts(labelled), repr(levels))

    def land_use(self, model: Model | None) -> str:
        """Apart from the imagery."""
        given = self._settings["land_use"]
        source = (
            model.to_dict()
            if model
            else [given["map"], given["nodata"], [item.id for item in self.plan.items]]
        )
        return digest(source, given["ancillary"], [given[key] for key in _RULE_KEYS])

    def map(self, model: Model | None, composite: Composite | None) -> str:
        return digest(self.land_use(model), self.imagery(composite))

    def mosaic(self, model: Model | None) -> str:
        """What all of its chunks share."""
        settings, checked = self._settings, self.plan.settings.land_use.checked_against
        assert isinstance(self.plan, Plan)
        sections = (settings[name] for name in ("loads", "scenarios", "output"))
        return digest(
            self._grid,
            self.land_use(model),
            self.plan.join.records(),
            stamped(checked and checked.model_dump()),
            *sections,
        )

    def run(self, model: Model | None, composite: Composite | None) -> str:
        return digest(self.mosaic(model), self.imagery(composite), self._settings["area"])
