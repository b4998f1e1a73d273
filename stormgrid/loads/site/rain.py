"""Rainfall for a year or one storm, from a raster in any unit that headers and people write."""

import re
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, warn
from stormgrid.grid.encoding import FLOAT32, Encoding
from stormgrid.grid.resample import Pixels, RasterLike, resample, source_window
from stormgrid.grid.windows import Window, pad_window, shape_of, subgrid, whole
from stormgrid.io.layers.fills import is_among, without_tag
from stormgrid.io.layers.layer import Layer, Stack
from stormgrid.loads.site.quantity import Quantity

_HIGH_FILLS = (9_999, 32_767, 65_535, 99_999, 999_999, 1e20)
_ATLAS_14 = re.compile(r"[a-z]{2,3}\d+yr\d+[mhd]a[lu]?(_ams)?\.asc")  # as se100yr24ha.asc
_MOST_HELD_CELLS, _HELD_MARGIN = 4_000_000, 64

_MM_IN = {
    r"mm|millimet(er|re)s?|(kg|l)\s*[/.*]?\s*m\s*(\^|\*\*)?-?2": 1,
    r"cm|centimet(er|re)s?": 10,
    r"m|met(er|re)s?": 1_000,
    r'in|inch(es)?|"': 25.4,
    r"ft|f(ee|oo)t": 304.8,
}
_DAYS_IN = {
    r"s|sec(ond)?": 1 / 86_400,
    r"h|hr|hour": 1 / 24,
    r"d|day": 1,
    r"mo|mon|month": 365 / 12,
    r"a|y|yr|year|annum": 365,
}
_FRACTIONS = {"tenths": 0.1, "hundredths": 0.01, "thousandths": 0.001}
_MONTH_DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_MEAN_MONTH_DAYS, _YEAR_DAYS = 365 / 12, 365
EXAMPLES = '"mm", "in", "0.1 mm", "0.001 in" or "mm/day"'


class RainUnit(NamedTuple):
    mm: float
    per_days: float | None = None  # for a rate


@dataclass(frozen=True, kw_only=True)
class Rain(Quantity):
    role: str = "rainfall"
    usual_mm: tuple[float, float]  # a mean outside these earns a warning
    can_be_zero: bool

    def is_fill(self, stored: np.ndarray, values: np.ndarray) -> np.ndarray:
        is_fill = (values < 0) if self.can_be_zero else (values <= 0)
        if stored.dtype.kind in "iu":
            is_fill |= stored == np.iinfo(stored.dtype).max
        return is_fill | (is_among(stored, _HIGH_FILLS) & (values > self.usual_mm[1]))


# The records are 26,470 mm in a year, at Cherrapunji, and 4,936 mm in four days, on Reunion.
YEAR = Rain(
    rule="a year's rainfall cannot be negative or above 30,000 mm. Give millimetres per year, "
    f"or a raster's `units`, such as {EXAMPLES}.",
    highest=30_000,
    usual_mm=(100, 6_000),
    can_be_zero=False,
)
STORM = Rain(
    rule="a storm cannot be negative or above 5,000 mm. Give millimetres, "
    'or a raster\'s `units`, such as "0.001 in" for NOAA Atlas 14.',
    highest=5_000,
    usual_mm=(0, 500),
    can_be_zero=True,
)
_PART_OF_YEAR = replace(YEAR, can_be_zero=True, usual_mm=(0, 3_000))


@dataclass(frozen=True)
class SumOfBands:
    """A year, in millimetres. It has a gap wherever one of its bands has."""

    parts: tuple[tuple[RasterLike, Rain], ...]
    grid: GeoBox
    name: str
    encoding: Encoding = FLOAT32

    def read(self, grid: GeoBox, window: Window) -> Pixels:
        total, fill = np.zeros(shape_of(window)), np.zeros(shape_of(window))
        for band, rain in self.parts:
            pixels = band.read(grid, window)
            values, is_fill = rain.convert(band, pixels)
            total += values
            fill[is_fill] = -np.abs(pixels.values[is_fill].astype(float))
        total = np.where(fill < 0, fill, total)  # so that the year's reader counts it as a fill
        return Pixels(total.astype(np.float32), np.isfinite(total))


