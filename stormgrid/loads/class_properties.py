"""What totals need to know about the classes. It travels with the loads, as an attribute."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from stormgrid.errors import listing, warn
from stormgrid.landuse.imperviousness.estimator import ShareError
from stormgrid.landuse.legend import Label
from stormgrid.landuse.map_error import MAP_ERROR, MapError
from stormgrid.loads.local_factors import MONITORING, LocalFactors
from stormgrid.loads.spread import Spread
from stormgrid.loads.units import is_counted

CLASS_PROPERTIES, SCENARIO = "classes", "scenario"  # attributes of a dataset of loads
_APART = (MAP_ERROR, "local_factors", "is_scenario")


@dataclass(frozen=True)
class ClassProperties:
    labels: tuple[Label, ...]
    names: tuple[str, ...]
    pollutants: tuple[str, ...]
    runoff_ratio: np.ndarray  # typical of each class
    concentration_mg_l: np.ndarray  # (pollutant, class)
    concentration_cv: np.ndarray
    runoff_is_measured: bool = False  # and so does not depend on the class
    is_weighted: bool = False
    period: str = "yr"
    spreads: dict[str, Spread] = field(default_factory=dict)  # by pollutant, and of the runoff
    map_error: MapError | None = None
    local_factors: LocalFactors | None = None
    is_scenario: bool = False  # so that a load may be less than its runoff carries
    impervious_error: ShareError | None = None  # if imperviousness is estimated per pixel
    runoff_per_impervious: np.ndarray | None = None  # then, the slope of each class's runoff ratio

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data, without those that have an attribute of their own."""
        fields = {k: v for k, v in vars(self).items() if k not in _APART and v is not None}
        if self.impervious_error:
            fields["impervious_error"] = asdict(self.impervious_error)
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                fields[name] = np.where(np.isnan(value), np.array(None), value).tolist()
        return fields

    @classmethod
    def from_attributes(
        cls, attributes: Mapping[Any, Any], pollutants: tuple[str, ...]
    ) -> "ClassProperties":
        """Read these pollutants' properties. Without the attribute, there is one unknown class."""
        data = json.loads(attributes.get(CLASS_PROPERTIES, "{}"))
        if not data or not set(pollutants) <= set(data["pollutants"]):
            unknown = np.full((len(pollutants), 1), np.nan)
            return cls(("all",), ("all",), pollutants, unknown[0], unknown, unknown)
        kept = list(map(data["pollutants"].index, pollutants))
        data.update(labels=tuple(data["labels"]), names=tuple(data["names"]), pollutants=pollutants)
        for key in ("concentration_mg_l", "concentration_cv"):
            data[key] = np.array(data[key], float)[kept]
        data["runoff_ratio"] = np.array(data["runoff_ratio"], float)
        if "impervious_error" in data:
            data["impervious_error"] = ShareError.from_dict(data["impervious_error"])
            data["runoff_per_impervious"] = np.array(data["runoff_per_impervious"], float)
        if "spreads" not in data and (counted := list(filter(is_counted, pollutants))):
            warn(
                f"These loads of {listing(counted)} were worked out as if they were masses, and "
                "are 100 times too high as counts. Run their pipeline again."
            )
        data["spreads"] = {name: Spread(*each) for name, each in data.get("spreads", {}).items()}
        if stated := attributes.get(MONITORING):
            data["local_factors"] = LocalFactors.from_json(stated, data["spreads"])
        if stated := attributes.get(MAP_ERROR):
            data[MAP_ERROR] = MapError.from_dict(json.loads(stated))
        return cls(**data, is_scenario=SCENARIO in attributes)
