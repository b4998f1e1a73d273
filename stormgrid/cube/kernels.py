"""Combine several looks at the same pixels."""

import numpy as np

from stormgrid.jit import kernel


def median(values: np.ndarray, valid: np.ndarray, fill: float) -> np.ndarray:
    """The median of the valid looks in (look, y, x), in the input's type; `fill` for none."""
    out = np.empty(values.shape[1:], values.dtype)
    flat = (len(values), -1)
    is_whole = values.dtype.kind != "f"
    _median(values.reshape(flat), valid.reshape(flat), float(fill), is_whole, out.reshape(-1))
    return out


@kernel
def _median(
    values: np.ndarray, valid: np.ndarray, fill: float, is_whole: bool, out: np.ndarray
) -> None:
    ordered = np.empty(len(values), values.dtype)
    for pixel in range(len(out)):
        count = 0
        for look in range(len(values)):
            if valid[look, pixel]:
                at = count
                while at and ordered[at - 1] > values[look, pixel]:
                    ordered[at] = ordered[at - 1]
                    at -= 1
                ordered[at] = values[look, pixel]
                count += 1
        if count == 0:
            out[pixel] = fill
            continue
        lower = ordered[(count - 1) // 2]
        middle = (np.float64(lower) + np.float64(ordered[count // 2])) / 2
        middle = np.rint(middle) if is_whole else middle
        out[pixel] = lower if middle == fill else middle  # data must not turn into a gap
