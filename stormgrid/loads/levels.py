"""Load levels, after Park (2004, chapter 7)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stormgrid.errors import InputError, suggestion
from stormgrid.io.names import normalise_name
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.units import is_counted, load_unit

LEVELS = ("low", "medium", "high")
NORMALISED_LEVELS = ("very_low", "low", "medium_low", "medium", "medium_high", "high", "very_high")
DIRECT, DIRECT_NORMALISED = "direct_level", "direct_normalised_level"
LEVEL_NAMES: dict[str, tuple[str, ...]] = {  # by layer
    "level": LEVELS,
    "normalised_level": NORMALISED_LEVELS,
    DIRECT: LEVELS,
    DIRECT_NORMALISED: NORMALISED_LEVELS,
}
NO_LEVEL = 255
_MULTIPLES = np.array([0, 1, 4, 8, 12, 16])  # Table 7.1: the most times the lowest load, per level
_SLACK = 1 + 1e-5  # an upper bound is inclusive, despite rounding


def natural_breaks(loads: np.ndarray) -> np.ndarray:
    """The two cut-offs that leave the least spread within three groups (Jenks 1967)."""
    values = np.sort(loads[np.isfinite(loads) & (loads > 0)])
    steps = np.flatnonzero(values[1:] > values[:-1] * _SLACK) + 1
    if len(steps) < 2:  # low and high, or all low
        return np.full(2, values[steps[0] - 1 : steps[0] + 1].mean() if len(steps) else np.inf)
    first, second = (steps[at] for at in np.triu_indices(len(steps), 1))
    sums = np.append(0, values.cumsum())
    groups = (0, first), (first, second), (second, len(values))
    between = sum((sums[stop] - sums[start]) ** 2 / (stop - start) for start, stop in groups)
    best = np.argmax(between)
    cuts = np.array([first[best], second[best]])
    return (values[cuts - 1] + values[cuts]) / 2


def cutoffs_between(loads: np.ndarray, levels: Sequence[str]) -> np.ndarray:
    """The two cut-offs midway between rows of known levels. With no medium row they are equal."""
    rank = np.array([LEVELS.index(level) for level in levels])
    return np.sort([(loads[rank <= at].max() + loads[rank > at].min()) / 2 for at in (0, 1)])


def _default_cutoffs(table: Coefficients, pollutant: str, loads: np.ndarray) -> np.ndarray:
    if pollutant in table.levels and np.isfinite(loads).all():
        return cutoffs_between(loads, table.levels[pollutant])
    return natural_breaks(loads)


def grade(loads: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Levels from 1, of (pollutant, ...) loads, given each pollutant's inclusive upper bounds."""
    levels = np.ones(loads.shape, np.uint8)
    for own, values, limits in zip(levels, loads, bounds, strict=True):
        for limit in limits:
            own += values > np.float32(limit * _SLACK)
    return np.where(np.isnan(loads), np.uint8(NO_LEVEL), levels)


@dataclass(frozen=True)
class Levels:
    """Load levels from the table's rows at the mean rainfall, so that no map changes them."""

    table: Coefficients
    rainfall_mm: float
    unit_loads: np.ndarray  # (pollutant, row), in kg/ha or billion CFU/ha
    cutoffs: np.ndarray  # (pollutant, 2)

    @classmethod
    def of(
        cls,
        table: Coefficients,
        rainfall_mm: float,
        unit_loads: np.ndarray,
        given: Mapping[str, Sequence[float]],
    ) -> "Levels":
        pairs = zip(table.pollutants, unit_loads, strict=True)
        cutoffs = np.array([_default_cutoffs(table, *pair) for pair in pairs]).reshape(-1, 2)
        for name, limits in given.items():
            if np.shape(limits) != (2,) or not 0 <= limits[0] <= limits[1]:
                raise InputError(
                    f"The levels of {name} are {limits!r}. Give the most that is low, "
                    f"then the most that is medium, in {load_unit(name)}/ha."
                )
            cutoffs[pollutant_index(table.pollutants, name)] = limits
        return cls(table, rainfall_mm, unit_loads, cutoffs)

    def plain(self, loads: np.ndarray) -> np.ndarray:
        return grade(loads, self.cutoffs)

    def normalised(self, loads: np.ndarray) -> np.ndarray:
        """Grade loads by multiples of the lowest. They must be at the mean rainfall."""
        lowest = np.where(self.unit_loads > 0, self.unit_loads, 1e30).min(axis=1)
        return grade(loads, lowest[:, None] * _MULTIPLES)

    def classes(self) -> pd.DataFrame:
        """A table of each pollutant and row: its levels, and the rows of its normalised level."""
        table = self.table
        names = list(map(self.table.row_name, range(len(self.table.codes))))
        columns = {
            "pollutant": np.repeat(table.pollutants, len(names)),
            "land_use": names * len(table.pollutants),
            **self._quantities(),
        }
        for layer, grade_of in (("level", self.plain), ("normalised_level", self.normalised)):
            words = dict(enumerate(LEVEL_NAMES[layer], 1))
            columns[layer] = pd.Series(grade_of(self.unit_loads).ravel()).map(words)
        frame = pd.DataFrame(columns)
        groups = frame.groupby(["pollutant", "normalised_level"])["land_use"]
        return frame.assign(group=groups.transform(_group_name))

    def _quantities(self) -> dict[str, np.ndarray]:
        """Columns of concentration and load, apart for bacteria so no count passes for a mass."""
        counted = np.array(list(map(is_counted, self.table.pollutants)), bool)[:, None]
        kinds = [(~counted, "mg_l", "kg")]
        if counted.any():
            kinds.append((counted, "cfu_100_ml", "billion_cfu"))
        columns, stated = {}, self.table.stated_concentrations
        for own, concentration, load in kinds:
            columns[f"concentration_{concentration}"] = np.where(own, stated, np.nan).ravel()
            columns[f"load_{load}_ha"] = np.where(own, self.unit_loads, np.nan).ravel()
        return columns


def _group_name(rows: pd.Series) -> str:
    return " + ".join([*rows[:12], "..."] if len(rows) > 12 else rows)


def pollutant_index(pollutants: Sequence[str], name: str) -> int:
    keys = list(map(normalise_name, pollutants))
    if not keys:
        raise InputError(f"The table has no pollutant at all. Add a column {name!r}, in mg/L.")
    if normalise_name(name) not in keys:
        raise InputError(f"The table has no pollutant {name!r}. {suggestion(name, pollutants)}")
    return keys.index(normalise_name(name))
