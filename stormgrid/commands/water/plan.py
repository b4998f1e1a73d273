"""Check a [water] pipeline, and choose its date."""

from dataclasses import dataclass, replace
from datetime import date

import pandas as pd
import pystac

from stormgrid.commands.schema import WaterPipeline
from stormgrid.cube.composite import Composite
from stormgrid.grid.windows import Window, chunk_windows
from stormgrid.landuse.features.ancillary import open_ancillary
from stormgrid.stages.area import AreaOfInterest
from stormgrid.stages.finding import find_scenes
from stormgrid.stages.unreadable import UnreadableScenePolicy
from stormgrid.water.field import read_field_samples, sampled_days
from stormgrid.water.finding import INDEX, POLYGONS, QA, Finder, qa_of


@dataclass(frozen=True)
class WaterPlan:
    settings: WaterPipeline
    finder: Finder  # over every scene
    windows: list[Window]
    items: list[pystac.Item]
    skips: UnreadableScenePolicy
    field: tuple[str, pd.DataFrame] | None

    def days_to_try(self, scenes: Composite) -> list[date]:
        """Those that have field samples, if any do."""
        days = sorted({scene.day for scene in scenes.scenes})
        return (
            self.field and sampled_days(self.field[1], days, self.settings.water.max_days)
        ) or days


def plan_water(settings: WaterPipeline) -> WaterPlan:
    given, wanted, chunk = settings.water, settings.scenes, settings.output.chunk
    field = (
        read_field_samples(given.field_samples, given.value_column) if given.field_samples else None
    )
    area, skips = AreaOfInterest.of(settings.area), UnreadableScenePolicy(wanted.skip_unreadable)
    found = find_scenes(wanted, area.bbox, skips)
    _, _, grid = area.fix_grid([scene.grid for scene in found.scenes], "the scenes", chunk)
    composite = Composite.of(found.scenes, (), grid, wanted.composite)
    _, coverage = area.zones_on(grid)
    reflective = {name: e for name, e in composite.encodings.items() if name != "lwir"}
    polygons = (
        open_ancillary("water", given.polygons, grid, layer=given.layer) if given.polygons else None
    )
    has_qa = all(map(qa_of, found.scenes)) and given.threshold is None
    source = POLYGONS if polygons else given.find or (QA if has_qa else INDEX)
    finder = Finder(
        replace(composite, encodings=reflective), coverage, source, polygons, given.threshold
    )
    finder.check()
    windows = [w for w in chunk_windows(grid, chunk, chunk) if coverage.under(w).any()]
    return WaterPlan(settings, finder, windows, found.items, skips, field)
