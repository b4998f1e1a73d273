"""A sky is a scene's QA_PIXEL flags over a view, a byte a pixel, which is 0 where it is clear."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np

from stormgrid.catalog.landsat import QA_PIXEL_PATTERNS
from stormgrid.catalog.scenes import Scene
from stormgrid.cube.prefetch import computing, fetching
from stormgrid.grid.resample import View
from stormgrid.grid.wanted import Wanted
from stormgrid.io.reading import FetchedBands, fetch_bands

_Day = TypeVar("_Day")

UNSEEN, CLOUD = 0b1, 0b1010  # the bits for fill, and for cloud and the dilation round it
UNREAD = 0xFF  # no sky has all these bits
_ALL_BITS = sum(QA_PIXEL_PATTERNS)


def rounds(
    days: Sequence[_Day], n_looks: np.ndarray, max_looks: int | None
) -> Iterator[tuple[Sequence[_Day], np.ndarray | None]]:
    """The days whose masks to read next, and the pixels that lack looks, or None for all pixels.

    The caller adds to `n_looks` between rounds. Each round waits for the network, so rounds grow
    longer, and a few masks may be read that turn out not to be needed.
    """
    if max_looks is None:
        yield days, None
        return
    start, n_rounds = 0, 0
    while start < len(days) and (shortfall := max_looks - int(n_looks.min())) > 0:
        stop = start + max(shortfall, 2**n_rounds // 2)
        yield days[start:stop], n_looks < max_looks
        start, n_rounds = stop, n_rounds + 1


def read_skies(
    days: list[list[Scene]], view: View, max_looks: int | None, everywhere: bool = False
) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """The skies by their scenes' `id()`, and which pixels are clear on under `max_looks` days.

    Unless they are wanted `everywhere`, pixels that have so many are `UNREAD` in later scenes.
    """
    skies: dict[int, np.ndarray] = {}
    n_clear = np.zeros(view.shape, np.uint16)
    for batch, lacking in rounds(days, n_clear, None if everywhere else max_looks):
        scenes = [scene for day in batch for scene in day if _has_sky(scene)]
        skies |= zip(map(id, scenes), _read(scenes, Wanted(view, lacking)), strict=True)
        for day in batch if max_looks else ():
            if own := [skies[id(scene)] == 0 for scene in day if id(scene) in skies]:
                n_clear += np.logical_or.reduce(own)
    return skies, n_clear < (max_looks or 1)


def _has_sky(scene: Scene) -> bool:
    return bool(scene.masks) and scene.masks[0].patterns == QA_PIXEL_PATTERNS


def _read(scenes: list[Scene], wanted: Wanted) -> list[np.ndarray]:
    is_remote = any(scene.is_remote for scene in scenes)
    rasters = [scene.masks[0].raster for scene in scenes]
    wanted.view.look_up({raster.grid for raster in rasters})
    fetched = fetching(lambda raster: fetch_bands([raster], wanted), rasters, is_remote)
    return computing(_as_sky, fetched, is_remote)


def _as_sky(fetched: FetchedBands) -> np.ndarray:
    ((values, valid),) = fetched.decode()
    whole_numbers = np.where(valid, values, 0).astype(int) if values.dtype.kind == "f" else values
    sky: np.ndarray = whole_numbers.astype(np.uint8) & _ALL_BITS
    sky |= (~valid | (values == 0)).view(np.uint8)
    if not fetched.wanted.is_all:
        np.copyto(sky, UNREAD, where=~fetched.wanted.pixels)
    return sky
