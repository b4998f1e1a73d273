"""The chunk function that turns classes and rainfall into runoff and loads."""

from dataclasses import dataclass

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.io.encoding import FLOAT32
from stormgrid.io.layout import Layer, Layout, noted
from stormgrid.jit import look_up, take
from stormgrid.loads.join import Join
from stormgrid.loads.rainfall import check_depths

_KG_HA_PER_MM_MG_L = 0.01  # 1 mm on 1 ha is 10 m3, and 1 mg/L is 1 g/m3

_LAYERS = {
    "impervious": Layer(FLOAT32, {"long_name": "impervious share of the ground", "units": "1"}),
    "runoff": Layer(FLOAT32, {"long_name": "annual runoff depth", "units": "mm/yr"}),
    "load": Layer(
        FLOAT32, {"long_name": "annual pollutant load", "units": "kg/ha/yr"}, "pollutant"
    ),
}


@dataclass(frozen=True)
class LoadModel:
    """Coefficients in class order, each with a last entry of NaN for pixels that have no class."""

    pollutants: tuple[str, ...]
    impervious: np.ndarray
    runoff_coefficient: np.ndarray
    kg_ha_per_mm: np.ndarray  # (pollutant, class), per millimetre of runoff

    @classmethod
    def of(cls, join: Join) -> "LoadModel":
        table = join.table
        # No runoff carries no load, even where the concentration is unknown.
        concentration = np.where(table.runoff_coefficient == 0, 0, table.concentration_mg_l)
        columns = table.impervious, table.runoff_coefficient, concentration * _KG_HA_PER_MM_MG_L
        per_class = (np.ascontiguousarray(join.per_class(c), np.float32) for c in columns)
        return cls(table.pollutants, *per_class)

    def layout(self, grid: GeoBox, note: str | None, **land_use: Layer) -> Layout:
        axes = {"pollutant": np.array(self.pollutants, object)}
        return Layout(grid, land_use | _LAYERS, axes, noted(note))

    def __call__(
        self, classes: np.ndarray, rainfall_mm: float | np.ndarray
    ) -> dict[str, np.ndarray]:
        """Park 2004, equations 4.4 and 4.7, per unit of area."""
        check_depths(rainfall_mm, "The rainfall holds")
        runoff = take(self.runoff_coefficient, classes)
        runoff *= np.asarray(rainfall_mm, np.float32)
        load = np.empty((len(self.pollutants), *classes.shape), np.float32)
        for per_mm, layer in zip(self.kg_ha_per_mm, load, strict=True):
            look_up(classes.reshape(-1), per_mm, layer.reshape(-1))
            layer *= runoff
        return {"impervious": take(self.impervious, classes), "runoff": runoff, "load": load}
