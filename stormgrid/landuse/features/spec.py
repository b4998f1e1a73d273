"""What a model may read: a cube's bands, what follows from them, location and other layers."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stormgrid.catalog.scenes import COUNTS, VALUES
from stormgrid.cube.indices import REFLECTIVE, TASSELED_CAP, tasseled_cap_weights
from stormgrid.errors import InputError, listing, suggestion, warn
from stormgrid.grid.encoding import Encoding

Bands = Mapping[str, np.ndarray]  # each (time, y, x), as stored

# The kinds of input.
BAND, RATIO, LINEAR, QUOTIENT = "band", "ratio", "linear", "quotient"
VARIANCE, SAMPLE_VARIANCE, LOCATION, LAYER = "variance", "sample_variance", "location", "layer"
RATIOS = {"ndvi": ("nir08", "red"), "savi": ("nir08", "red"), "mndwi": ("green", "swir16")}
DEFAULT_INPUTS = ("bands",)
GROUPS = {
    "tasseled_cap": TASSELED_CAP[:3],
    "principal_components": ("pc1", "pc2", "pc3"),
    "location": ("x", "y"),
}


class MissingBandsError(InputError):
    """An input's name is known, but the scenes lack the bands that it is computed from."""


@dataclass(frozen=True)
class CubeContents:
    encodings: dict[str, Encoding]
    n_periods: int = 1
    note: str | None = field(default=None, compare=False)  # no pixel depends on this or the dates
    quantity: str = VALUES
    dates: tuple[str, ...] = field(default=(), compare=False)
    pixel_size_m: float | None = None


@dataclass(frozen=True)
class Feature:
    name: str
    step: int = 0  # along the cube's time axis
    kind: str = BAND
    bands: tuple[str, ...] = ()  # that it is computed from
    weights: tuple[float, ...] = ()  # of a linear one; principal components get theirs in training
    categories: tuple[int | str, ...] | None = None  # of a layer that holds no quantity

    def __str__(self) -> str:
        return f"{self.name} (date range {self.step + 1})" if self.step else self.name

    @property
    def is_unfitted(self) -> bool:
        return self.kind == LINEAR and not self.weights

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Feature":
        categories = data["categories"]
        if categories is not None:
            categories = tuple(c if type(c) is int else str(c) for c in categories)
        given = cls(
            name=str(data["name"]),
            step=int(data["step"]),
            kind=str(data["kind"]),
            bands=tuple(map(str, data["bands"])),
            weights=tuple(map(float, data["weights"])),
            categories=categories,
        )
        n_bands = {LOCATION: 0, LAYER: 0, BAND: 1, VARIANCE: 1, SAMPLE_VARIANCE: 1, RATIO: 2}
        n_bands |= {QUOTIENT: max(len(given.bands) // 2 * 2, 2), LINEAR: len(given.weights) or -1}
        if len(given.bands) != n_bands.get(given.kind) or given.step < 0:
            raise ValueError(f"its input {given.name!r} is not understood")
        return given


def band_feature(name: str, period: int = 0) -> Feature:
    return Feature(name, period, BAND, (name,))


def resolve_features(names: Sequence[str] | str, cube: CubeContents) -> tuple[Feature, ...]:
    """Each name as inputs: one per date range, unless it is a location."""
    groups = GROUPS | {"bands": tuple(cube.encodings)}
    names = [names] if isinstance(names, str) else names
    single = dict.fromkeys(one for name in names for one in groups.get(name, [name]))
    found = [
        _resolve(str(name), period, cube) for period in range(cube.n_periods) for name in single
    ]
    for given in found:
        if absent := [band for band in given.bands if band not in cube.encodings]:
            raise MissingBandsError(
                f"The input {given.name!r} needs {listing(absent)}, and the scenes have only "
                f"{listing(cube.encodings)}. Remove it from `inputs`."
            )
    return tuple(dict.fromkeys(found))


def _quotient(name: str, period: int) -> Feature:
    name = name.replace(" ", "")
    if not re.fullmatch(r"\w+/\w+(\*\w+/\w+)*", name):
        raise InputError(
            f"The ratio {name!r} is not understood. "
            "Write one such as 'swir16/swir22', or 'swir16/nir08*red/nir08'."
        )
    return Feature(name, period, QUOTIENT, tuple(re.split(r"[/*]", name)))


def _resolve(name: str, period: int, cube: CubeContents) -> Feature:
    reflective = tuple(band for band in cube.encodings if band != "lwir")
    if name in cube.encodings or name in (*REFLECTIVE, "lwir"):
        return band_feature(name, period)
    if "/" in name:
        return _quotient(name, period)
    if name == "savi" and cube.quantity == COUNTS:
        warn(
            "The scenes hold raw counts, and the soil term of 'savi' is in reflectance, "
            "so it gives about 1.5 times NDVI. Use 'ndvi', or scenes of reflectance."
        )
    if name in RATIOS:
        return Feature(name, period, RATIO, RATIOS[name])
    if name in TASSELED_CAP:
        bands, weights = zip(*tasseled_cap_weights(name, cube.quantity), strict=True)
        return Feature(name, period, LINEAR, bands=bands, weights=weights)
    if re.fullmatch(r"pc[1-9]", name):
        if int(name[2]) > len(reflective):
            raise MissingBandsError(
                f"{name!r} needs {name[2]} bands, and there are {len(reflective)}. "
                "Name fewer, such as 'pc1'."
            )
        return Feature(name, period, LINEAR, reflective)
    if name in (VARIANCE, SAMPLE_VARIANCE):
        band = "red" if "red" in cube.encodings else next(iter(cube.encodings))
        return Feature(name, period, name, bands=(band,))
    for kind in (SAMPLE_VARIANCE, VARIANCE):
        if name.endswith(f"_{kind}"):
            return Feature(name, period, kind, (name.removesuffix(f"_{kind}"),))
    if name in GROUPS["location"]:
        return Feature(name, 0, LOCATION)
    known = ("bands", *GROUPS, *RATIOS, "variance", *TASSELED_CAP, "x", "y", *cube.encodings)
    raise InputError(
        f"There is no input {name!r}. {suggestion(name, known)} "
        "Elevation and other files go under [land_use.ancillary]."
    )
