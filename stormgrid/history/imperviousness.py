"""Per-pixel imperviousness without its noise from year to year."""

import numpy as np

from stormgrid.history.kernels import spell_medians


def steady_imperviousness(values: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Give each spell of one class the median of its yearly estimates. All are (year, y, x).

    A year with no estimate takes its spell's median too. A spell with no estimate at all stays
    NaN, because what was measured under another class says nothing of it.
    """
    if values.shape != classes.shape:
        raise ValueError(f"values {values.shape} and classes {classes.shape} must have one shape.")
    by_pixel = np.ascontiguousarray(values, np.float32).reshape(len(values), -1)
    out = np.empty_like(by_pixel)
    spell_medians(by_pixel, np.ascontiguousarray(classes).reshape(by_pixel.shape), out)
    return out.reshape(values.shape)
