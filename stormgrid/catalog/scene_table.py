"""Many scenes, in a form that is cheap to send to a worker and quick to search by place."""

import pickle
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Self, overload

import numpy as np
import shapely
from odc.geo.geobox import GeoBox

from stormgrid.catalog.criteria import Period
from stormgrid.catalog.scenes import Scene
from stormgrid.grid.shapes import rough_outlines
from stormgrid.grid.windows import Window

# What is asked of every scene, so that none need be unpacked to answer.
_COLUMNS = np.dtype(
    [
        ("first", "M8[us]"),
        ("last", "M8[us]"),
        ("day", "i4"),
        ("is_remote", "?"),
        ("is_stack", "?"),
        ("n_files", "i4"),
        ("n_bytes", "i8"),  # once decompressed
    ]
)
_MOST_MEASURED = 10_000


class _Row:
    """One scene. It travels as about a kilobyte, which is packed once and unpacked on demand."""

    __slots__ = "_packed", "_scene"

    def __init__(self, scene: Scene | None, packed: bytes | None = None) -> None:
        self._scene, self._packed = scene, packed

    @property
    def scene(self) -> Scene:
        return self._scene or _unpacked(self._packed)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._packed is None:
            self._packed = zlib.compress(pickle.dumps(self._scene), 1)
        return _Row, (None, self._packed)


@lru_cache(maxsize=1_024)
def _unpacked(packed: bytes) -> Scene:
    return pickle.loads(zlib.decompress(packed))  # noqa: S301  (from the run's own client)


class SceneTable(Sequence[Scene]):
    """Scenes in a fixed order, with a slim row of `columns` for each."""

    def __init__(self, rows: list[_Row], columns: np.ndarray) -> None:
        self._rows, self.columns = rows, columns

    @classmethod
    def of(cls, scenes: Iterable[Scene]) -> Self:
        rows = [_Row(scene) for scene in scenes]
        return cls(rows, np.array([_columns_of(row.scene) for row in rows], _COLUMNS))

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Scene]:
        return (row.scene for row in self._rows)

    @overload
    def __getitem__(self, at: int) -> Scene: ...
    @overload
    def __getitem__(self, at: slice) -> "SceneTable": ...
    def __getitem__(self, at: int | slice) -> "Scene | SceneTable":
        if isinstance(at, slice):
            return SceneTable(self._rows[at], self.columns[at])
        return self._rows[at].scene

    def __cache_key__(self) -> list[Scene]:
        return list(self)

    def take(self, positions: np.ndarray) -> "SceneTable":
        return SceneTable([self._rows[at] for at in positions.tolist()], self.columns[positions])

    def within(self, period: Period) -> np.ndarray:
        """Whether each scene has an instant in the period."""
        start, end = (np.datetime64(t.replace(tzinfo=None)) for t in (period.start, period.end))
        return np.asarray((self.columns["first"] < end) & (self.columns["last"] >= start))


def _columns_of(scene: Scene) -> tuple[Any, ...]:
    first, last = (time.replace(tzinfo=None) for time in scene.span or (scene.time, scene.time))
    rasters = scene.rasters
    n_files = len({raster.href for raster in rasters})
    n_bytes = sum(
        r.grid.height * r.grid.width * np.dtype(r.encoding.dtype).itemsize for r in rasters
    )
    return first, last, scene.day.toordinal(), scene.is_remote, scene.is_stack, n_files, n_bytes


@dataclass(frozen=True)
class SceneIndex:
    """Where the scenes of a table lie on one grid."""

    outlines: np.ndarray  # of each grid that a scene has, in the pixels of the indexed grid
    owners: np.ndarray  # the position in the table of each one's scene
    slack: int  # pixels by which an outline may fall short

    @classmethod
    def of(cls, scenes: Sequence[Scene], grid: GeoBox) -> Self:
        pairs = [(at, own) for at, scene in enumerate(scenes) for own in scene.grids]
        outlines, error = rough_outlines([own for _, own in pairs], grid)
        return cls(outlines, np.array([at for at, _ in pairs], int), 1 + round(error))

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.outlines)

    def __reduce__(self) -> tuple[Any, ...]:
        return _index_from_wkb, (shapely.to_wkb(self.outlines), self.owners, self.slack)

    def meeting(self, boxes: np.ndarray) -> np.ndarray:
        """The positions of each box and outline that meet, as (2, pair)."""
        return np.asarray(self._tree.query(boxes, "intersects"))

    def shared_areas(self, outlines: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        """The pixels that each outline shares with its box, from a sample if there are many."""
        stride = 1 + len(boxes) // _MOST_MEASURED
        own, areas = self.outlines[outlines[::stride]], shapely.area(boxes)
        shares = shapely.area(shapely.intersection(own, boxes[::stride])) / areas[::stride]
        return np.asarray(shares.repeat(stride)[: len(boxes)] * areas)

    def touching(self, window: Window) -> np.ndarray:
        """The positions of the scenes that touch a window, in the table's order."""
        (rows, columns), slack = window, self.slack
        box = shapely.box(
            columns.start - slack, rows.start - slack, columns.stop + slack, rows.stop + slack
        )
        return np.unique(self.owners[self._tree.query(box, "intersects")])


def _index_from_wkb(outlines: np.ndarray, owners: np.ndarray, slack: int) -> SceneIndex:
    return SceneIndex(shapely.from_wkb(outlines), owners, slack)
