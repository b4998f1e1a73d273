"""The share of the rain that runs off, by each method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from stormgrid.errors import InputError, check_choice, listing
from stormgrid.jit import take
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.inputs import Values

TABLE, FITTED, IMPERVIOUS, MORGAN, SIMPLE, CURVE_NUMBER = METHODS = (
    "table",
    "fitted",
    "impervious",
    "morgan",
    "simple",
    "curve_number",
)
_STORMS_WITH_RUNOFF = 0.9  # Schueler's Pj


class SiteInputs(NamedTuple):
    """All that some pixels' loads depend on, apart from their classes."""

    rainfall_mm: Values
    soil_group: Values | None = None
    impervious: Values | None = None  # measured
    runoff_adjustment: Values | None = None  # from the retention adjustment

    def map_arrays(self, function: Callable[[np.ndarray], np.ndarray]) -> "SiteInputs":
        """With the function applied to each input that is not one number."""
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


def curve_number_runoff_mm(
    rainfall_mm: Values, curve_number: Values, rain_days: float = 1
) -> np.ndarray:
    """TR-55 (USDA 1986). A year is that many equal storms, as in OpenNSPECT. 0 means no runoff."""
    with np.errstate(divide="ignore", invalid="ignore"):
        storage_mm = (np.divide(25_400, curve_number) - 254) * rain_days
        excess = np.maximum(rainfall_mm - 0.2 * storage_mm, 0)
        return np.where(excess == 0, excess, excess**2 / (excess + storage_mm))


def usual_method(table: Coefficients, is_measured: bool) -> str:
    """The table's own way, with or without a measured raster of imperviousness."""
    if not is_measured:
        return TABLE
    return IMPERVIOUS if table.runoff_line is None else FITTED


@dataclass(frozen=True)
class Runoff:
    method: str
    table: Coefficients
    per_storm: bool = False
    rain_days: float | None = None
    is_chosen: bool = True  # by the user, and not as the table's usual method

    @classmethod
    def of(
        cls,
        method: str | None,
        table: Coefficients,
        is_measured: bool,
        per_storm: bool,
        rain_days: float | None,
    ) -> "Runoff":
        usual = usual_method(table, is_measured)
        return cls(method or usual, table, per_storm, rain_days, is_chosen=bool(method))

    def for_table(self, table: Coefficients, is_measured: bool) -> "Runoff":
        """The chosen method if the table allows it, or with none chosen the table's own."""
        if not self.is_chosen:
            return replace(self, method=usual_method(table, is_measured), table=table)
        if self.method == CURVE_NUMBER and table.curve_number is None:
            return Runoff(TABLE, table, self.per_storm)
        return replace(self, table=table)

    def is_comparable(self, other: "Runoff") -> bool:
        """Whether results by the two differ only by what their tables say."""
        return self.method == other.method or not (self.is_chosen or other.is_chosen)

    @property
    def needs_soil(self) -> bool:
        used = {TABLE: self.table.runoff_by_soil, CURVE_NUMBER: self.table.curve_number}.get(
            self.method
        )
        return used is not None and bool((np.ptp(used, axis=1) > 0).any())

    @property
    def reads_impervious(self) -> bool:
        return self.method not in (TABLE, CURVE_NUMBER)

    def check(self, rows: list[int], has_soil: bool, is_measured: bool) -> None:
        table = self.table
        method = check_choice(self.method, METHODS, "runoff method")
        if self.rain_days is not None and (
            method != CURVE_NUMBER or self.per_storm or not 1 <= self.rain_days <= 366
        ):
            raise InputError(
                f"rain_days is {self.rain_days!r}. It is from 1 to 366, and goes only with "
                '`runoff = "curve_number"` and a year\'s `rainfall_mm`.'
            )
        if method == CURVE_NUMBER and not (self.per_storm or self.rain_days):
            raise InputError(
                "Curve numbers would treat the year's rain as one storm. Give `rain_days`, the "
                "days on which it falls, or `storm_mm` in place of `rainfall_mm`."
            )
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
        needs = {
            TABLE: ("runoff_coefficient", table.runoff_coefficient),
            CURVE_NUMBER: ("cn_a` to `cn_d", table.curve_number),
        }
        column, values = needs.get(
            method, ("impervious", np.ones(len(table.codes)) if is_measured else table.impervious)
        )
        if blank := [
            table.row_name(row) for row in rows if values is None or np.isnan(values[row]).any()
        ]:
            raise InputError(
                f"runoff = {method!r} needs `{column}`, which the table {table.name} lacks for "
                f"{listing(blank)}. Add it, or choose another `runoff`."
            )

    def ratio(self, rows: np.ndarray, site: SiteInputs) -> np.ndarray:
        table = self.table
        if self.method == TABLE and table.runoff_by_soil is None:
            return take(padded(table.runoff_coefficient), rows)
        if self.method == TABLE:
            return by_soil(np.asarray(table.runoff_by_soil), rows, site.soil_group)
        if self.method == CURVE_NUMBER:
            numbers = by_soil(np.asarray(table.curve_number), rows, site.soil_group)
            depth = curve_number_runoff_mm(
                np.asarray(site.rainfall_mm, np.float32), numbers, self.rain_days or 1
            )
            return depth / np.maximum(np.float32(1e-6), site.rainfall_mm)
        share = take(padded(table.impervious), rows) if site.impervious is None else site.impervious
        # 1, but 0 for open water, which still yields none, and NaN for a pixel with no class.
        factor = take(padded(np.where(table.runoff_coefficient == 0, 0.0, 1.0)), rows)
        return factor * self._from_impervious(np.asarray(share, np.float32))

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

    def typical_ratios(self, rainfall_mm: float) -> np.ndarray:
        """Per row of the table, averaged over the soil groups."""
        rows = np.arange(len(self.table.codes), dtype=np.uint16)
        if self.method == TABLE:
            return self.table.runoff_coefficient
        return np.mean(
            [self.ratio(rows, SiteInputs(rainfall_mm, soil)) for soil in (1, 2, 3, 4)],
            axis=0,
            dtype=float,
        )
