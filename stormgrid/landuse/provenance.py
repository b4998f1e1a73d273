"""What a model was trained on, and whether other imagery is of the same kind."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stormgrid.catalog.scenes import SURFACE, TOP_OF_ATMOSPHERE, VALUES, are_comparable
from stormgrid.errors import InputError, warn
from stormgrid.landuse.inputs import Bands, CubeContents

_TOO_FAR = 25  # no season or land cover moves every band by this factor; a change of units does
_FEWEST_PIXELS, _PIXELS_ACROSS = 100, 40
_FIX = "Train a model on these scenes, or give scenes of the kind that it learned from."


@dataclass(frozen=True)
class TrainedOn:
    quantity: str = VALUES
    n_steps: int = 1
    dates: tuple[str, ...] = ()
    pixel_size_m: float | None = None
    typical: dict[str, float] = field(default_factory=dict)  # each band's median magnitude

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "TrainedOn":
        size = data["pixel_size_m"]
        return cls(
            str(data["quantity"]),
            int(data["n_steps"]),
            tuple(map(str, data["dates"])),
            None if size is None else float(size),
            {str(band): float(value) for band, value in dict(data["typical"]).items()},
        )

    def check(self, cube: CubeContents) -> None:
        """What can be told without reading a pixel."""
        if not are_comparable(self.quantity, cube.quantity):
            raise InputError(
                f"The model was trained on {self.quantity}, "
                f"and the scenes hold {cube.quantity}. {_FIX}"
            )
        if self.n_steps != cube.n_steps:
            raise InputError(
                f"The model was trained on {self.n_steps} date ranges "
                f"({', '.join(self.dates)}), and "
                f"the cube has {cube.n_steps}. List as many under `dates`, "
                "in the same order of seasons."
            )
        if (
            self.pixel_size_m
            and cube.pixel_size_m
            and not 0.6 < cube.pixel_size_m / self.pixel_size_m < 1.7
        ):
            warn(
                f"The model was trained on {self.pixel_size_m:.3g} m pixels, and these are "
                f"{cube.pixel_size_m:.3g} m, so its accuracy and confidence may not hold."
            )

    def check_values(self, cube: CubeContents, bands: Bands) -> bool:
        """Catch units that no metadata states. False if there were too few pixels to judge."""
        if self.quantity == cube.quantity and self.quantity in (SURFACE, TOP_OF_ATMOSPHERE):
            return True
        found = {}
        for name in self.typical.keys() & bands.keys():
            down, across = (max(1, size // _PIXELS_ACROSS) for size in bands[name].shape[1:])
            values = cube.encodings[name].decode(bands[name][:, ::down, ::across])
            if np.isfinite(values).sum() >= _FEWEST_PIXELS and self.typical[name] > 0:
                found[name] = typical_magnitude(values)
        ratios = np.array([found[name] / self.typical[name] for name in found])
        if found and ((ratios > _TOO_FAR).all() or ((ratios < 1 / _TOO_FAR) & (ratios > 0)).all()):
            name = min(found)
            raise InputError(
                f"The model was trained on {self.quantity}, "
                f"with {name} near {self.typical[name]:.3g}, "
                f"and in these scenes {name} is near {found[name]:.3g}, "
                f"so their units differ. {_FIX}"
            )
        return bool(found)


def typical_magnitude(values: np.ndarray) -> float:
    return float(np.nanmedian(np.abs(values)))
