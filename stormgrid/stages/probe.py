"""The checks that need the scenes' pixels. They read a few chunks."""

from dataclasses import replace
from functools import partial

import numpy as np

from stormgrid.cube.composite import Composite
from stormgrid.io.rasters import band_count
from stormgrid.landuse.features.spec import resolve_features
from stormgrid.landuse.label_counts import LabelCounts
from stormgrid.landuse.training.sampling import Sampler, no_imagery_error
from stormgrid.stages.plan import LandUsePlan, cube_contents

_PROBED = 4


def probe_scenes(plan: LandUsePlan) -> None:
    if plan.composite:
        plan.skips.trying(partial(_probe, plan), plan.composite)


def _probe(plan: LandUsePlan, composite: Composite) -> None:
    source = plan.land_use
    if composite.is_remote:  # pixels would be fetched twice, so one header has to do
        raster = composite.scenes[0].rasters[0]
        band_count(raster.href, "band", raster.access)
    elif isinstance(source, LabelCounts):
        read = replace(composite, grid=source.grid)
        nothing = np.zeros(len(source.counts))
        features = plan.features(composite, source.grid)
        features = replace(features, inputs=resolve_features("bands", features.cube))
        counter = Sampler(source.labels, source.legend, features, nothing)
        if not any(counter(window, read(window))[1].any() for window in source.windows):
            raise no_imagery_error(source)
    else:
        spread = np.unique(np.linspace(0, len(plan.windows) - 1, _PROBED + 2).astype(int)[1:-1])
        chunks = [composite(plan.windows[at]) for at in spread]
        source.trained_on.check_values(
            cube_contents(composite), chunks, len(plan.windows) == len(chunks) or len(chunks) > 2
        )
