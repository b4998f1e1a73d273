"""The share of the rain that runs off, by each method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stormgrid.errors import InputError, check_choice, listing, warn
from stormgrid.jit import take
from stormgrid.landuse.imperviousness.estimator import LABELS
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.curve_numbers import (
    curve_number_runoff_mm,
    is_built_up,
    paved_and_unpaved,
    wet_day_runoff_ratio,
)
from stormgrid.loads.estimated_rows import estimated_rows
from stormgrid.loads.inputs import Values
from stormgrid.loads.kernels import overlay

METHODS = "table", "fitted", "impervious", "morgan", "simple", "curve_number"
TABLE, FITTED, IMPERVIOUS, MORGAN, SIMPLE, CURVE_NUMBER = METHODS
_STORMS_WITH_RUNOFF = 0.9  # Schueler's Pj
_DRY_RATIO = 0.01  # built-up land that sheds less of its rain counts as dry


class SiteInputs(NamedTuple):
    """All that some pixels' loads depend on, apart from their classes."""

    rainfall_mm: Values
    soil_group: Values | None = None
    impervious: Values | None = None  # measured, or estimated for any class
    runoff_adjustment: Values | None = None  # from the retention adjustment
    sampled_row: Any = None  # the row of the table that each pixel had when it was sampled

    def map_arrays(self, function: Callable[[np.ndarray], np.ndarray]) -> "SiteInputs":
        """The inputs, with the function applied to each that is not one number."""
        values: list[Any] = [function(v) if isinstance(v, np.ndarray) else v for v in self]
        return SiteInputs(*values)


def padded(column: np.ndarray) -> np.ndarray:
    """A table's rows as float32, with one more, NaN, for pixels that have no class."""
    return np.concatenate([column, np.full((1, *column.shape[1:]), np.nan)]).astype(np.float32)


def by_soil(table: np.ndarray, rows: np.ndarray, soil_group: Values | None) -> np.ndarray:
    """Look up a (row, soil group) table."""
    if not isinstance(soil_group, np.ndarray):
        return take(padded(table[:, int(soil_group or 1) - 1]), rows)
    cells = rows * np.uint16(5) + np.nan_to_num(soil_group).astype(np.uint16)
    return take(np.pad(padded(table), ((0, 0), (1, 0)), constant_values=np.nan).ravel(), cells)


def usual_method(table: Coefficients, is_measured: bool) -> str:
    """The table's own way, with or without a measured raster of imperviousness."""
    if not is_measured:
        has_no_other = table.curve_number is not None and np.isnan(table.runoff_coefficient).all()
        return CURVE_NUMBER if has_no_other else TABLE
    return IMPERVIOUS if table.runoff_line is None else FITTED


