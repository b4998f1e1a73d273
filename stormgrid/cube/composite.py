"""The cube's chunk function: read the scenes that touch a window, mask each, and combine them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from functools import cached_property, partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import shapely
from odc.geo.geobox import GeoBox

from stormgrid.catalog.criteria import EARLIEST, WIDEN, Period
from stormgrid.catalog.landsat import BANDS
from stormgrid.catalog.scene_table import SceneIndex, SceneTable
from stormgrid.catalog.scenes import COUNTS, SURFACE, TOP_OF_ATMOSPHERE, Scene, are_comparable
from stormgrid.cube.bright_roofs import FEWEST_DAYS, unflagged_skies, with_halo
from stormgrid.cube.looks import BYTES_OF_A_LOOK, Look, MatchingCurve
from stormgrid.cube.stack import METHODS, band_groups, combine
from stormgrid.errors import InputError, check_choice, warn
from stormgrid.grid.encoding import FLOAT32, Encoding
from stormgrid.grid.resample import View
from stormgrid.grid.windows import Window, box_of, halves, relative_to, shape_of
from stormgrid.io.zarr.schema import DatasetSchema, Variable, joined_notes, noted

CLEAR_LOOKS = "clear_looks"
STACK_BYTES = 400_000_000  # a window whose observations would take more is composited in parts
_USUAL_TILE_PIXELS = 256
_DAY_COUNT = Encoding("uint16", 65535)


class ReadingCost(NamedTuple):
    n_bytes: int  # once decompressed
    n_requests: int


@dataclass(frozen=True)
class Composite:
    scenes: SceneTable  # clearest first
    periods: tuple[Period, ...]  # one composite each; with none, one of all the scenes
    grid: GeoBox
    encodings: dict[str, Encoding]
    method: str = METHODS[0]
    max_looks: int | None = None  # the most clear days that a pixel uses, clearest scenes first
    # By the position of the period, the scene's ID, and the band.
    curves: dict[tuple[int, str], dict[str, MatchingCurve]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        scenes: Sequence[Scene],
        periods: Sequence[Period],
        grid: GeoBox,
        method: str,
        max_looks: int | None = None,
    ) -> "Composite":
        check_choice(method, METHODS, "composite")
        _check_one_quantity(scenes)
        encodings = {
            name: _stored_as(name, scenes) for name in BANDS if any(name in s.bands for s in scenes)
        }
        ordered = SceneTable.of(sorted(scenes, key=_clearest_first))
        composite = cls(ordered, tuple(periods), grid, encodings, method, max_looks)
        for dates, own in zip(periods, composite.scenes_by_period, strict=False):
            if not own:
                raise InputError(
                    f"No scene is left for the dates {dates}. {WIDEN} Or raise `max_cloud`."
                )
        return composite

    @property
    def n_periods(self) -> int:
        """How many composites lie along the time axis."""
        return len(self.periods) or 1

    @cached_property
    def is_in_period(self) -> np.ndarray:
        """A (period, scene) mask of the scenes that go into each composite."""
        each = [self.scenes.within(period) for period in self.periods]
        return np.array(each or [np.ones(len(self.scenes), bool)])

    @cached_property
    def scenes_by_period(self) -> list[SceneTable]:
        """The scenes of each composite along the time axis."""
        return [self.scenes.take(np.flatnonzero(own)) for own in self.is_in_period]

    @cached_property
    def quantity(self) -> str:
        found = {scene.quantity for scene in self.scenes}
        return next((each for each in (SURFACE, TOP_OF_ATMOSPHERE) if each in found), max(found))

    @cached_property
    def note(self) -> str | None:
        return joined_notes(scene.note for scene in self.scenes)

    def without(self, files: Iterable[str]) -> "Composite":
        """The same cube, less the scenes that hold these files."""
        lost = set(files)
        return self.only(lambda s: not lost & {r.name for r in s.rasters}) if lost else self

    def on(self, grid: GeoBox) -> "Composite":
        return self if grid == self.grid else replace(self, grid=grid)

    def without_scenes(self) -> "Composite":
        """The composite with no scenes, for a task whose jobs bring their own, or need none."""
        return replace(self, scenes=self.scenes[:0])

    def only(self, is_kept: Callable[[Scene], bool]) -> "Composite":
        kept = np.flatnonzero(list(map(is_kept, self.scenes)))
        return replace(self, scenes=self.scenes.take(kept))

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields and the index, so that a worker unpacks only the scenes it reads."""
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        return state | {"index": self.index}

    @cached_property
    def dates(self) -> list[str]:
        """The first and last day of each composite's scenes."""
        days = [
            [t.date() for s in scenes for t in s.span or [s.time]]
            for scenes in self.scenes_by_period
        ]
        return [f"{min(own)}/{max(own)}" for own in days]

    @property
    def when(self) -> str:
        """The first composite's dates, worded for a message."""
        return " to ".join(dict.fromkeys(self.dates[0].split("/")))

    @property
    def is_remote(self) -> bool:
        return bool(self.scenes.columns["is_remote"].any())

    def schema(self) -> DatasetSchema:
        calibrated = self.quantity in (SURFACE, TOP_OF_ATMOSPHERE)
        layers = {}
        for name, encoding in self.encodings.items():
            units = {"units": "K" if name == "lwir" else "1"} if calibrated else {}
            layers[name] = Variable(encoding, {"long_name": name, **units}, "time")
        layers[CLEAR_LOOKS] = Variable(_DAY_COUNT, {"long_name": "days with a clear look"}, "time")
        starts = [min(scene.time for scene in scenes) for scenes in self.scenes_by_period]
        for at, period in enumerate(self.periods):
            if period.start > EARLIEST:  # an open-ended period keeps its first scene's time
                starts[at] = period.start
        time = np.array([start.replace(tzinfo=None) for start in starts], "M8[us]")
        about = {
            "quantity": self.quantity,
            "composite": self.method,
            **({"max_looks": self.max_looks} if self.max_looks else {}),
            "dates": self.dates,
            **noted(self.note),
        }
        return DatasetSchema(self.grid, layers, {"time": time}, about)

    @cached_property
    def index(self) -> SceneIndex:
        return SceneIndex.of(self.scenes, self.grid)

    def _positions(self, period: int, window: Window) -> np.ndarray:
        near = self.index.touching(window)
        return np.asarray(near[self.is_in_period[period, near]])

    def _n_days(self, positions: np.ndarray) -> int:
        return len(set(self.scenes.columns["day"][positions].tolist()))

    def touching(self, period: int, window: Window) -> list[Scene]:
        """The scenes of one period that touch a window, clearest first."""
        return list(self.scenes.take(self._positions(period, window)))

    def deciding(self, period: int, window: Window) -> np.ndarray:
        """The positions of the scenes over a window, and of any that help to tell its roofs."""
        own = self._positions(period, window)
        has_enough_days = self._n_days(own) >= FEWEST_DAYS
        return self._positions(period, with_halo(window)) if has_enough_days else own

    def scenes_for(self, window: Window) -> SceneTable:
        """The scenes that it takes to make a window, and no others."""
        each = [self.deciding(period, window) for period in range(self.n_periods)]
        return self.scenes.take(np.unique(np.concatenate(each)))

    def reading_cost(self, windows: Sequence[Window]) -> ReadingCost:
        """The cost of making these windows, if no cloud and no `max_looks` saves a tile."""
        index, columns = self.index, self.scenes.columns
        if not windows or not len(index.outlines):
            return ReadingCost(0, 0)
        boxes = np.array([box_of(window) for window in windows])
        box, own = index.meeting(boxes)
        left, _, right, _ = shapely.bounds(boxes)[box].T
        scene, areas = index.owners[own], index.shared_areas(own, boxes[box])
        uses = self.is_in_period.sum(axis=0)[scene] / np.bincount(index.owners)[scene]
        n_bytes = uses * columns["n_bytes"][scene] * areas / shapely.area(index.outlines)[own]
        # A file's header, and each row of its tiles.
        per_file = 2 + areas / (right - left) / _USUAL_TILE_PIXELS
        n_requests = uses * (columns["n_files"] * columns["is_remote"])[scene] * per_file
        return ReadingCost(round(n_bytes.sum()), round(n_requests.sum()))

    def reaches(self, window: Window) -> bool:
        return bool(len(self.index.touching(window)))

    @property
    def bytes_per_pixel(self) -> int:
        """The size of one pixel of one composite, over all its bands."""
        return sum(np.dtype(encoding.dtype).itemsize for encoding in self.encodings.values())

    @cached_property
    def _stacked_bytes_per_pixel(self) -> int:
        sizes = {name: np.dtype(each.dtype).itemsize for name, each in self.encodings.items()}
        groups = band_groups(self.encodings, has_stacks=bool(self.scenes.columns["is_stack"].any()))
        return max(sum(sizes[name] for name in group) for group in groups) + BYTES_OF_A_LOOK

    def stack_bytes(self, n_days: int, window: Window) -> int:
        """The memory that holding a window's observations would take."""
        return n_days * self._stacked_bytes_per_pixel * math.prod(shape_of(window))

    @cached_property
    def most_days(self) -> int:
        """The most days of imagery over any pixel, judged at a sample of the scenes' centres."""
        stride = 1 + len(self.scenes) // 200
        centres = shapely.get_coordinates(shapely.centroid(self.index.outlines[::stride]))
        last_pixel = [self.grid.width - 1, self.grid.height - 1]
        places = np.clip(centres, 0, last_pixel).astype(int).tolist()
        windows = [(slice(y, y + 1), slice(x, x + 1)) for x, y in places]
        over = (self._positions(period, w) for period in range(self.n_periods) for w in windows)
        return max(map(self._n_days, over), default=0)

    def warn_if_heavy(self, window: Window) -> None:
        n_days = self.most_days
        if (needed := self.stack_bytes(n_days, window)) > 4 * STACK_BYTES:
            warn(
                f"A median of {n_days} dates would take {needed / 1e9:.1f} GB a chunk, so chunks "
                "are composited in parts, which rereads tiles. Fewer dates or a lower `max_cloud` "
                "would be faster."
            )

    def __call__(self, window: Window) -> dict[str, np.ndarray]:
        """Each band, in its stored encoding, and the count of clear days, all as (time, y, x)."""
        return self.read(window)[0]

    def read(self, window: Window) -> tuple[dict[str, np.ndarray], dict[str, str]]:
        """The layers of a window, and what decoded each file that went into them."""
        decoders: dict[str, str] = {}
        shape = self.n_periods, *shape_of(window)
        stored = self.encodings | {CLEAR_LOOKS: _DAY_COUNT}
        layers = {name: np.empty(shape, encoding.dtype) for name, encoding in stored.items()}
        for period in range(self.n_periods):
            for part in self._parts(len(self._positions(period, window)), window):
                for name, values in self._combine(period, view := View(self.grid, part)).items():
                    layers[name][period, *relative_to(part, window)] = values
                decoders |= view.decoders
        return layers, decoders

    def _parts(self, n_scenes: int, window: Window) -> Iterator[Window]:
        if self.stack_bytes(n_scenes, window) <= STACK_BYTES or shape_of(window) == (1, 1):
            yield window
        else:
            for half in halves(window):
                yield from self._parts(n_scenes, half)

    def _combine(self, period: int, view: View) -> dict[str, np.ndarray]:
        scenes = self.touching(period, view.window)
        skies = unflagged_skies(scenes, partial(self.touching, period), view, self.max_looks)
        looks = [
            Look(s, self.encodings, self.curves.get((period, s.id)), skies.pop(id(s), None))
            for s in scenes
        ]
        bands, n_looks = combine(looks, view, self.encodings, self.method, self.max_looks)
        return bands | {CLEAR_LOOKS: n_looks}


