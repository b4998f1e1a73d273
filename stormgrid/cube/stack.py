"""Read the chosen looks into a stack, one band at a time, and combine them.

Holding one band of every day, and not all bands, keeps a deep stack small. The price is that a
pixel's looks are chosen before their bands are known to have data. Where one turns out to have
none, the choice is made again, and the pixels that it changes are read again.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce

import numpy as np

from stormgrid.cube.fill import FEWEST_BANDS, is_fill
from stormgrid.cube.kernels import copy_valid, median_into
from stormgrid.cube.looks import Day, Look, by_day, choose, first_fullest, turns_of
from stormgrid.cube.prefetch import computing, fetching
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.resample import Pixels, View
from stormgrid.grid.wanted import Wanted
from stormgrid.grid.windows import Arrays
from stormgrid.io.reading import FetchedBands, fetch_bands

METHODS = MEDIAN, CLEAREST = ("median", "clearest")
_MEDIAN_PIXELS = 2**18  # to a thread at a time

_Pixels = dict[Look, Wanted]
_Files = list[tuple[list[str], FetchedBands]]  # each file of a scene, and the bands in it


def band_groups(names: Iterable[str], has_stacks: bool) -> list[tuple[str, ...]]:
    """The bands to stack at one time. Bands that share a file are decoded together."""
    return [tuple(names)] if has_stacks else [(name,) for name in names]


def combine(
    looks: Sequence[Look],
    view: View,
    encodings: Mapping[str, Encoding],
    method: str = MEDIAN,
    max_looks: int | None = None,
) -> tuple[Arrays, np.ndarray]:
    """Each band in its stored encoding, and the number of days that each pixel used.

    The looks come clearest first.
    """
    days = list(by_day(looks).values())
    turns = turns_of(looks, view, is_order_used=method == CLEAREST or max_looks is not None)
    choice = choose(turns, view, max_looks)
    shown = choice.used if method == MEDIAN else first_fullest(turns, choice, view)
    layers: Arrays = {}
    pending: np.ndarray | None = None  # all pixels, at first
    while True:
        reads = _reads(days, view, choice.used, shown, pending)
        for name, values in _stacked(reads, view, encodings, method):
            if pending is None:
                layers[name] = values
            else:
                np.copyto(layers[name], values, where=pending)
        pending = np.zeros(view.shape, bool)
        for read in (read for day in reads for read in day):
            read.drop_untagged_fill(pending)
        if not pending.any() and not any(read.lacks_data for day in reads for read in day):
            return layers, choice.n_looks
        used_before, shown_before = choice.used, shown
        choice = choose(turns, view, max_looks)
        shown = choice.used if method == MEDIAN else first_fullest(turns, choice, view)
        pending |= _newly(choice.used, used_before, view) | _newly(shown, shown_before, view)
        if not pending.any():
            return layers, choice.n_looks


def _newly(now: _Pixels, before: _Pixels, view: View) -> np.ndarray:
    """The pixels that take a look now which they did not take before."""
    added = (
        own.pixels & ~before[look].pixels if look in before else own.pixels
        for look, own in now.items()
    )
    return reduce(np.logical_or, added, np.zeros(view.shape, bool))


@dataclass
class _Read:
    """The reading of one look's bands at some pixels."""

    look: Look
    wanted: Wanted  # the pixels whose bands are counted
    shown: Wanted  # those of them that go into the stack
    lacks_data: bool = False  # whether a band had none at a wanted pixel
    # The pixels at which every band so far has held the same fill value, and that value.
    _fills: tuple[np.ndarray, np.ndarray] | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.n_bands = self.look.counts(self.wanted.view)
        reflective = [band for name, band in self.look.bands.items() if name != "lwir"]
        is_tagged = all(band.encoding.nodata == 0 for band in reflective)  # as Landsat's are
        self._may_hide_fill = len(reflective) >= FEWEST_BANDS and not is_tagged

    def fetch(self, names: Sequence[str]) -> _Files:
        by_file = defaultdict(list)
        for name in (name for name in names if name in self.look.bands):
            by_file[self.look.bands[name].href].append(name)
        return [
            (own, fetch_bands([self.look.bands[name] for name in own], self.wanted))
            for own in by_file.values()
        ]

    def put(
        self, name: str, pixels: Pixels, stored: Encoding, row: np.ndarray, is_alone: bool
    ) -> None:
        """Copy one band into a row of the stack, and note where it has no data.

        A look that has the row to itself also fills the pixels that do not use it.
        """
        wanted = self.wanted.pixels
        if self._may_hide_fill and name != "lwir":
            self._watch_for_fill(pixels.values, wanted)
        values, valid = _calibrated(self.look, name, pixels, stored)
        own = row if is_alone else np.empty_like(row)
        masks = (mask.reshape(-1).view(np.uint8) for mask in (valid, wanted))
        if copy_valid(values.reshape(-1), *masks, row.dtype.type(stored.fill), own.reshape(-1)):
            self.n_bands -= wanted & ~valid
            self.lacks_data = True
        if not is_alone:
            np.copyto(row, own, where=self.shown.pixels)

    def _watch_for_fill(self, values: np.ndarray, wanted: np.ndarray) -> None:
        if self._fills is None:
            places = np.flatnonzero(is_fill([values]) & wanted).astype(np.uint32)
            self._fills = places, values.take(places)
        else:
            places, fills = self._fills
            is_same = values.take(places) == fills
            self._fills = places[is_same], fills[is_same]

    def drop_untagged_fill(self, pending: np.ndarray) -> None:
        """Drop pixels whose bands, all read, hold one fill value. Stacked ones become pending."""
        if self._fills is not None:
            places = self._fills[0]
            pending.reshape(-1)[places[self.n_bands.take(places) > 0]] = True
            self.n_bands.put(places, 0)


