"""Changes of load on a page's map."""

import numpy as np
import pandas as pd

from stormgrid.report import colours
from stormgrid.report.maps import MapView
from stormgrid.report.numbers import signed


def largest_changes(change: pd.Series) -> list[int]:
    """The positions of the five largest changes, whether they are up or down."""
    sizes = change.abs().reset_index(drop=True)
    return sizes[sizes > 0].nlargest(5).index.tolist()


def add_changes(view: MapView, name: str, per_ha: pd.Series, period: str) -> None:
    """Shade each outline by its change in a pollutant's yield."""
    factor, unit = view.units.yield_(name)
    shades, changes = colours.ramp(colours.CHANGES, 9), per_ha.to_numpy(float) * factor
    largest = float(np.nanmax(np.abs(changes), initial=0))
    top = largest or 1
    fills = [None if np.isnan(value) else round(4 + 4 * value / top) for value in changes.tolist()]
    legend = [(shades[at], signed(top * (at - 4) / 4)) for at in range(8, -1, -2)]
    if not largest:
        legend = [(shades[4], "no change")]
    title = f"Change in {name}, {unit} {period}"
    view.add("Change", title, legend, None, name, shades=shades, fills=fills)
