"""Numbers as people read them. Nodata is never shown as zero."""

import math


def _is_nodata(value: float | None) -> bool:
    return value is None or math.isnan(value)


def figure(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "no data"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def percent(fraction: float | None, decimals: int = 0) -> str:
    return "-" if _is_nodata(fraction) else f"{fraction:.{decimals}%}"


def span(low: float | None, high: float | None) -> str:
    return "-" if _is_nodata(low) else f"{figure(low)} to {figure(high)}"


def rounded(value: float) -> str:
    """To three figures, for prose."""
    return figure(float(f"{value:.3g}"))


def spaced(name: object) -> str:
    return str(name).replace("_", " ")
