"""How a layer is named, and what it holds once it is open."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from stormgrid.errors import InputError, suggestion, warn
from stormgrid.grid.resample import RasterLike
from stormgrid.io.storage.archives import shown_name

MOST_BANDS = 4_000  # ten years of days
_RULES = {
    "band": (Integral, "a band's number, counted from 1"),
    "nodata": (Real, "the number that marks gaps"),
    "units": (str, 'text, such as "in" or "mm/day"'),
    "column": (str, "the name of a column"),
    "layer": (str, "the name of a layer, a variable or a file in an archive"),
}


@dataclass(frozen=True)
class Layer:
    """A path with the keys that say how to read it. In Python, `path` may be a frame or array."""

    path: Any
    band: int | None = None
    nodata: float | None = None  # besides the file's own tag
    units: str | None = None
    column: str | None = None  # of polygons
    layer: str | None = None

    @classmethod
    def of(cls, given: Any, **defaults: Any) -> "Layer":
        """From a path, or a table of these keys. `defaults` fill the keys that it leaves out."""
        keys = vars(given) if isinstance(given, Layer) else given
        keys = dict(keys) if isinstance(keys, Mapping) else {"path": given}
        known = [each.name for each in fields(cls)]
        for key, value in keys.items():
            if key not in known:
                raise InputError(f"A layer has no key {key!r}. {suggestion(str(key), known)}")
            _check(key, value)
        if keys.get("path") is None:
            raise InputError('A layer needs `path`, as in { path = "rain.tif", units = "in" }.')
        for key, value in defaults.items():
            if value is not None and keys.get(key) not in (None, value):
                raise InputError(f"`{key}` is given twice: {value!r} and {keys[key]!r}. Keep one.")
        return cls(**defaults | {key: value for key, value in keys.items() if value is not None})

    @property
    def is_file(self) -> bool:
        return isinstance(self.path, str | Path)

    @property
    def name(self) -> str:
        if isinstance(self.path, Stack):
            return self.path.name
        return shown_name(str(self.path)) if self.is_file else "given"

    def warn_unused(self, because: str, *keys: str) -> None:
        for key in keys:
            if (value := getattr(self, key)) is not None:
                warn(f"{key} = {value!r} is not used, because {self.name} {because}.")


def _check(key: str, value: Any) -> None:
    if key == "path" or value is None:
        return
    kind, rule = _RULES[key]
    if isinstance(value, bool) or not isinstance(value, kind) or (key == "band" and value < 1):
        raise InputError(f"A layer's `{key}` is {value!r}. Give {rule}.")


@dataclass(frozen=True)
class Stack:
    """A layer's bands, and what its header says of them."""

    bands: tuple[RasterLike, ...]
    units: str | None = None
    step_days: tuple[float, ...] | None = None  # how long each band lasts, by a time axis
    first_month: int = 1  # of the first band

    @property
    def name(self) -> str:
        return self.bands[0].name

    def band(self, number: int | None, role: str) -> RasterLike:
        """The one that `number` names, or else the only one."""
        subject = f"The {role} {self.name} has {len(self.bands):,} bands"
        if number is None and len(self.bands) > 1:
            raise InputError(
                f'{subject}. Name the one that you mean, as in {{ path = "...", band = 1 }}.'
            )
        if number is not None and number > len(self.bands):
            raise InputError(f"{subject}, but `band` is {number}. Name one that it has.")
        return self.bands[(number or 1) - 1]
