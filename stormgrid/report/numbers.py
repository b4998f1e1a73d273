"""Numbers as people read them. Nodata is never shown as zero."""

import math
from collections.abc import Callable

Format = Callable[[float | None], str]  # such as `figure` or `rough`


def _is_nodata(value: float | None) -> bool:
    return value is None or math.isnan(value)


def figure(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "no data"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def percent(fraction: float | None, decimals: int = 0) -> str:
    return "-" if _is_nodata(fraction) else f"{fraction:.{decimals}%}"


def decimal_text(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


def span(low: float | None, high: float | None, show: Format = figure) -> str:
    return "-" if _is_nodata(low) else f"{show(low)} to {show(high)}"


def rough(value: float | None) -> str:
    """Write a value to two significant figures, as suits a wide interval."""
    return figure(None if value is None else float(f"{value:.2g}"))


def rounded(value: float | None) -> str:
    """Write a value to three significant figures, as suits prose."""
    return figure(None if value is None else float(f"{value:.3g}"))


def signed(value: float | None, show: Format = figure) -> str:
    return f"+{show(value)}" if value and value > 0 else show(value)


def round_step(least: float) -> float:
    """The smallest number of at least `least` that is 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(n * power for n in (1, 2, 5, 10) if n * power >= least)


def spaced(name: object) -> str:
    return str(name).replace("_", " ")