@dataclass(frozen=True)
class _Held:
    """Part of a raster, read once, where each chunk would otherwise read hundreds of bands."""

    values: np.ndarray
    grid: GeoBox
    name: str
    encoding: Encoding = FLOAT32

    def read(self, grid: GeoBox, window: Window) -> Pixels:
        def read_own(part: Window) -> Pixels:
            return Pixels(self.values[part], np.isfinite(self.values[part]))

        return resample(read_own, self.grid, "float32", grid, window)


def yearly_rain(stack: Stack, layer: Layer, grid: GeoBox) -> tuple[RasterLike, Rain]:
    unit, subject = _unit(stack, layer), f"The rainfall {layer.name}"
    if layer.band is not None:
        if is_within_a_year(stack):
            warn(
                f"Band {layer.band} of {layer.name} seems to be one month or one day, but it is "
                "taken for a year's rainfall. Remove `band` to add all the bands up."
            )
        stack = Stack((stack.band(layer.band, "rainfall"),))
    factors = yearly_factors(stack, unit, subject)
    if len(factors) == 1:
        return stack.bands[0], replace(YEAR, factor=factors[0]).with_nodata(layer.nodata)
    bands, part = stack.bands, _PART_OF_YEAR.with_nodata(layer.nodata)
    if bands[0].encoding.nodata == 0 and layer.nodata != 0:
        warn(
            f"{subject} tags 0 as nodata, but a month or a day can be dry. The zeros are kept, "
            "and only a year of them is a gap. If each is a gap, give the layer `nodata = 0`."
        )
        bands = tuple(map(without_tag, bands))
    parts = tuple((b, replace(part, factor=f)) for b, f in zip(bands, factors, strict=True))
    return _held_under(SumOfBands(parts, bands[0].grid, layer.name), grid), YEAR


def storm_rain(stack: Stack, layer: Layer, grid: GeoBox) -> tuple[RasterLike, Rain]:
    unit, band = _unit(stack, layer), stack.band(layer.band, "storm's rainfall")
    if unit.per_days is not None and unit.per_days != 1:
        raise InputError(
            f"The rainfall {layer.name} is in {layer.units or stack.units!r}, which is a rate, "
            'but `storm_mm` needs a depth. If it is one, say so with `units`, such as "mm".'
        )
    if band.encoding.nodata == 0 and layer.nodata != 0:
        warn(
            f"The rainfall {layer.name} tags 0 as nodata, but a storm can leave some ground dry. "
            "The zeros are taken for gaps. Give the layer `nodata = 0` to confirm that."
        )
    return band, replace(STORM, factor=unit.mm).with_nodata(layer.nodata)


def _unit(stack: Stack, layer: Layer) -> RainUnit:
    in_header = parse_unit(stack.units or "")
    if layer.units is not None:
        if (given := parse_unit(layer.units)) is None:
            raise InputError(f"units = {layer.units!r} is no unit of rain. Write {EXAMPLES}.")
        if in_header and not np.isclose(in_header.mm, given.mm):
            warn(
                f"The header of {layer.name} says {stack.units!r}, but it is read as "
                f"{layer.units!r}, as `units` says. Remove that key to follow the header."
            )
        return given._replace(per_days=given.per_days or (in_header and in_header.per_days))
    is_stated = (stack.units or "").strip().lower() not in ("", "1", "none", "unknown")
    if in_header is None and is_stated:
        raise InputError(
            f"The header of {layer.name} gives its units as {stack.units!r}, which is no known "
            f"unit of rain. If it does hold rain, give the layer `units`, such as {EXAMPLES}."
        )
    if in_header is None and _ATLAS_14.fullmatch(PurePosixPath(stack.name.lower()).name):
        warn(f"{layer.name} is named as NOAA Atlas 14's grids are, so it is read as 0.001 inches.")
        return RainUnit(0.0254)
    return in_header or RainUnit(1)


def _held_under(year: SumOfBands, grid: GeoBox) -> RasterLike:
    if (window := source_window(year.grid, grid, whole(grid))) is None:
        return year
    part = subgrid(year.grid, pad_window(window, _HELD_MARGIN, year.grid))
    if part.width * part.height > _MOST_HELD_CELLS:
        return year
    return _Held(year.read(part, whole(part)).values, part, year.name)


