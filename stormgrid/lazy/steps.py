"""Run a run's own per-chunk steps over Dask arrays."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from stormgrid.grid.windows import Arrays, Window, chunk_windows, whole
from stormgrid.io.xarray import Chunks, decoded, lazy_dataset, with_halo
from stormgrid.stages.steps import FusedSteps, Step
from stormgrid.zonal.sums import ZonalStats, ZonalSums
from stormgrid.zonal.zones import Zones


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
    layers, _ = steps.layers(window, limits, dict(zip(names, blocks, strict=True)))
    return layers


def sum_chunks(
    function: Callable[[ZonalStats, Arrays], ZonalSums],
    zones: Zones,
    layers: Mapping[str, da.Array],
) -> Sequence[ZonalSums]:
    """Compute the function on each chunk that a zone reaches. The layers are chunked alike."""
    height, width = map(int, next(iter(layers.values())).chunksize[-2:])
    # Optimising each layer apart would fuse, and so repeat, the work that they share.
    blocks = {name: data.to_delayed(optimize_graph=False) for name, data in layers.items()}
    tasks = []
    for window in chunk_windows(zones.grid, height, width):
        if len((under := zones.under(window)).indices):
            at = window[0].start // height, window[1].start // width
            own = {name: parts[(..., *at)].item() for name, parts in blocks.items()}
            tasks.append(
                dask.delayed(partial(function, ZonalStats(zones.grid, window, under)))(own)
            )
    return dask.compute(*tasks)
