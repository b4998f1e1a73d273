"""What a plan is asked for: a budget to spend, or a load to remove."""

import math
import re
from dataclasses import dataclass
from typing import Any, Self

from stormgrid.errors import InputError, warn
from stormgrid.loads.units import KG_PER_LB, is_counted

_NUMBER = r"(-?(?:[1-9]\d{0,2}(?:,\d{3})+|\d+(?:_\d+)*)(?:\.\d+)?|-?\.\d+)"
_MONEY = re.compile(rf"(-?)(?:us\$|[$€£])? ?{_NUMBER} ?(k|m|million)?")
_LOAD = re.compile(rf"{_NUMBER} ?(%|percent|kg|lbs?|billion cfu)?")
_THOUSANDS_OR_DECIMAL = re.compile(r"\D*[1-9]\d{0,2}\.\d{3}")
_MULTIPLES = {None: 1, "k": 1e3, "m": 1e6, "million": 1e6}


@dataclass(frozen=True)
class Goal:
    """What a plan must meet. Exactly one of the fields is given."""

    budget: float | None = None
    load: float | None = None  # to remove, in the pollutant's unit
    share: float | None = None  # of the whole load, to remove

    @classmethod
    def of(cls, budget: Any, target: Any, pollutant: str) -> Self:
        if (budget is None) == (target is None):
            has = "neither a `budget` nor" if budget is None else "both a `budget` and"
            raise InputError(
                f"The plan has {has}"
                " a `target`. Give just one: budget = 5_000_000 removes the most for that sum, and "
                'target = "20%" spends the least to remove that much.'
            )
        if budget is not None:
            return cls(budget=_read_budget(budget))
        amount, unit = _read_target(target, pollutant)
        if unit in ("%", "percent"):
            if amount > 100:
                raise InputError(f"The `target` is {target!r}, but it can be at most 100 %.")
            return cls(share=amount / 100)
        if unit is None and amount < 1 and not is_counted(pollutant):
            warn(
                f'The `target` is read as {amount:g} kg. Write "{100 * amount:g}%" for a share of '
                f'the load, or "{amount:g} kg" to silence this.'
            )
        return cls(load=amount * KG_PER_LB if unit in ("lb", "lbs") else amount)


def _as_text(given: Any) -> str:
    return f"{given:.15f}" if isinstance(given, float) else str(given).strip().casefold()


def _read_budget(given: Any) -> float:
    match = _MONEY.fullmatch(text := _as_text(given))
    amount = float(match[2].replace(",", "")) * _MULTIPLES[match[3]] if match else math.nan
    if not match or not math.isfinite(amount) or _THOUSANDS_OR_DECIMAL.fullmatch(text):
        raise InputError(
            f'The `budget` is {given!r}. Give a sum of money, such as 40000 or "$40,000".'
        )
    if match[1] or amount < 0:
        raise InputError(f"The `budget` is {given!r}, but it cannot be negative. Correct it.")
    return amount


def _read_target(given: Any, pollutant: str) -> tuple[float, str | None]:
    match = _LOAD.fullmatch(_as_text(given))
    units = ("billion cfu",) if is_counted(pollutant) else ("kg", "lb", "lbs")
    amount = float(match[1].replace(",", "")) if match else math.nan
    if not match or not 0 < amount < math.inf or match[2] not in (None, "%", "percent", *units):
        raise InputError(
            f"The `target` is {given!r}. Give how much {pollutant} to remove, as a share or a load "
            f'above zero, such as "20%" or "150 {units[0]}".'
        )
    return amount, match[2]
