"""Find bright roofs that the cloud mask takes for cloud on nearly every date.

Real clouds move. So a small patch that is flagged again and again, while the ground all round it
is clear on those same dates, is taken for ground. It is used on just those dates.
"""

from collections.abc import Callable, Collection, Sequence
from datetime import date
from functools import partial

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.catalog.landsat import QA_PIXEL_PATTERNS
from stormgrid.catalog.scenes import Scene
from stormgrid.grid.resample import cells_under
from stormgrid.grid.windows import Window, relative_to, shape_of
from stormgrid.io.remote.pools import concurrently

_ALL_BITS = sum(QA_PIXEL_PATTERNS)
_UNSEEN, _CLOUD = 0b1, 0b1010  # QA_PIXEL's bits for fill, and for cloud and the dilation round it
FEWEST_DAYS = 3
_NEARLY_ALWAYS = 0.8
_WIDEST_PATCH = 64  # pixels, with its ring; anything wider may be a cloud that sits on a hill
_RING = 2  # pixels out from the flags, whose outline shifts by a pixel between dates
_MOST_OF_RING_OBSCURED = 0.1
_CLEARANCE = 8  # pixels, from an obscured part of a ring: a cloud may reach in there
_HALO = _WIDEST_PATCH + _RING + 1
_EDGE = _CLEARANCE + 2 * _RING  # flags further than this inside a window need no halo


def _read_skies(scenes: Sequence[Scene], grid: GeoBox, window: Window) -> list[np.ndarray | None]:
    """Each scene's QA_PIXEL flags, a byte a pixel, which is 0 if clear. None without that band."""
    read = partial(_read_sky, grid, window)
    if any(scene.rasters[0].is_remote for scene in scenes):
        return concurrently("windows", read, scenes)
    return list(map(read, scenes))


def _read_sky(grid: GeoBox, window: Window, scene: Scene) -> np.ndarray | None:
    if not scene.masks or scene.masks[0].patterns != QA_PIXEL_PATTERNS:
        return None
    raster = scene.masks[0].raster
    if not raster.is_remote:
        return _as_sky(*raster.read(grid, window))
    raster.fetch(cells := cells_under(raster.grid, grid, window))
    return concurrently("decoding", lambda c: _as_sky(*raster.read(grid, window, c)), [cells])[0]


