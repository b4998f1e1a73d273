"""A plan as plain data, with what it will cost. A dry run shows this."""

import math
from collections import Counter
from typing import Any

import numpy as np

from stormgrid.cube.composite import STACK_BYTES, Composite
from stormgrid.grid.resample import source_window
from stormgrid.grid.windows import shape_of, whole
from stormgrid.landuse.label_counts import LabelCounts
from stormgrid.landuse.labels import RasterLabels
from stormgrid.stages.plan import Plan

_WORKER_BYTES = 350_000_000  # an idle worker, with its imports and kernels
_SCRATCH_BYTES_PER_PIXEL = 80  # masks, resampling indices and codec buffers


def describe(plan: Plan) -> dict[str, Any]:
    grid, table, composite = plan.grid, plan.join.table, plan.composite
    n_sampled = (
        len(plan.land_use.windows) if composite and isinstance(plan.land_use, LabelCounts) else 0
    )
    n_chunks = sum(bool(plan.coverage.under(window).any()) for window in plan.windows)
    return {
        "pixels": grid.width * grid.height,
        "chunks": n_chunks,
        "tasks": n_chunks * (2 if composite else 1)
        + n_sampled * (2 if plan.settings.land_use.context else 1),
        "bytes_to_read": _bytes_to_read(plan),
        "peak_memory_bytes": _peak_memory_bytes(plan),
        "scenes": describe_scenes(composite) if composite else [],
        "skipped": plan.skips.records,
        "bands": list(composite.encodings) if composite else [],
        "coefficients": {"table": table.name, "sources": list(table.sources)},
        "pollutants": list(table.pollutants),
        "join": plan.join.records(),
    }


def describe_scenes(composite: Composite) -> list[dict[str, Any]]:
    return [
        {"id": scene.id, "datetime": scene.time.isoformat(), "cloud_cover": scene.cloud_cover}
        for scene in sorted(composite.scenes, key=lambda scene: (scene.time, scene.id))
    ]


def _bytes_to_read(plan: Plan) -> int:
    """Of the pixels under the grid, once decompressed."""
    rasters: list[Any] = []
    if plan.composite:
        rasters = [r for scenes in plan.composite.steps for s in scenes for r in s.rasters]
    elif isinstance(plan.land_use, LabelCounts) and isinstance(plan.land_use.labels, RasterLabels):
        rasters = [plan.land_use.labels.raster]
    total = 0
    for (grid, dtype), count in Counter((r.grid, r.encoding.dtype) for r in rasters).items():
        if under := source_window(grid, plan.grid, whole(plan.grid), padded=False):
            total += count * math.prod(shape_of(under)) * np.dtype(dtype).itemsize
    return total


def _peak_memory_bytes(plan: Plan) -> int:
    """Of a worker with one thread."""
    window = plan.windows[0]
    pixels = math.prod(shape_of(window))
    working = pixels * 4 * (len(plan.join.table.pollutants) + 4)
    if composite := plan.composite:
        stack = min(STACK_BYTES, composite.stack_bytes(composite.most_days, window))
        working = max(working, stack) + (len(composite.steps) + 2) * composite.stack_bytes(
            1, window
        )
    return _WORKER_BYTES + working + pixels * _SCRATCH_BYTES_PER_PIXEL
