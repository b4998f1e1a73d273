"""One picture of a small run: land use beside one pollutant's load."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import xarray as xr
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from stormgrid.loads.ranking import first_to_look_at
from stormgrid.loads.units import load_unit


def save_picture(
    path: Path,
    mosaic: xr.Dataset,
    totals: gpd.GeoDataFrame,
    pollutant: str,
    classes: Mapping[int, tuple[str, str]],
    title: str,
    credit: str,
) -> None:
    """Draw a run. `classes` has each code's name and colour; `totals` is in the mosaic's CRS."""
    figure = Figure(figsize=(12, 7))
    figure.subplots_adjust(left=0.01, right=0.99, bottom=0.17, top=0.89, wspace=0.02)
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    extent = _extent(mosaic)
    _draw_land_use(left, mosaic["land_use"].to_numpy(), classes, extent)

    load = mosaic["load"].sel(pollutant=pollutant).to_numpy()
    image = right.imshow(load, extent=extent, cmap="YlOrBr", vmin=0, interpolation="nearest")
    bar = right.inset_axes((0.1, -0.04, 0.8, 0.025))
    label = f"{pollutant}, {load_unit(pollutant)}/ha/yr"
    figure.colorbar(image, bar, orientation="horizontal", label=label)
    right.set_title(f"{pollutant} load, with the highest-loading areas ranked")
    badge = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "edgecolor": "none"}
    for rank, outline in enumerate(first_to_look_at(totals, pollutant).geometry, start=1):
        right.plot(*outline.envelope.exterior.xy, color="#56B4E9", linewidth=1.6)
        right.text(*outline.centroid.coords[0], str(rank), ha="center", va="center", bbox=badge)

    for axes in (left, right):
        axes.set_axis_off()
    figure.suptitle(title, weight="bold")
    figure.supxlabel(f"{credit}\nScreening estimates, not measurements.", size=8)
    figure.savefig(path, dpi=110, metadata={"Title": title, "Description": credit})


def _extent(mosaic: xr.Dataset) -> tuple[float, float, float, float]:
    x, y = mosaic["x"].to_numpy(), mosaic["y"].to_numpy()
    half_x, half_y = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    return x[0] - half_x, x[-1] + half_x, y[-1] + half_y, y[0] - half_y


def _draw_land_use(
    axes: Any, codes: np.ndarray, classes: Mapping[int, tuple[str, str]], extent: tuple[float, ...]
) -> None:
    picture = np.zeros((*codes.shape, 4))
    for code, (_, colour) in classes.items():
        picture[codes == code] = to_rgba(colour)
    axes.imshow(picture, extent=extent, interpolation="nearest")
    axes.set_title("Land use")
    patches = [Patch(color=colour, label=name) for name, colour in classes.values()]
    axes.legend(
        handles=patches, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False
    )
