"""Field samples, and how well the classes predict them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, listing, suggestion, warn
from stormgrid.grid.coordinates import LON_LAT, to_pixels
from stormgrid.io.names import normalise_name
from stormgrid.io.tables.dates import column_dates
from stormgrid.io.tables.points import read_point_table
from stormgrid.io.tables.read import TableSource

_NOT_VALUES = {"id", "site", "station", "location", "place", "name", "sample", "notes", "time"}
_NODATA_MARKS = (-99, -999, -9_999, -99_999, -999.9, -32_768, 9_999, 99_999)
_SHRINKAGE = 1.0  # in samples: a class with few leans toward the mean of all
_FEWEST_GROUPS = 3


def read_field_samples(source: TableSource, value_column: str | None) -> tuple[str, pd.DataFrame]:
    """The name of what was measured, and rows of line, longitude, latitude, date and value."""
    table, points = read_point_table(source, "table of field samples")
    others = {normalise_name(name): name for name in points.columns if name != points.geometry.name}
    dates = [key for key in others if "date" in key.split("_")]
    if "date" not in dates and len(dates) != 1:
        raise InputError(
            f"{table.subject} has {listing(table.header)}. It needs one column `date`."
        )
    when = table.header.index(others.pop("date" if "date" in dates else dates[0]))
    likely = [
        key for key, name in others.items()
        if not _NOT_VALUES & {*key.split("_")} and not table.is_text(table.header.index(name))
    ]  # fmt: skip
    key = normalise_name(value_column or (likely[0] if len(likely) == 1 else "value"))
    if key not in others:
        raise InputError(
            f"{table.subject} has no column {value_column or 'value'!r}. Name the one that holds "
            f"the measurement with `value_column`. {suggestion(key, others.values())}"
        )
    at = table.header.index(others[key])
    samples = points.get_coordinates().set_axis(["longitude", "latitude"], axis=1)
    samples.insert(0, "line", [line for line, _ in table.rows])
    samples["date"] = column_dates(table, when)
    samples["value"] = [table.number(row, at) for row in table.rows]
    if len(marked := samples[samples["value"].isin(_NODATA_MARKS)]):
        raise InputError(
            f"{table.subject}, line {marked['line'].iloc[0]}, has {marked['value'].iloc[0]:g}, "
            "which looks like a mark for no data. Leave such cells blank."
        )
    if samples["value"].isna().all():
        raise InputError(f"{table.subject} has nothing under {others[key]!r}. Fill it in.")
    if (blank := samples["value"].isna()).any():
        warn(f"{table.subject} has no value on lines {listing(samples['line'][blank])}, left out.")
    return others[key], samples[~blank].reset_index(drop=True)


@dataclass(frozen=True)
class Relation:
    """Each class's typical value, and its trend along the class's blend."""

    mean: float
    lines: dict[int, tuple[float, float, float]]  # middle blend, value there, and slope
    limits: tuple[float, float]  # of the samples: a trend is not followed beyond them

    @classmethod
    def fit(cls, classes: np.ndarray, blends: np.ndarray, values: np.ndarray) -> "Relation":
        mean, lines = float(values.mean()), {}
        for number in np.unique(classes).tolist():
            blend, value = blends[classes == number], values[classes == number]
            level = (value.sum() + _SHRINKAGE * mean) / (len(value) + _SHRINKAGE)
            along = blend - blend.mean()
            slope = along @ value / (along @ along + _SHRINKAGE / 4)
            lines[number] = float(blend.mean()), float(level), float(slope)
        return cls(mean, lines, (float(values.min()), float(values.max())))

    def predict(self, classes: np.ndarray, blends: np.ndarray) -> np.ndarray:
        numbers, which = np.unique(classes, return_inverse=True)
        lines = [self.lines.get(number, (0, self.mean, 0)) for number in numbers.tolist()]
        middle, level, slope = np.reshape(lines, (-1, 3))[which].T
        return np.asarray((level + slope * (blends - middle)).clip(*self.limits))

    def mapped(self, classes: np.ndarray, blends: np.ndarray) -> np.ndarray:
        """The predicted values, with NaN in a class that was never sampled, and so is unknown."""
        return np.where(np.isin(classes, list(self.lines)), self.predict(classes, blends), np.nan)


def held_out(
    classes: np.ndarray, blends: np.ndarray, values: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Each value as the classes and the mean predict it without its group. NaN for too few."""
    predicted = np.full((2, len(values)), np.nan)
    distinct = np.unique(groups, return_inverse=True)[1]
    folds = distinct % 100
    if len(np.unique(folds)) < _FEWEST_GROUPS:
        return predicted
    for fold in np.unique(folds):
        hidden = folds == fold
        relation = Relation.fit(classes[~hidden], blends[~hidden], values[~hidden])
        predicted[0, hidden] = relation.predict(classes[hidden], blends[hidden])
        predicted[1, hidden] = relation.mean
    return predicted


