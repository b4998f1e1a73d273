"""A thumbnail of the land use in each year, and the map layers that a slider steps through."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stormgrid.report import colours
from stormgrid.report.maps import LegendEntries, MapView
from stormgrid.report.pictures import paletted
from stormgrid.report.thumbnails import GAP, Thumbnails

_MOST_PIXELS = 8_000_000  # of all the years together, so that forty make a page of a few megabytes
_UNCHANGED = "#ffffff"


@dataclass(frozen=True)
class YearThumbnails(Thumbnails):
    n_years: int

    @property
    def stride(self) -> int:
        n_pixels = self.n_years * self.grid.width * self.grid.height
        return max(super().stride, math.ceil(math.sqrt(n_pixels / _MOST_PIXELS)))


def add_year_layers(
    view: MapView, classes: np.ndarray, names: Sequence[str], years: Sequence[int], baseline: int
) -> None:
    """`classes` is (year, y, x), of positions in `names`. Any larger number is nodata."""
    unchanged = GAP - 1
    present = np.unique(classes[classes < len(names)])[:unchanged]
    table = np.full(2**16, GAP, np.uint8)
    table[present] = np.arange(len(present))
    shown = table[classes]
    palette = np.array(colours.class_colours(names))[present].tolist()
    legend = [(colour, names[at]) for colour, at in zip(palette, present, strict=True)]
    _add_layer(view, "Land use", "Land use in", years, shown, palette, legend)

    at_baseline = shown[years.index(baseline)]
    changed = np.where(shown == at_baseline, np.uint8(unchanged), shown)
    changed[(shown == GAP) | (at_baseline == GAP)] = GAP
    _add_layer(
        view,
        "Land that changed",
        f"Land whose use was not that of {baseline}, in",
        years,
        changed,
        palette + [_UNCHANGED] * (GAP - len(palette)),
        [*legend, (_UNCHANGED, f"as in {baseline}")],
    )


def _add_layer(
    view: MapView,
    name: str,
    title: str,
    years: Sequence[int],
    pictures: np.ndarray,
    palette: Sequence[str],
    legend: LegendEntries,
) -> None:
    """It opens on the last year. Years that look alike share a picture."""
    images = [paletted(picture, palette) for picture in pictures]
    view.images += [image for image in dict.fromkeys(images) if image not in view.images]
    by_year = [
        {"title": f"{title} {year}", "image": view.images.index(image)}
        for year, image in zip(years, images, strict=True)
    ]
    view.add(name, f"{title} {years[-1]}", legend, images[-1], byYear=by_year)
