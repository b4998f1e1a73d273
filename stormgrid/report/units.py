"""The units that a page shows. The data files are always in SI."""

from dataclasses import dataclass
from typing import NamedTuple

from stormgrid.loads.units import HA_PER_ACRE, KG_PER_LB, is_counted, load_unit

_M_PER_FOOT = 0.3048


class Unit(NamedTuple):
    factor: float  # times the SI figure
    label: str


@dataclass(frozen=True)
class DisplayUnits:
    weight: Unit  # from kg
    area: Unit  # from ha
    depth: Unit  # from mm
    volume: Unit  # from m³
    distance: Unit  # from km
    length: Unit  # from m
    one_area: str  # as in "per acre"
    areas: str  # as in "40 acres"

    def mass(self, pollutant: str) -> Unit:
        """The unit of a pollutant's load. Bacteria are counted, in either system."""
        return Unit(1, load_unit(pollutant)) if is_counted(pollutant) else self.weight

    def yield_(self, pollutant: str) -> Unit:
        """The unit of a pollutant's load per area, converted from a load per hectare."""
        mass = self.mass(pollutant)
        per = self.area.label.removesuffix("s")
        return Unit(mass.factor / self.area.factor, f"{mass.label}/{per}")


SI = DisplayUnits(
    weight=Unit(1, "kg"),
    area=Unit(1, "ha"),
    depth=Unit(1, "mm"),
    volume=Unit(1, "m³"),
    distance=Unit(1, "km"),
    length=Unit(1, "m"),
    one_area="hectare",
    areas="hectares",
)
US = DisplayUnits(
    weight=Unit(1 / KG_PER_LB, "lb"),
    area=Unit(1 / HA_PER_ACRE, "acres"),
    depth=Unit(1 / 25.4, "inches"),
    volume=Unit(1 / (43_560 * _M_PER_FOOT**3), "acre-feet"),
    distance=Unit(1_000 / (5_280 * _M_PER_FOOT), "mi"),
    length=Unit(1 / _M_PER_FOOT, "ft"),
    one_area="acre",
    areas="acres",
)
SYSTEMS = {"si": SI, "us": US}
