"""Choose, from the masks alone, which scenes each pixel uses. So no band is read in vain."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date
from functools import partial, reduce
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

import numpy as np

from stormgrid.catalog.scenes import Mask, Scene
from stormgrid.cube.prefetch import computing, fetching
from stormgrid.cube.skies import UNREAD, rounds
from stormgrid.errors import InputError
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.resample import Pixels, View
from stormgrid.grid.wanted import Wanted
from stormgrid.io.raster_files import band_file
from stormgrid.io.reading import FetchedBands, fetch_bands

MOST_LOOKS = 10_000
GOOD_MAX_LOOKS = 12  # what `init` writes; benchmarks/looks.py measures what it costs
BYTES_OF_A_LOOK = 2  # per pixel, without its bands, rounded up
_PAST_FIRST_MASK = UNREAD - 1


class MatchingCurve(NamedTuple):
    """Stored values of one scene, and what they become to match its neighbour."""

    given: np.ndarray
    matched: np.ndarray

    def apply(self, values: np.ndarray, stored: Encoding) -> np.ndarray:
        # Interpolating the shift carries the ends' shifts on beyond them, so nothing is clipped.
        shifted = values + np.interp(values, self.given, self.matched - self.given)
        if stored.is_float:
            return shifted.astype(stored.dtype)
        limits = np.iinfo(stored.dtype)
        digital_numbers = np.rint(shifted).clip(limits.min, limits.max).astype(stored.dtype)
        beside_fill = stored.fill + (1 if stored.fill < limits.max else -1)
        return np.where(digital_numbers == stored.fill, beside_fill, digital_numbers)


class Look:
    """One scene over one view.

    `n_bands` is how many bands each pixel has. It is 0 where a mask drops the pixel, and is taken
    to be all of them until they are read. Its two highest values stand for masks not yet read.
    """

    def __init__(
        self,
        scene: Scene,
        encodings: Mapping[str, Encoding],
        curves: Mapping[str, MatchingCurve] | None = None,
        sky: np.ndarray | None = None,
    ) -> None:
        self.scene, self.day, self.curves = scene, scene.day, curves or {}
        self.bands = {name: band for name, band in scene.bands.items() if name in encodings}
        self.n_bands: np.ndarray | None = None
        if sky is not None:
            is_clear, is_unread = (sky == 0).view(np.uint8), (sky == UNREAD).view(np.uint8)
            self.n_bands = is_clear * np.uint8(_PAST_FIRST_MASK) + is_unread * np.uint8(UNREAD)

    def counts(self, view: View) -> np.ndarray:
        """The array `n_bands`, which takes no memory until a pixel has need of the scene."""
        if self.n_bands is None:
            self.n_bands = np.full(view.shape, UNREAD, np.uint8)
        return self.n_bands


_Dated = TypeVar("_Dated", Scene, Look)
Day = Sequence[Look]  # the scenes of one pass overlap at their ends, and count once


class Turn(NamedTuple):
    """A day, and the pixels for which it comes next."""

    day: Day
    pixels: np.ndarray | None  # None stands for all


class ChosenLooks(NamedTuple):
    used: dict[Look, Wanted]  # the pixels that use it; a look that none uses is left out
    n_looks: np.ndarray


def checked_max_looks(given: Any) -> int | None:
    if given is None:
        return None
    is_whole = isinstance(given, Integral) and not isinstance(given, bool)
    if not is_whole or not 0 < int(given) <= MOST_LOOKS:
        raise InputError(
            f"max_looks is {given!r}. Give a whole number of days from 1 to {MOST_LOOKS:,}, or "
            "leave it out to use them all."
        )
    return int(given)


def turns_of(looks: Sequence[Look], view: View, is_order_used: bool) -> list[Turn]:
    """The order in which pixels try the days, given the looks clearest first.

    A day of several scenes ranks at each pixel as the clearest of them that covers it. So no
    scene that merely touches the view has a say.
    """
    days, turns = by_day(looks), []
    if not is_order_used:
        return [Turn(day, None) for day in days.values()]
    unranked = {key: np.ones(view.shape, bool) for key, day in days.items() if len(day) > 1}
    for look in looks:
        day, pixels = days[look.day], unranked.get(look.day)
        if pixels is not None and look is not day[-1]:
            covered = reduce(np.logical_or, map(view.covered_by, look.scene.grids))
            pixels, unranked[look.day] = pixels & covered, pixels & ~covered
        if pixels is None or pixels.any():
            turns.append(Turn(day, pixels))
    return turns


def by_day(views: Sequence[_Dated]) -> dict[date, list[_Dated]]:
    """Scenes or looks grouped by their day, in the order given."""
    days = defaultdict(list)
    for each in views:
        days[each.day].append(each)
    return days


def choose(turns: Sequence[Turn], view: View, max_looks: int | None) -> ChosenLooks:
    """Give each pixel its first clear days, and of each the first scene with the most bands."""
    used, n_looks = dict[Look, Wanted](), np.zeros(view.shape, np.uint16)
    for batch, lacking in rounds(turns, n_looks, max_looks):
        looks = dict.fromkeys(look for turn in batch for look in turn.day)
        _read_masks(list(looks), view, lacking)
        for day, own_pixels in batch:
            most_bands = reduce(np.maximum, (look.counts(view) for look in day))
            is_open = most_bands > 0
            if own_pixels is not None:
                is_open &= own_pixels
            if max_looks:
                is_open &= n_looks < max_looks
            n_looks += is_open
            for look in day:
                pixels = is_open & (look.counts(view) == most_bands) if day[1:] else is_open
                if pixels.any():
                    so_far = used[look].pixels | pixels if look in used else pixels
                    used[look] = Wanted(view, so_far)
                    is_open = is_open & ~pixels
    return ChosenLooks(used, n_looks)


def first_fullest(turns: Sequence[Turn], choice: ChosenLooks, view: View) -> dict[Look, Wanted]:
    """Keep for each pixel only its first look with the most bands, so that none are mixed."""
    counts = (look.counts(view) * own.pixels for look, own in choice.used.items())
    most_bands = reduce(np.maximum, counts, np.zeros(view.shape, np.uint8))
    shown = dict.fromkeys(choice.used, Wanted(view, np.zeros(view.shape, bool)))
    is_open = most_bands > 0
    for day, own_pixels in turns:
        for look in (look for look in day if look in choice.used):
            pixels = is_open & choice.used[look].pixels & (look.counts(view) == most_bands)
            if own_pixels is not None:
                pixels &= own_pixels
            shown[look] = Wanted(view, shown[look].pixels | pixels)
            is_open &= ~pixels
    return shown


class _Masking(NamedTuple):
    look: Look
    wanted: Wanted  # the pixels that are being judged
    masks: list[tuple[Mask, FetchedBands]]
    if_clear: int  # what their `n_bands` becomes


def _read_masks(looks: list[Look], view: View, lacking: np.ndarray | None) -> None:
    """Read the looks' masks, cloud first, so that the others are fetched only where it is clear."""
    is_remote = any(look.scene.is_remote for look in looks)
    view.look_up({raster.grid for look in looks for raster in look.scene.rasters})
    for stage in (UNREAD, _PAST_FIRST_MASK):
        fetch = partial(_fetch_masks, view=view, lacking=lacking, stage=stage)
        computing(_apply_masks, filter(None, fetching(fetch, looks, is_remote)), is_remote)


