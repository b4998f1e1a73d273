"""Which steps of a series of rainfall make up the years that were asked for."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from stormgrid.catalog.criteria import EARLIEST, LATEST, Period
from stormgrid.errors import InputError, warn

DEFAULT_YEARS = 10
_YEAR_DAYS = 365.25
_STEPS_PER_YEAR = {1: "yearly", 12: "monthly", 365: "daily"}


class WholeYears(NamedTuple):
    steps: list[int]  # places in the series, in order of time
    per_year: int
    periods: list[Period]

    @property
    def step_days(self) -> tuple[float, ...]:
        return (365 / self.per_year,) * len(self.steps)


def whole_years(times: Sequence[datetime], periods: Sequence[Period], subject: str) -> WholeYears:
    """Choose the steps of the periods, or else of the last ten whole calendar years.

    A missing step is never skipped.
    """
    if len(set(times)) < len(times):
        raise InputError(f"{subject} has two steps of the same time. Choose another collection.")
    per_year = _steps_per_year(times, subject)
    holds = f"It holds {_STEPS_PER_YEAR[per_year]} steps from {min(times):%F} to {max(times):%F}."

    def within(period: Period) -> list[int]:
        return [at for at, time in enumerate(times) if time in period]

    wanted = [period for period in periods if not _is_open(period)]
    if not periods or len(wanted) < len(periods):
        years = [_calendar_year(year) for year in sorted({time.year for time in times})]
        years = [year for year in years if len(within(year)) >= per_year]
        ranges = [period for period in periods if _is_open(period)]
        inside = [y for y in years if any(p.start <= y.start and y.end <= p.end for p in ranges)]
        wanted += inside if periods else years[-DEFAULT_YEARS:]
        if not wanted:
            raise InputError(f"{subject} has no whole year to use. {holds} Change `dates`.")
        if not periods and len(wanted) < DEFAULT_YEARS:
            warn(
                f"{subject} has only {len(wanted)} of the {DEFAULT_YEARS} whole years that make "
                "the usual mean, so a wet or dry year weighs more. Name `dates` to confirm them."
            )
    for period in wanted:
        days = (period.end - period.start).days
        n_years = round(days / _YEAR_DAYS)
        if not n_years or abs(days - n_years * _YEAR_DAYS) > 2:
            raise InputError(
                f"The rainfall's dates {period} are not whole years, so they give no mean year. "
                'Write years, such as "2011/2020", or water years, such as "2010-10/2020-09".'
            )
        if (count := len(within(period))) < n_years * per_year:
            raise InputError(
                f"{subject} has {count:,} of the {n_years * per_year:,} steps of {period}. "
                f"{holds} Give `dates` that it covers."
            )
    steps = {at for period in wanted for at in within(period)}
    return WholeYears(sorted(steps, key=times.__getitem__), per_year, _joined(wanted))


def _steps_per_year(times: Sequence[datetime], subject: str) -> int:
    gaps = np.diff([time.timestamp() for time in sorted(times)]) / 86_400
    days = float(np.median(gaps)) if len(gaps) else np.nan
    for count in _STEPS_PER_YEAR:
        if abs(days * count / _YEAR_DAYS - 1) < 0.1:
            return count
    found = f"steps of {days:.3g} days" if len(gaps) else "one step, of unknown length"
    raise InputError(
        f"{subject} has {found}. Choose a collection of yearly, monthly or daily rainfall, or "
        "widen `dates`."
    )


def _is_open(period: Period) -> bool:
    return period.start == EARLIEST or period.end == LATEST


def _calendar_year(year: int) -> Period:
    return Period(datetime(year, 1, 1, tzinfo=UTC), datetime(year + 1, 1, 1, tzinfo=UTC))


def _joined(periods: Sequence[Period]) -> list[Period]:
    joined: list[Period] = []
    for period in sorted(periods, key=lambda each: each.start):
        if joined and period.start <= joined[-1].end:
            joined[-1] = Period(joined[-1].start, max(joined[-1].end, period.end))
        else:
            joined.append(period)
    return joined
