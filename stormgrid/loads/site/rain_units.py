"""Units of rain as headers and people write them, and how bands add up to a year."""

import re
from typing import NamedTuple

import numpy as np

from stormgrid.errors import InputError
from stormgrid.io.layers.layer import Stack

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
_MONTH, _YEAR = 365 / 12, 365
EXAMPLES = '"mm", "in", "0.1 mm", "0.001 in" or "mm/day"'


class RainUnit(NamedTuple):
    mm: float
    per_days: float | None = None  # for a rate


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
    n_years = round(days.sum() / _YEAR)
    if not n_years or abs(days.sum() - n_years * _YEAR) > 6 * n_years:  # some years have 360 days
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
        return np.array([_YEAR])
    if np.allclose(steps, _MONTH, atol=2.5) if steps else count == 12:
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
        return max(stack.step_days) < 0.9 * _YEAR
    return len(stack.bands) in (12, 365, 366)