def warn_if_unlikely(rain: Rain, mean_mm: float | None, is_number: bool) -> None:
    low, high = rain.usual_mm
    if not mean_mm or low <= mean_mm <= high:
        return
    if mean_mm < low:
        fix = "multiply it by 25.4" if is_number else 'give the layer `units = "in"`'
        rate = "" if is_number else ' If it is a mean rate, write "mm/day" or "mm/month".'
        warn(
            f"A year's rainfall of {mean_mm:.3g} mm looks like inches. If it is, {fix}.{rate} "
            "For one storm, use `storm_mm`."
        )
    else:
        span, example = ("A storm", "0.001 in") if rain.can_be_zero else ("A year", "0.1 mm")
        fix = "Check its unit." if is_number else f'Check its `units`, which may be "{example}".'
        warn(f"{span}'s rainfall of {mean_mm:,.0f} mm is more than all but a few places get. {fix}")


def parse_unit(text: str) -> RainUnit | None:
    """Read a unit such as "in", "0.1 mm", "thousandths of an inch", "mm/day" or "kg m-2 s-1"."""
    text = re.sub(r"\s+of (liquid )?water.*", "", text.strip().lower().replace("²", "2"))
    multiple = 1.0
    if found := re.match(r"(tenths|hundredths|thousandths)( of)?( an?)? ", text):
        multiple, text = _FRACTIONS[found[1]], text[found.end() :]
    elif found := re.match(r"(\d{0,9}\.?\d{1,9}(e-?\d)?)\s*\*?\s*", text):
        multiple, text = float(found[1]), text[found.end() :]
    elif found := re.search(r"\s*[/*x]\s*(10{1,4})$", text):  # as in "inches*1000"
        multiple, text = 1 / float(found[1]), text[: found.start()]
    for depth, mm in _MM_IN.items() if multiple > 0 else ():
        if re.fullmatch(depth, text):
            return RainUnit(multiple * mm)
        for period, days in _DAYS_IN.items():
            per = rf"\s*(/|per)\s*({period})|[\s.*]+({period})\s*(\^|\*\*)?-1"
            if re.fullmatch(rf"({depth})({per})", text):
                return RainUnit(multiple * mm, days)
    return None


def yearly_factors(stack: Stack, unit: RainUnit, subject: str) -> list[float]:
    """What to multiply each band by, so that their sum is a mean year's millimetres."""
    days = _days_of_bands(stack, subject)
    n_years = round(days.sum() / _YEAR_DAYS)
    if (
        not n_years or abs(days.sum() - n_years * _YEAR_DAYS) > 6 * n_years
    ):  # some years have 360 days
        raise InputError(
            f"{subject} covers {days.sum():.0f} days, but a year's rainfall needs whole years. "
            "Give whole years, or take one `band` as `storm_mm`."
        )
    is_own_step = unit.per_days is None or np.allclose(days, unit.per_days, rtol=0.1)
    periods = np.ones(len(days)) if is_own_step else days / unit.per_days
    return list(map(float, unit.mm * periods / n_years))


def _days_of_bands(stack: Stack, subject: str) -> np.ndarray:
    count, steps = len(stack.bands), stack.step_days
    if count == 1:
        return np.array([_YEAR_DAYS])
    if np.allclose(steps, _MEAN_MONTH_DAYS, atol=2.5) if steps else count == 12:
        return np.resize(np.roll(_MONTH_DAYS, 1 - stack.first_month), count)
    if steps and max(steps) <= 1.5 * min(steps):
        return np.array(steps)
    if steps is None and count in (365, 366):
        return np.ones(count)
    cause = "its steps of time are uneven" if steps else "no time axis says what they are"
    raise InputError(
        f"{subject} has {count:,} bands, and {cause}. Give twelve months, or name the band that "
        'holds a year, as in { path = "...", band = 1 }.'
    )


def is_within_a_year(stack: Stack) -> bool:
    """Whether each of its bands is less than a year's rain."""
    if stack.step_days:
        return max(stack.step_days) < 0.9 * _YEAR_DAYS
    return len(stack.bands) in (12, 365, 366)
