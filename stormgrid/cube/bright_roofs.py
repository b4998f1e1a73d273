"""Find bright roofs that the cloud mask takes for cloud on nearly every date.

Real clouds move. So a small patch that is flagged again and again, while the ground all round it
is clear on those same dates, is taken for ground. It is used on just those dates.
"""

from collections.abc import Callable, Collection, Sequence
from datetime import date

import numpy as np

from stormgrid.catalog.scenes import Scene
from stormgrid.cube.looks import by_day
from stormgrid.cube.skies import CLOUD, UNSEEN, read_skies
from stormgrid.grid.resample import View
from stormgrid.grid.windows import Window, relative_to, shape_of

FEWEST_DAYS = 3
_NEARLY_ALWAYS = 0.8
_WIDEST_PATCH = 64  # pixels, with its ring; anything wider may be a cloud that sits on a hill
_RING = 2  # pixels out from the flags, whose outline shifts by a pixel between dates
_MOST_OF_RING_OBSCURED = 0.1
_CLEARANCE = 8  # pixels, from an obscured part of a ring: a cloud may reach in there
_HALO = _WIDEST_PATCH + _RING + 1
_EDGE = _CLEARANCE + 2 * _RING  # flags further than this inside a window need no halo


def unflagged_skies(
    scenes: list[Scene],
    scenes_over: Callable[[Window], list[Scene]],
    view: View,
    max_looks: int | None,
) -> dict[int, np.ndarray]:
    """The skies of the scenes over a view, by their `id()`, without the cloud flags of roofs.

    A halo is read only if a patch may cross the view's edge. A pixel gets the same answer in any
    view. One that is clear on `max_looks` days has no need to be taken for a roof.
    """
    days, held = list(by_day(scenes).values()), view
    if len(days) < FEWEST_DAYS:
        return {}
    own, is_short = read_skies(days, view, max_looks)
    daily = _daily_skies(days, own)
    persistent = _persistent(daily.values(), is_short)
    if n_persistent := np.count_nonzero(persistent):
        is_near_edge = n_persistent > np.count_nonzero(persistent[_EDGE:-_EDGE, _EDGE:-_EDGE])
        if is_near_edge or max_looks:  # the ground round a patch must be seen on every day
            held = View(view.grid, with_halo(view.window)) if is_near_edge else view
            around = list(by_day(scenes_over(held.window)).values())
            skies, is_short = read_skies(around, held, max_looks, everywhere=True)
            daily = _daily_skies(around, skies)
            persistent = _persistent(daily.values(), is_short)
        inner = relative_to(view.window, held.window)
        rows, columns, verdicts = _judge(list(daily.values()), persistent, inner)
        is_ground = dict(zip(daily, verdicts, strict=True))
        for scene in (scene for scene in scenes if id(scene) in own):
            ground = is_ground[scene.day]
            own[id(scene)][rows[ground], columns[ground]] &= 0xFF - CLOUD
    return own


def with_halo(window: Window) -> Window:
    """The window, widened to all the pixels whose QA band can change it."""
    rows, columns = (slice(span.start - _HALO, span.stop + _HALO) for span in window)
    return rows, columns


def _daily_skies(days: list[list[Scene]], skies: dict[int, np.ndarray]) -> dict[date, np.ndarray]:
    """One sky for each day. Scenes of one pass overlap at their ends, and count once."""
    daily: dict[date, np.ndarray] = {}
    for scene in (scene for day in days for scene in day if id(scene) in skies):
        sky = skies[id(scene)]
        if (other := daily.setdefault(scene.day, sky)) is not sky:
            daily[scene.day] = both = sky | other
            np.copyto(both, sky, where=~_is_seen(other))
            np.copyto(both, other, where=~_is_seen(sky))
    return daily


def _is_seen(sky: np.ndarray) -> np.ndarray:
    return sky & UNSEEN == 0


def _is_cloudy(sky: np.ndarray) -> np.ndarray:
    return (sky & CLOUD != 0) & _is_seen(sky)


def _persistent(skies: Collection[np.ndarray], is_short: np.ndarray) -> np.ndarray:
    """Which of the pixels that are short of clear days are flagged as cloud on nearly every day."""
    if not is_short.any():
        return is_short
    n_seen, n_cloudy = np.zeros((2, *is_short.shape), np.min_scalar_type(len(skies)))
    for sky in skies:
        n_seen += _is_seen(sky).view(np.uint8)
        n_cloudy += _is_cloudy(sky).view(np.uint8)
    return _is_nearly_always(n_cloudy, n_seen) & is_short


def _is_nearly_always(n_cloudy: np.ndarray, n_days: np.ndarray) -> np.ndarray:
    return (n_cloudy >= FEWEST_DAYS) & (n_cloudy >= _NEARLY_ALWAYS * n_days)


def _grown(pixels: np.ndarray) -> np.ndarray:
    """A mask, grown by one pixel all round. Shifting is far quicker than SciPy's filters."""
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
        obscured = sky[ring] & (CLOUD | UNSEEN) != 0
        n_obscured = np.bincount(ring_patch[obscured], minlength=n_patches + 1)
        clear[:] = (n_obscured <= allowed)[pixel_patch] & _is_seen(sky[pixels])
        if clear.any() and obscured.any():
            tree = spatial.KDTree(ring_points[obscured], balanced_tree=False, compact_nodes=False)
            distances = tree.query(pixel_points[clear], p=np.inf, distance_upper_bound=_CLEARANCE)[
                0
            ]
            clear[clear.copy()] = np.isinf(distances)
    flagged = in_the_clear & np.array([_is_cloudy(sky[pixels]) for sky in skies])
    is_roof = _is_nearly_always(flagged.sum(axis=0), in_the_clear.sum(axis=0))
    return rows, columns, flagged & is_roof
