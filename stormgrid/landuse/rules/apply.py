"""The expert system of Stefanov et al. (2001), and Abellera and Stenstrom's neighbour rule."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.grid.windows import Window, crop
from stormgrid.landuse.features.ancillary import Ancillary
from stormgrid.landuse.rules.distances import distances_m
from stormgrid.landuse.rules.parse import COMPARISONS

NEIGHBOUR_RULE = "neighbour rule"
FARTHEST_PIXELS = 100


@dataclass
class RuleInputs:
    """What conditions can see of one window and its halo."""

    grid: GeoBox
    window: Window
    classes: np.ndarray  # the first classes
    values: dict[str, np.ndarray]  # confidence, bands and indices, with NaN for nodata
    layers: Mapping[str, Ancillary]
    _found: dict[object, np.ndarray] = field(default_factory=dict)

    def once(self, key: object, find: Callable[[], np.ndarray]) -> np.ndarray:
        if key not in self._found:
            self._found[key] = find()
        return self._found[key]


@dataclass(frozen=True)
class PixelValue:
    """Something with a value at each pixel."""

    kind: str  # "class", "value", "layer", "presence" or "distance"
    name: str = ""
    classes: tuple[int, ...] = ()  # to measure the distance to, in place of a layer
    reach: int = 0  # in pixels; a greater distance need not be exact

    def read(self, inputs: RuleInputs) -> np.ndarray:
        return inputs.once(self, lambda: self._read(inputs))

    def _read(self, inputs: RuleInputs) -> np.ndarray:
        if self.kind in ("class", "value"):
            return inputs.classes if self.kind == "class" else inputs.values[self.name]
        if self.kind == "layer":
            return inputs.layers[self.name].read(inputs.grid, inputs.window, None)
        if self.kind == "presence":
            return inputs.layers[self.name].presence(inputs.grid, inputs.window)
        if self.classes:
            is_target = np.isin(inputs.classes, self.classes)
            return distances_m(is_target, inputs.grid, inputs.window, self.reach)
        # A layer can be read anywhere, so it brings its own halo.
        rows, columns = (slice(s.start - self.reach, s.stop + self.reach) for s in inputs.window)
        is_target = inputs.layers[self.name].presence(inputs.grid, (rows, columns)) == 1
        found = distances_m(is_target, inputs.grid, (rows, columns), self.reach)
        return crop(found, (rows, columns), inputs.window)


@dataclass(frozen=True)
class Predicate:
    quantity: PixelValue
    comparison: str | None = None
    numbers: tuple[float, ...] = ()  # one to compare with, or those to be among
    is_negated: bool = False
    text: str = field(default="", compare=False)

    def outcomes(self, inputs: RuleInputs) -> np.ndarray:
        """Each pixel's outcome: 0 if the input is missing, 1 if the test fails, 2 if it holds."""
        return np.isfinite(self.quantity.read(inputs)).astype(np.uint8) + self.holds(inputs)

    def holds(self, inputs: RuleInputs) -> np.ndarray:
        """Where the test holds. It never does where its input is missing, even if negated."""
        values = self.quantity.read(inputs)
        if self.comparison:
            return np.asarray(COMPARISONS[self.comparison](values, self.numbers[0]))
        is_among = np.isin(values, np.array(self.numbers).astype(values.dtype))
        return (is_among != self.is_negated) & ~np.isnan(values)


class Rule(NamedTuple):
    name: str
    new_class: int
    alternatives: tuple[tuple[Predicate, ...], ...]


class Ruled(NamedTuple):
    classes: np.ndarray
    fired: np.ndarray  # the number, from 1, of the last rule that had the say; 0 for none


@dataclass(frozen=True)
class Rules:
    rules: tuple[Rule, ...]
    with_neighbour_rule: bool

    @property
    def names(self) -> list[str]:
        names = [rule.name for rule in self.rules]
        return [*names, NEIGHBOUR_RULE] if self.with_neighbour_rule else names

    @property
    def _tests(self) -> list[Predicate]:
        return [test for rule in self.rules for tests in rule.alternatives for test in tests]

    @property
    def quantities(self) -> set[PixelValue]:
        return {test.quantity for test in self._tests}

    @property
    def thresholds(self) -> list[Predicate]:
        """The comparisons on a band or an index, whose numbers depend on the scenes' units."""
        of_values = (test for test in dict.fromkeys(self._tests) if test.quantity.kind == "value")
        return [
            test for test in of_values if test.comparison and test.quantity.name != "confidence"
        ]

    @property
    def halo(self) -> int:
        farthest = max((each.reach for each in self.quantities if each.classes), default=0)
        return farthest + 1 if self.with_neighbour_rule else farthest

    def apply(self, inputs: RuleInputs, nodata_index: int) -> Ruled:
        """Apply the rules. Each sees the first classes, and the first rule that holds wins."""
        classes = inputs.classes.copy()
        fired = np.zeros(inputs.classes.shape, np.uint8)
        for number, rule in enumerate(self.rules, start=1):
            for tests in rule.alternatives:
                holds = (fired == 0) & (classes < nodata_index)
                for test in tests:
                    if holds.any():
                        holds &= test.holds(inputs)
                classes[holds], fired[holds] = rule.new_class, number
        if self.with_neighbour_rule:
            tidied = neighbour_rule(classes, nodata_index)
            fired[tidied != classes], classes = len(self.rules) + 1, tidied
        return Ruled(classes, fired)


def neighbour_rule(classes: np.ndarray, nodata_index: int) -> np.ndarray:
    """A pixel with under three of its four neighbours in its class takes the 3 x 3 majority.

    Nodata has no vote. A tie keeps the pixel's own class, or else goes to the first.
    """
    padded = np.pad(classes, 1, constant_values=nodata_index)
    height, width = classes.shape
    around = [padded[y : y + height, x : x + width] for y, x in np.ndindex(3, 3)]
    alike = np.sum([around[at] == classes for at in (1, 3, 5, 7)], axis=0, dtype=np.uint8)
    weak = np.nonzero((alike < 3) & (classes < nodata_index))
    votes = np.array([view[weak] for view in around], np.int64)
    counts = np.where(votes < nodata_index, (votes[:, None] == votes).sum(axis=1), 0)
    ranks = (2 * counts + (votes == votes[4])) * (nodata_index + 1) - votes
    tidied = classes.copy()
    tidied[weak] = np.take_along_axis(votes, ranks.argmax(axis=0)[None], 0)[0]
    return tidied