def _as_sky(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    is_unseen = ~valid | (values == 0)
    whole_numbers = np.where(valid, values, 0).astype(int) if values.dtype.kind == "f" else values
    sky = whole_numbers.astype(np.uint8) & _ALL_BITS
    return sky | is_unseen.view(np.uint8)


def unflagged_skies(
    scenes_over: Callable[[Window], list[Scene]], grid: GeoBox, window: Window
) -> dict[int, np.ndarray]:
    """The skies of the scenes over a window, by their `id()`, without the cloud flags of roofs.

    A halo is read only if a patch may cross the window's edge. A pixel gets the same answer in
    any window.
    """
    scenes, held = scenes_over(window), window
    if len({scene.day for scene in scenes}) < FEWEST_DAYS:
        return {}
    skies = _read_skies(scenes, grid, window)
    own = [(scene, sky) for scene, sky in zip(scenes, skies, strict=True) if sky is not None]
    by_day = _by_day(scenes, skies)
    persistent = _persistent(by_day.values(), shape_of(window))
    if n_persistent := np.count_nonzero(persistent):
        if n_persistent > np.count_nonzero(persistent[_EDGE:-_EDGE, _EDGE:-_EDGE]):
            scenes = scenes_over(held := with_halo(window))
            by_day = _by_day(scenes, _read_skies(scenes, grid, held))
            persistent = _persistent(by_day.values(), shape_of(held))
        inner = relative_to(window, held)
        rows, columns, verdicts = _judge(list(by_day.values()), persistent, inner)
        is_ground = dict(zip(by_day, verdicts, strict=True))
        for scene, sky in own:
            sky[rows[is_ground[scene.day]], columns[is_ground[scene.day]]] &= _ALL_BITS - _CLOUD
    return {id(scene): sky for scene, sky in own}


def with_halo(window: Window) -> Window:
    """All whose QA band can change the window."""
    rows, columns = (slice(span.start - _HALO, span.stop + _HALO) for span in window)
    return rows, columns


def _by_day(scenes: Sequence[Scene], skies: Sequence[np.ndarray | None]) -> dict[date, np.ndarray]:
    """Scenes of one pass overlap at their ends, and count once."""
    by_day: dict[date, np.ndarray] = {}
    for scene, sky in zip(scenes, skies, strict=True):
        if sky is not None:
            other = by_day.setdefault(scene.day, sky)
            if other is not sky:
                both = np.where(other & _UNSEEN, sky, sky | other)
                by_day[scene.day] = np.where(sky & _UNSEEN, other, both)
    return by_day


def _is_seen(sky: np.ndarray) -> np.ndarray:
    return sky & _UNSEEN == 0


def _is_cloudy(sky: np.ndarray) -> np.ndarray:
    return (sky & _CLOUD != 0) & _is_seen(sky)


def _persistent(skies: Collection[np.ndarray], shape: tuple[int, int]) -> np.ndarray:
    n_seen, n_cloudy = np.zeros((2, *shape), np.min_scalar_type(len(skies)))
    for sky in skies:
        n_seen += _is_seen(sky).view(np.uint8)
        n_cloudy += _is_cloudy(sky).view(np.uint8)
    return _is_nearly_always(n_cloudy, n_seen)


def _is_nearly_always(n_cloudy: np.ndarray, n_days: np.ndarray) -> np.ndarray:
    return (n_cloudy >= FEWEST_DAYS) & (n_cloudy >= _NEARLY_ALWAYS * n_days)


def _grown(pixels: np.ndarray) -> np.ndarray:
    """By one pixel all round. Shifting is far quicker than SciPy's filters."""
    padded = np.pad(pixels, 1)
    tall = padded[:-2] | padded[1:-1] | padded[2:]
    return tall[:, :-2] | tall[:, 1:-1] | tall[:, 2:]


def _judge(
    skies: Sequence[np.ndarray], persistent: np.ndarray, wanted: Window
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of small patches within `wanted`, and a (day, pixel) verdict."""
    from scipy import ndimage, spatial  # most chunks never get here

    inside = _grown(persistent)  # and the next pixel out is the ring
    patches, n_patches = ndimage.label(_grown(inside))
    sides = [max(shape_of(box)) for box in ndimage.find_objects(patches)]
    is_small = np.array([0, *sides]) <= _WIDEST_PATCH
    rows, columns = np.nonzero(persistent[wanted] & is_small[patches[wanted]])
    pixels = rows + wanted[0].start, columns + wanted[1].start
    ring = np.nonzero((patches > 0) & ~inside)
    pixel_patch, ring_patch = patches[pixels], patches[ring]
    pixel_points, ring_points = np.column_stack(pixels), np.column_stack(ring)
    allowed = _MOST_OF_RING_OBSCURED * np.bincount(ring_patch, minlength=n_patches + 1)

    in_the_clear = np.zeros((len(skies), len(pixel_patch)), bool)
    for sky, clear in zip(skies, in_the_clear, strict=True):
        obscured = sky[ring] & (_CLOUD | _UNSEEN) != 0
        n_obscured = np.bincount(ring_patch[obscured], minlength=n_patches + 1)
        clear[:] = (n_obscured <= allowed)[pixel_patch] & _is_seen(sky[pixels])
        if clear.any() and obscured.any():
            tree = spatial.KDTree(ring_points[obscured], balanced_tree=False, compact_nodes=False)
            distances, _ = tree.query(
                pixel_points[clear], p=np.inf, distance_upper_bound=_CLEARANCE
            )
            clear[clear.copy()] = np.isinf(distances)
    flagged = in_the_clear & np.array([_is_cloudy(sky[pixels]) for sky in skies])
    is_roof = _is_nearly_always(flagged.sum(axis=0), in_the_clear.sum(axis=0))
    return rows, columns, flagged & is_roof
