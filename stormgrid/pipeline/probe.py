"""The checks that need the scenes' pixels. They usually stop at the first chunk."""

from dataclasses import replace
from functools import partial

import numpy as np

from stormgrid.cube.composite import Composite
from stormgrid.io.rasters import band_count
from stormgrid.landuse.census import Census
from stormgrid.landuse.samples import Sampler, no_imagery_error
from stormgrid.pipeline.plan import Plan, cube_contents


def probe_scenes(plan: Plan) -> None:
    if plan.composite:
        plan.skips.trying(partial(_probe, plan), plan.composite)


def _probe(plan: Plan, composite: Composite) -> None:
    contents, source = cube_contents(composite), plan.land_use
    if composite.is_remote:  # pixels would be fetched twice, so one header has to do
        raster = composite.scenes[0].rasters[0]
        band_count(raster.href, "band", raster.access)
    elif isinstance(source, Census):
        read, nothing = replace(composite, grid=source.grid), np.zeros(len(source.counts))
        counter = Sampler(source.labels, source.grid, source.legend, contents, nothing)
        if not any(counter(window, read(window))[1].any() for window in source.windows):
            raise no_imagery_error(source)
    else:
        middle = len(plan.windows) // 2
        for window in plan.windows[middle : middle + 3]:
            if source.trained_on.check_values(contents, composite(window)):
                break