def _reads(
    days: Sequence[Day], view: View, used: _Pixels, shown: _Pixels, pending: np.ndarray | None
) -> list[list[_Read]]:
    """The looks to read at the pending pixels, for each day that has any."""
    each_day = []
    for day in days:
        reads = []
        for look in (look for look in day if look in used):
            if pending is None:
                reads.append(_Read(look, used[look], shown[look]))
            elif (pixels := used[look].pixels & pending).any():
                np.copyto(look.counts(view), len(look.bands), where=pixels)  # to count anew
                own = Wanted(view, shown[look].pixels & pending)
                reads.append(_Read(look, Wanted(view, pixels), own))
        if reads:
            each_day.append(reads)
    return each_day


def _stacked(
    days: list[list[_Read]], view: View, encodings: Mapping[str, Encoding], method: str
) -> Iterator[tuple[str, np.ndarray]]:
    """Each band's name and its composite. Later bands are fetched while one is being decoded."""
    scenes = [read.look.scene for day in days for read in day]
    is_remote = any(scene.is_remote for scene in scenes)
    groups = band_groups(encodings, has_stacks=any(scene.is_stack for scene in scenes))
    jobs = [(group, day) for group in groups for day in days]
    fetched = fetching(lambda job: [read.fetch(job[0]) for read in job[1]], jobs, is_remote)
    room: dict[tuple[int, str], np.ndarray] = {}  # one band's stack serves the next
    for group in groups:
        stacks = {}
        for position, name in enumerate(group):
            dtype, fill = encodings[name].dtype, encodings[name].fill
            if method == CLEAREST or len(days) < 2:  # its one row is the composite
                stacks[name] = np.full((1, *view.shape), fill, dtype)
                continue
            if (position, dtype) not in room:
                room[position, dtype] = np.empty((len(days), *view.shape), dtype)
            stacks[name] = room[position, dtype]
        stack_day = partial(_stack_day, stacks, encodings, method)
        own_jobs = zip(range(len(days)), days, fetched, strict=False)
        computing(stack_day, own_jobs, is_remote)
        for name, stack in stacks.items():
            fill = encodings[name].fill
            yield name, stack[0] if len(stack) == 1 else _median(stack, fill, is_remote)


def _stack_day(
    stacks: Arrays,
    encodings: Mapping[str, Encoding],
    method: str,
    job: tuple[int, list[_Read], list[_Files]],
) -> None:
    """Decode one day's scenes into its row of each stack. With "clearest", days share one row."""
    at, reads, files_by_read = job
    rows = {name: stack[at if method == MEDIAN else 0] for name, stack in stacks.items()}
    is_alone = method == MEDIAN and len(reads) == 1
    for name, row in rows.items():
        if method == MEDIAN and not (is_alone and name in reads[0].look.bands):
            row.fill(encodings[name].fill)
    for read, files in zip(reads, files_by_read, strict=True):
        for names, file in files:
            for name, pixels in zip(names, file.decode(), strict=True):
                read.put(name, pixels, encodings[name], rows[name], is_alone)


def _median(stack: np.ndarray, fill: float, is_remote: bool) -> np.ndarray:
    out = np.empty(stack.shape[1:], stack.dtype)
    by_pixel, flat = stack.reshape(len(stack), -1), out.reshape(-1)
    runs = [slice(start, start + _MEDIAN_PIXELS) for start in range(0, out.size, _MEDIAN_PIXELS)]
    computing(lambda run: median_into(by_pixel, fill, flat, run), runs, is_remote)
    return out


def _calibrated(look: Look, name: str, pixels: Pixels, stored: Encoding) -> Pixels:
    """A band in the cube's encoding. Digital numbers that are stored as they are pass untouched."""
    values, valid = pixels
    if stored.is_float:
        values = look.bands[name].encoding.decode(values, valid)
    if name == "lwir" and (constants := look.scene.thermal_constants):
        values = _brightness_temperature(values, *constants)
        valid = valid & np.isfinite(values)
    values = np.ascontiguousarray(values, stored.dtype)
    return Pixels(look.curves[name].apply(values, stored) if name in look.curves else values, valid)


def _brightness_temperature(radiance: np.ndarray, k1: float, k2: float) -> np.ndarray:
    return k2 / np.log1p(k1 / np.where(radiance > 0, radiance, np.nan))
