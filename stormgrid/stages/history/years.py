"""What a source of yearly land use hands on.

Its stage provides `Years`, a `Domain` and `SourceClasses`. Its steps give the classes, and may give
`IS_INFERRED` and an estimate of imperviousness. Each is (year, y, x), with a plane for every year.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.errors import InputError, listing
from stormgrid.grid.windows import Arrays
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.legend import CLASSES
from stormgrid.stages.area.mosaic import year_prefix

IS_INFERRED = "is_inferred"
# Where a chain joins the years, these have what each year's own view gave before it.
OWN_CLASSES, OWN_CONFIDENCE = "own_classes", "own_confidence"


@dataclass(frozen=True)
class Years:
    asked: tuple[int, ...]
    chosen_baseline: int | None
    missing: tuple[int, ...] = ()  # these have no scenes, and their totals are blank
    unseen: tuple[int, ...] = ()  # these have no clear view, and are wholly inferred
    # By year, what the map carries along for the totals, such as its error.
    attributes: dict[int, dict[str, Any]] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        if len(self.observed) < 2:
            raise InputError(
                "A history needs a clear view of the labels in two years or more, and has one "
                f"only in {listing(self.observed) or 'none'}. Widen `years` or `season`, or raise "
                "`max_cloud`."
            )
        if self.baseline not in self.observed[:-1]:
            raise InputError(
                f"`baseline` is {self.baseline}, but it must be a year with clear scenes, and not "
                f"the last such. Choose from {listing(self.observed[:-1], most=50)}."
            )

    @property
    def totalled(self) -> tuple[int, ...]:
        return tuple(year for year in self.asked if year not in self.missing)

    @property
    def observed(self) -> tuple[int, ...]:
        """The years with a clear view, which alone count toward a trend."""
        return tuple(year for year in self.totalled if year not in self.unseen)

    @property
    def baseline(self) -> int:
        return self.chosen_baseline or self.observed[0]

    @property
    def latest(self) -> int:
        return self.observed[-1]


def one_year(arrays: Arrays, at: int) -> Arrays:
    """One year's plane of each array, for a step that works on one map. The classes are a copy."""
    planes = {name: stack[at] for name, stack in arrays.items()}
    return planes | {CLASSES: planes[CLASSES].copy()}


def by_year(variable: Variable) -> Variable:
    """Describe a layer of one map as a history stores it, with a first axis of years."""
    return replace(variable, across=("year", *variable.dimensions[:-2]))


def of_year(year: int, result: ChunkResult) -> ChunkResult:
    """Name one year's results so that `Mosaic.of_year` finds them."""
    return {year_prefix(year) + name: own for name, own in result.items()}


def stacked(
    planes: Mapping[int, np.ndarray], years: Sequence[int], variable: Variable
) -> np.ndarray:
    """Stack a layer's planes by year. A year that has none is nodata."""
    shape, encoding = next(iter(planes.values())).shape, variable.encoding
    stack = np.full((len(years), *shape), encoding.fill, encoding.dtype)
    for year, plane in planes.items():
        stack[years.index(year)] = plane
    return stack