def _fetch_masks(look: Look, view: View, lacking: np.ndarray | None, stage: int) -> _Masking | None:
    pixels = look.counts(view) == stage
    if lacking is not None:
        pixels &= lacking
    if not pixels.any():
        return None
    masks = look.scene.masks[:1] if stage == UNREAD else look.scene.masks[1:]
    if stage == UNREAD and not any(0 in mask.values for mask in masks):
        _drop_beyond_edges(look, view, pixels)  # no mask would
    wanted = Wanted(view, pixels)
    fetched = [(mask, fetch_bands([mask.raster], wanted)) for mask in masks]
    return _Masking(look, wanted, fetched, _PAST_FIRST_MASK if stage == UNREAD else len(look.bands))


def _drop_beyond_edges(look: Look, view: View, pixels: np.ndarray) -> None:
    one_per_grid = {band.grid: band for band in look.bands.values()}.values()
    covered = (view.covered_by(band_file(band).grid) for band in one_per_grid)
    is_beyond = pixels & ~reduce(np.logical_or, covered, np.zeros(view.shape, bool))
    np.copyto(look.counts(view), 0, where=is_beyond)
    pixels &= ~is_beyond


def _apply_masks(masking: _Masking) -> None:
    look, wanted, masks, if_clear = masking
    is_clear = pixels = wanted.pixels
    for mask, fetched in masks:
        is_clear = is_clear & ~_dropped(mask, fetched.decode()[0])
    assert look.n_bands is not None
    look.n_bands *= ~pixels
    look.n_bands += is_clear.view(np.uint8) * np.uint8(if_clear)


def _dropped(mask: Mask, pixels: Pixels) -> np.ndarray:
    flags, valid = pixels
    # Where 0 means "nothing wrong", a nodata tag of 0 must not hide the scene.
    dropped: np.ndarray = ~valid & (flags != 0)
    for value in mask.values:
        dropped |= flags == value
    if mask.patterns:
        # What is not valid has been dropped by now, or has no bit set.
        flags = np.where(valid, flags, 0) if flags.dtype.kind == "f" else flags
        flags = flags.astype(np.uint16, copy=False)
        single_bits = sum(pattern for pattern in mask.patterns if pattern.bit_count() == 1)
        dropped |= (flags & single_bits) != 0
        for pattern in mask.patterns:
            if pattern.bit_count() > 1:
                dropped |= (flags & pattern) == pattern
    return dropped
