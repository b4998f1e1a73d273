"""Run a run's own per-chunk steps over Dask arrays."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from stormgrid.engine.checkpoints import Arrays
from stormgrid.grid.windows import Window, whole
from stormgrid.io.xarray import Chunks, decoded, lazy_dataset, with_halo
from stormgrid.stages.steps import FusedSteps, Step


def lazy_steps(
    steps: Sequence[Step],
    grid: GeoBox,
    chunks: Chunks,
    arrays: Mapping[str, da.Array],
    attributes: Mapping[str, Any],
) -> xr.Dataset:
    """The layers that the steps store, as one task per chunk. `arrays` are what they start from."""
    fused = FusedSteps(tuple(steps))
    function = partial(_apply, fused, whole(grid), tuple(arrays))
    padded = (with_halo(data, fused.halo) for data in arrays.values())
    return decoded(lazy_dataset(fused.schema(grid, attributes), function, chunks, *padded))


def _apply(
    steps: FusedSteps, limits: Window, names: tuple[str, ...], window: Window, *blocks: np.ndarray
) -> Arrays:
    layers, _ = steps(window, limits, dict(zip(names, blocks, strict=True)))
    return layers
