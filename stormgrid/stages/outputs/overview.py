"""The thumbnails of a mosaic, and the map layers that show them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stormgrid.grid.encoding import Encoding
from stormgrid.grid.windows import Window
from stormgrid.loads.levels import LEVELS, grade
from stormgrid.loads.model import LoadModel
from stormgrid.loads.spread import RUNOFF
from stormgrid.report import colours
from stormgrid.report.maps import MapView
from stormgrid.report.numbers import figure
from stormgrid.report.pictures import paletted, photograph
from stormgrid.report.thumbnails import MOST_PICTURED, SHADES, Thumbnails, in_shades


@dataclass(frozen=True)
class Overview(Thumbnails):
    highest_yield: np.ndarray  # the top of each pollutant's colour scale
    cutoffs: np.ndarray
    imagery: dict[str, Encoding]

    @classmethod
    def of(cls, model: LoadModel, imagery: dict[str, Encoding]) -> "Overview":
        levels = model.levels
        loads, rows = levels.unit_loads, np.arange(levels.unit_loads.shape[1])
        # Samples count as on unmonitored ground, which is most of the map.
        loads = model.as_sampled(loads * model.local_factor(RUNOFF, rows), rows, {})
        highest = np.nanmax(model.crosswalk.per_class(loads), axis=1, initial=0)
        # Wetter places, and tighter soils, go above the classes' typical loads.
        highest = np.where(highest > 0, highest, 1) * (1 if model.is_uniform else 1.5)
        return cls(model.grid, highest[:MOST_PICTURED], levels.cutoffs[:MOST_PICTURED], imagery)

    def __call__(
        self, window: Window, classes: np.ndarray, layers: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        at = self.picks(window)
        load = layers["load"][:MOST_PICTURED][at]
        parts = {
            "classes": classes[at].astype(np.uint16),
            "load": in_shades(load / self.highest_yield[:, None, None]),
            "level": grade(load, self.cutoffs),
        }
        if "confidence" in layers:
            parts["confidence"] = in_shades(layers["confidence"][at])
        for name, encoding in self.imagery.items():
            parts[f"band_{name}"] = np.where(
                np.isnan(layers["runoff"][at]), np.nan, encoding.decode(layers[name][at])
            )
        return self.pieces(window, parts)


def add_run_layers(
    view: MapView,
    overview: Overview,
    pictures: Mapping[str, np.ndarray],
    names: Sequence[str],
    period: str,
) -> None:
    """Add a run's layers to the map, the most telling first in case the page runs out of room."""
    if not pictures:
        return
    if view.pollutants:
        view.layers |= {"Load": {}, "Level": {}}
    view.add_classes("Land use", pictures["classes"], names)
    if "confidence" in pictures:
        view.add_confidence(pictures["confidence"])
    if bands := [pictures[f"band_{name}"] for name in overview.imagery]:
        view.add("Imagery", f"Imagery: {', '.join(overview.imagery)}", [], photograph(bands))
    shades = colours.ramp(colours.LOADS, SHADES + 1)
    drawn = list(enumerate(view.pollutants[: len(pictures["load"])]))
    for at, name in sorted(drawn, key=lambda pair: pair[1] != view.pollutant):
        factor, unit = view.units.yield_(name)
        top, (low, medium) = factor * overview.highest_yield[at], factor * overview.cutoffs[at]
        units, legend = f"{unit} {period}", []
        for shade in range(SHADES, -1, -SHADES // 4):
            text = figure(top * shade / SHADES)
            legend.append((shades[shade], f"{text} or more" if shade == SHADES else text))
        view.add("Load", f"{name}, {units}", legend, paletted(pictures["load"][at], shades), name)
        ranges = (
            [f"up to {figure(low)}", f"up to {figure(medium)}", f"over {figure(medium)}"]
            if np.isfinite(low)
            else ["all"]
        )
        legend = [
            (c, f"{level}: {text}")
            for c, level, text in zip(colours.LEVELS, LEVELS, ranges, strict=False)
            if level != "medium" or medium > low
        ][::-1]
        picture = paletted(pictures["level"][at], ("#ffffff", *colours.LEVELS))
        view.add("Level", f"{name}, {units}", legend, picture, name)