def error_figures(predicted: np.ndarray, values: np.ndarray) -> dict[str, Any]:
    errors = predicted - values
    if not errors.size or np.isnan(errors).any():
        return dict.fromkeys(("rmse", "rmse_of_mean", "mae", "mae_of_mean"))
    rmse, of_mean = np.sqrt((errors**2).mean(axis=1)).tolist()
    mae, mae_of_mean = np.abs(errors).mean(axis=1).tolist()
    return {"rmse": rmse, "rmse_of_mean": of_mean, "mae": mae, "mae_of_mean": mae_of_mean}


def sampled_days(samples: pd.DataFrame, days: Iterable[date], max_days: int) -> list[date]:
    """The days with enough samples near them to estimate an error."""
    taken = np.array([day.toordinal() for day in samples["date"]])
    return [
        day for day in days if (np.abs(taken - day.toordinal()) <= max_days).sum() >= _FEWEST_GROUPS
    ]


def relate(
    name: str,
    samples: pd.DataFrame,
    days: Sequence[date],
    max_days: int,
    classify: Callable[[np.ndarray, np.ndarray], np.ndarray],
    grid: GeoBox,
) -> tuple[pd.DataFrame, dict[str, Any], Relation | None]:
    """Each sample's class and whether it was used, and the error by spatial cross-validation.

    `classify` gives the classes and blends at rows and columns. The relation comes back only if
    its error is known.
    """
    longitude, latitude = samples["longitude"].to_numpy(), samples["latitude"].to_numpy()
    places = np.nan_to_num(to_pixels(longitude, latitude, LON_LAT, grid), nan=-1)
    columns, rows = np.floor(places.clip(-1, 2**31)).astype(np.int64)
    classes, blends = classify(rows, columns)
    apart = np.array([min(abs((own - day).days) for day in days) for own in samples["date"]], int)
    status = np.select(
        [apart > max_days, np.isnan(classes)], ["too far in time", "not on mapped water"], "used"
    )
    used, values = status == "used", samples["value"].to_numpy()
    predicted = np.full((2, len(used)), np.nan)
    pixels = rows * grid.width + columns
    predicted[:, used] = held_out(classes[used], blends[used], values[used], pixels[used])
    errors = error_figures(predicted[:, used], values[used])
    if errors["rmse"] is None:
        warn(
            f"An error needs field samples at {_FEWEST_GROUPS} places, "
            f"and {used.sum()} can be used. "
            f"{(apart > max_days).sum()} are over {max_days} days from {listing(days)}: check "
            f"`dates` and `max_days`. {np.isnan(classes).sum()} are not on mapped water: check "
            "their longitude and latitude."
        )
    table = samples.assign(
        days_apart=apart,
        status=status,
        water_class=classes,
        blend=blends,
        held_out_prediction=predicted[0],
    )
    figures = {"measured": name, "samples": len(used), "used": int(used.sum()), **errors}
    if errors["rmse"] is None:
        return table, figures, None
    return table, figures, Relation.fit(classes[used], blends[used], values[used])
