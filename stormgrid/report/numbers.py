"""Numbers as people read them. A gap is never shown as zero."""

import math


def _is_gap(value: float | None) -> bool:
    return value is None or math.isnan(value)


def figure(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "no data"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def percent(share: float | None, decimals: int = 0) -> str:
    return "-" if _is_gap(share) else f"{share:.{decimals}%}"


def span(low: float | None, high: float | None) -> str:
    return "-" if _is_gap(low) else f"{figure(low)} to {figure(high)}"


def rounded(value: float) -> str:
    """To three figures, for prose."""
    return figure(float(f"{value:.3g}"))


def spaced(name: object) -> str:
    return str(name).replace("_", " ")
