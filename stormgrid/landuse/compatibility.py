"""What a model was trained on, and whether other imagery is of the same kind."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stormgrid.catalog.criteria import parse_period
from stormgrid.catalog.scenes import SURFACE, TOP_OF_ATMOSPHERE, VALUES, are_comparable
from stormgrid.errors import InputError, warn
from stormgrid.landuse.features.spec import Bands, CubeContents

# Factors by which each band, and the bands on average, can be off only through a change of units.
_TOO_FAR_FOR_AN_AREA, _TOO_FAR_FOR_A_CHUNK = (4, 10), (25, 25)
_THERMAL_RATIO = 1.5
_SEASON_DAYS = 90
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
        """Refuse or warn of the differences that show without reading a pixel."""
        if not are_comparable(self.quantity, cube.quantity):
            raise InputError(
                f"The model was trained on {self.quantity}, "
                f"and the scenes hold {cube.quantity}. {_FIX}"
            )
        if self.n_steps != cube.n_periods:
            raise InputError(
                f"The model was trained on {self.n_steps} date ranges ({', '.join(self.dates)}), "
                f"and the cube has {cube.n_periods}. List as many under `dates`, in the same order "
                "of seasons."
            )
        self._check_seasons(cube)
        learned_m, given_m = self.pixel_size_m, cube.pixel_size_m
        if learned_m and given_m and not 0.6 < given_m / learned_m < 1.7:
            warn(
                f"The model was trained on {learned_m:.3g} m pixels, and these are "
                f"{given_m:.3g} m, so its accuracy and confidence may not hold."
            )

    def _check_seasons(self, cube: CubeContents) -> None:
        for learned, given in zip(self.dates, cube.dates, strict=False):
            if abs((_middle_day(learned) - _middle_day(given) + 182) % 365 - 182) > _SEASON_DAYS:
                warn(
                    f"The model learned from scenes of {learned}, and is given {given} in their "
                    "place. That is another season, so the map may be far off. "
                    "Check `dates` and their order."
                )

    def check_values(
        self, cube: CubeContents, chunks: Sequence[Bands], is_whole_area: bool
    ) -> None:
        """Catch units that no metadata states. One chunk may be all water, so it gets leeway."""
        if self.quantity == cube.quantity and self.quantity in (SURFACE, TOP_OF_ATMOSPHERE):
            return
        found = {}
        for name in sorted(self.typical.keys() & chunks[0].keys()):
            values = np.concatenate([cube.encodings[name].decode(_sparse(c[name])) for c in chunks])
            if np.isfinite(values).sum() >= _FEWEST_PIXELS and self.typical[name] > 0:
                found[name] = typical_magnitude(values)
        ratios = {name: value / self.typical[name] for name, value in found.items() if value > 0}
        logs = np.log([ratio for name, ratio in ratios.items() if name != "lwir"] or [1])
        each, on_average = np.log(_TOO_FAR_FOR_AN_AREA if is_whole_area else _TOO_FAR_FOR_A_CHUNK)

        def contrast(name: str) -> str:
            then, now = self.typical[name], found[name]
            return f"{name} was near {then:.3g} in training, and is near {now:.3g} here"

        if (logs * np.sign(logs[0]) > each).all() and abs(logs.mean()) > on_average:
            raise InputError(
                f"The model was trained on {self.quantity}: {contrast(min(ratios))}. "
                f"Every band is as far off, so their units differ. {_FIX}"
            )
        if is_whole_area and not 1 / _THERMAL_RATIO < ratios.get("lwir", 1) < _THERMAL_RATIO:
            warn(
                f"{contrast('lwir')}, so its units differ. Train without it, "
                "by listing the other bands in `inputs`."
            )


def _sparse(band: np.ndarray) -> np.ndarray:
    down, across = (max(1, size // _PIXELS_ACROSS) for size in band.shape[1:])
    return band[:, ::down, ::across].ravel()


def _middle_day(dates: str) -> int:
    period = parse_period(dates)
    return (period.start + (period.end - period.start) / 2).timetuple().tm_yday


def typical_magnitude(values: np.ndarray) -> float:
    return float(np.nanmedian(np.abs(values)))