@dataclass(frozen=True)
class Runoff:
    method: str
    table: Coefficients
    per_storm: bool = False
    rain_days: float | None = None
    wet_days: float | None = None
    is_measured: bool = False  # whether a raster gives the imperviousness
    is_chosen: bool = True  # by the user, and not as the table's usual method
    estimated_by: str | None = None  # the method, if imagery gives the imperviousness

    @classmethod
    def of(
        cls,
        method: str | None,
        table: Coefficients,
        is_measured: bool,
        per_storm: bool,
        rain_days: float | None,
        wet_days: float | None,
    ) -> "Runoff":
        if not method and wet_days is not None:
            method = CURVE_NUMBER
        method, is_chosen = method or usual_method(table, is_measured), bool(method)
        return cls(method, table, per_storm, rain_days, wet_days, is_measured, is_chosen)

    def for_table(self, table: Coefficients) -> "Runoff":
        """The chosen method if the table allows it, or with none chosen the table's own."""
        if not self.is_chosen:
            return replace(self, method=usual_method(table, self.is_measured), table=table)
        if self.method == CURVE_NUMBER and table.curve_number is None:
            return replace(self, method=TABLE, table=table, rain_days=None, wet_days=None)
        return replace(self, table=table)

    def is_comparable(self, other: "Runoff") -> bool:
        """Whether results by the two differ only by what their tables say."""
        return self.method == other.method or not (self.is_chosen or other.is_chosen)

    @property
    def needs_soil(self) -> bool:
        by_method = {TABLE: self.table.runoff_by_soil, CURVE_NUMBER: self.table.curve_number}
        used = by_method.get(self.method)
        return used is not None and bool((np.ptp(used, axis=1) > 0).any())

    @property
    def reads_impervious(self) -> bool:
        """Whether a pixel has no runoff figure without its impervious share."""
        if self.wet_days is not None:
            return self.is_measured
        return self.method not in (TABLE, CURVE_NUMBER)

    @property
    def ignores_class(self) -> bool:
        """Whether the pixel's own imperviousness alone sets the runoff of land."""
        if self.estimated_by == LABELS:
            return self.method_of_estimates not in (TABLE, CURVE_NUMBER)
        return self.is_measured and self.method not in (TABLE, CURVE_NUMBER)

    @property
    def method_of_estimates(self) -> str:
        """The method for estimated pixels: a line, unless a class's one coefficient was chosen."""
        if self.method == TABLE and not self.is_chosen:
            return usual_method(self.table, is_measured=True)
        return self.method

    @cached_property
    def estimated_rows(self) -> np.ndarray:
        """Whether each row takes the estimate, and then False for pixels that have no class."""
        if self.estimated_by is None:
            return np.zeros(len(self.table.codes) + 1, bool)
        return np.append(estimated_rows(self.table, self.estimated_by), False)

    def warn_if_estimate_is_unused(self, rows: list[int]) -> None:
        if self.estimated_by and not self.estimated_rows[rows].any():
            warn(
                f"`imperviousness` changes nothing, because no class has a row of the table "
                f"{self.table.name} for developed land. Such a row has an `impervious` of 0.2 or "
                'more, or a name such as "residential" or "developed".'
            )
        elif self.estimated_by and self.method_of_estimates == TABLE:
            warn(
                'With runoff = "table", each class keeps its one coefficient, so `imperviousness` '
                "is mapped but changes no load. Remove `runoff` to use it."
            )

    def impervious(self, rows: np.ndarray, site: SiteInputs) -> np.ndarray:
        """Each pixel's share: as measured, or as estimated for its class, or else the table's."""
        if site.impervious is not None and not self.estimated_by:
            has_class = rows < len(self.table.codes)
            return np.where(has_class, site.impervious, np.nan).astype(np.float32)
        usual = take(padded(self.table.impervious), rows)
        return usual if site.impervious is None else self._overlaid(usual, site.impervious, rows)

    def _overlaid(self, usual: np.ndarray, own: Values, rows: np.ndarray) -> np.ndarray:
        usual = np.ascontiguousarray(usual, np.float32)
        own = np.ascontiguousarray(own, np.float32)
        overlay(usual.reshape(-1), own.reshape(-1), rows.ravel(), self.estimated_rows)
        return usual

    def check(self, rows: list[int], has_soil: bool) -> None:
        table = self.table
        method = check_choice(self.method, METHODS, "runoff method")
        self._check_days()
        if method == FITTED and table.runoff_line is None:
            raise InputError(
                f"runoff = 'fitted' needs a fitted relation of runoff to imperviousness, which "
                f'the table {table.name} lacks. Use the table "nsqd", or remove `runoff`.'
            )
        if self.needs_soil and not has_soil:
            raise InputError(
                f"Runoff in the table {table.name} depends on the soil. Give `soil_groups`: "
                'a raster, or one letter such as "B".'
            )
        values: np.ndarray | None
        if method == TABLE:
            column, values = "runoff_coefficient", table.runoff_coefficient
        elif method == CURVE_NUMBER:
            column, values = "cn_a` to `cn_d", table.curve_number
        else:
            column, values = "impervious", table.impervious
            rows = [row for row in rows if not self.is_measured and not self.estimated_rows[row]]
        if blank := [row for row in rows if values is None or np.isnan(values[row]).any()]:
            fix = "remove `wet_days`" if self.wet_days else "choose another `runoff`"
            raise InputError(
                f"runoff = {method!r} needs `{column}`, which the table {table.name} lacks for "
                f"{listing(map(table.row_name, blank))}. Add it, or {fix}."
            )
        if self.wet_days:
            self._warn_of_single_surfaces(rows)

    def _check_days(self) -> None:
        if self.rain_days is not None and self.wet_days is not None:
            raise InputError(
                "Give `wet_days`, the days of a year with any rain, or `rain_days`, those with "
                "enough rain to make runoff, and not both."
            )
        takes_days = self.method == CURVE_NUMBER and not self.per_storm
        for key, days in (("rain_days", self.rain_days), ("wet_days", self.wet_days)):
            if days is not None and not (takes_days and 1 <= days <= 366):
                raise InputError(
                    f"{key} is {days!r}. It is from 1 to 366, and goes only with "
                    '`runoff = "curve_number"` and a year\'s `rainfall_mm`.'
                )
        if takes_days and not (self.rain_days or self.wet_days):
            raise InputError(
                "Curve numbers would treat the year's rain as one storm. Give `wet_days`, the days "
                "with any rain; or `rain_days`, those with enough rain to make runoff; or "
                "`storm_mm` in place of `rainfall_mm`."
            )

    def _warn_of_single_surfaces(self, rows: list[int]) -> None:
        table = self.table
        sheds = np.asarray(table.curve_number).max(axis=1) > 0
        blank = [r for r in dict.fromkeys(rows) if sheds[r] and np.isnan(table.impervious[r])]
        if names := [table.row_name(r) for r in blank if self.is_measured or is_built_up(table, r)]:
            unused = " The measured raster does not change it." if self.is_measured else ""
            warn(
                f"The table {table.name} gives no `impervious` for {listing(names)}, so `wet_days` "
                f"treats such land as one surface, which understates the runoff of any paving."
                f"{unused} Add that column."
            )

    def warn_if_dry(self, rows: list[int], rainfall_mm: float, soil_group: float | None) -> None:
        """Warn if `rain_days` makes each storm too small, at the mean rainfall and soil group."""
        if not self.rain_days:
            return
        table, site = self.table, SiteInputs(rainfall_mm, round(soil_group or 4))
        ratios = self.ratio(np.arange(len(table.codes), dtype=np.uint16), site)
        low = (row for row in dict.fromkeys(rows) if ratios[row] < _DRY_RATIO)
        if dry := [row for row in low if is_built_up(table, row)]:
            warn(
                f"With rain_days = {self.rain_days:g}, each storm is "
                f"{rainfall_mm / self.rain_days:.1f} mm, which leaves "
                f"{listing(map(table.row_name, dry))} with little or no runoff. `rain_days` counts "
                "only the days with enough rain to make runoff. For a climate table's count of "
                "days with any rain, give `wet_days` instead."
            )

    def ratio(self, rows: np.ndarray, site: SiteInputs) -> np.ndarray:
        if not self.estimated_by or site.impervious is None:
            return self._ratio(rows, site)
        usual = self._ratio(rows, site._replace(impervious=None))
        method, share = self.method_of_estimates, np.asarray(site.impervious, np.float32)
        if method == TABLE:
            return usual
        if method != CURVE_NUMBER:
            own = replace(self, method=method)._from_impervious(share)
        elif self.wet_days:
            own = self._ratio(rows, site)
        else:  # TR-55's composite number, at the pixel's own share
            surfaces = paved_and_unpaved(self.table)
            paved, unpaved = (by_soil(numbers, rows, site.soil_group) for numbers in surfaces)
            own = self._over_equal_storms(unpaved + (paved - unpaved) * share, site)
        return self._overlaid(usual, own, rows)

    def _over_equal_storms(self, numbers: np.ndarray, site: SiteInputs) -> np.ndarray:
        rainfall_mm = np.asarray(site.rainfall_mm, np.float32)
        depth = curve_number_runoff_mm(rainfall_mm, numbers, self.rain_days or 1)
        return np.asarray(depth / np.maximum(np.float32(1e-6), site.rainfall_mm))

    def _ratio(self, rows: np.ndarray, site: SiteInputs) -> np.ndarray:
        table = self.table
        if self.method == TABLE and table.runoff_by_soil is None:
            return take(padded(table.runoff_coefficient), rows)
        if self.method == TABLE:
            return by_soil(np.asarray(table.runoff_by_soil), rows, site.soil_group)
        if self.wet_days:
            return self._over_wet_days(rows, site, site.rainfall_mm / self.wet_days)
        if self.method == CURVE_NUMBER:
            numbers = by_soil(np.asarray(table.curve_number), rows, site.soil_group)
            return self._over_equal_storms(numbers, site)
        share = take(padded(table.impervious), rows) if site.impervious is None else site.impervious
        # 1, but 0 for open water, which still yields none, and NaN for a pixel with no class.
        factor = take(padded(np.where(table.runoff_coefficient == 0, 0.0, 1.0)), rows)
        return factor * self._from_impervious(np.asarray(share, np.float32))

    def _over_wet_days(self, rows: np.ndarray, site: SiteInputs, depth_mm: Values) -> np.ndarray:
        def shed_by(numbers: np.ndarray) -> np.ndarray:
            if np.ndim(depth_mm):
                return wet_day_runoff_ratio(depth_mm, by_soil(numbers, rows, site.soil_group))
            return by_soil(wet_day_runoff_ratio(depth_mm, numbers), rows, site.soil_group)

        paved, unpaved = map(shed_by, paved_and_unpaved(self.table))
        share = site.impervious
        if share is None:
            share = take(padded(np.nan_to_num(self.table.impervious)), rows)
        return unpaved + (paved - unpaved) * np.asarray(share, np.float32)

    def _from_impervious(self, share: np.ndarray) -> np.ndarray:
        if self.method == FITTED:
            assert self.table.runoff_line is not None
            intercept, slope = self.table.runoff_line
            return intercept + slope * share
        if self.method == IMPERVIOUS:  # Park 2004, equation 4.1
            return 0.7 * share + 0.1
        if self.method == MORGAN:  # equations 4.2 and 4.3, which meet at a half
            return np.maximum(0.3 * share + 0.2, share - 0.15)
        return (0.05 + 0.9 * share) * (1 if self.per_storm else _STORMS_WITH_RUNOFF)

    def slopes(self, rainfall_mm: float) -> np.ndarray:
        """How much more of the rain runs off a paved pixel than an unpaved one, for each row."""
        return np.nan_to_num(self._over_soils(rainfall_mm, 1) - self._over_soils(rainfall_mm, 0))

    def typical_ratios(self, rainfall_mm: float) -> np.ndarray:
        """Each row's runoff ratio, averaged over the soil groups."""
        if self.method == TABLE:
            return self.table.runoff_coefficient
        return self._over_soils(rainfall_mm)

    def _over_soils(self, rainfall_mm: float, share: float | None = None) -> np.ndarray:
        rows = np.arange(len(self.table.codes), dtype=np.uint16)
        shares = None if share is None else np.full(len(rows), share, np.float32)
        by_group = [self.ratio(rows, SiteInputs(rainfall_mm, g, shares)) for g in (1, 2, 3, 4)]
        return np.mean(by_group, axis=0, dtype=float)