def _clearest_first(scene: Scene) -> tuple[float, datetime, str, str]:
    cloud = math.inf if scene.cloud_cover is None else scene.cloud_cover
    return cloud, scene.time, scene.id, scene.rasters[0].href


def _check_one_quantity(scenes: Sequence[Scene]) -> None:
    examples = {scene.quantity: scene.id for scene in scenes}
    for first, second in combinations(sorted(examples), 2):
        if not are_comparable(first, second):
            fix = "State the counts' scale" if COUNTS in (first, second) else "Keep one level"
            raise InputError(
                f"The scene {examples[first]} holds {first}, and {examples[second]} holds "
                f"{second}. They cannot share a cube. {fix}, or run them apart."
            )


def _stored_as(band: str, scenes: Sequence[Scene]) -> Encoding:
    """A band's encoding in the cube: the scenes' own where they agree on one, or else float32."""
    first, *others = {scene.bands[band].encoding for scene in scenes if band in scene.bands}
    is_radiance = band == "lwir" and any(scene.thermal_constants for scene in scenes)
    if others or is_radiance or first.is_float or np.dtype(first.dtype).itemsize > 2:
        return FLOAT32
    limits, nodata = np.iinfo(first.dtype), first.nodata
    if nodata is not None and nodata % 1 == 0 and limits.min <= nodata <= limits.max:
        return first
    wider = f"int{2 * limits.bits}"  # every digital number is data, so nodata needs more room
    return Encoding(wider, np.iinfo(wider).min, first.scale, first.offset)
