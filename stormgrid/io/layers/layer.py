"""How a layer is named, and what it holds once it is open."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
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


def is_xarray(given: object) -> bool:
    """Whether this is a DataArray or a Dataset. Asking does not import xarray."""
    return hasattr(type(given), "dims") and hasattr(given, "coords")


def is_table(given: object) -> bool:
    """Whether this is a table of keys. A Dataset is a Mapping too, and is not one."""
    return isinstance(given, Mapping) and not is_xarray(given)


@dataclass(frozen=True)
class GivenArray:
    """A DataArray or Dataset in a pipeline. The variable that is read is computed once.

    Like a path, it only names a layer: its content enters cache keys through the opened raster.
    """

    data: Any = field(compare=False)

    @classmethod
    def of(cls, given: Any) -> "GivenArray":
        """Hold a shallow copy, so that the caller's own array stays lazy."""
        return cls(given.copy(deep=False))

    def __repr__(self) -> str:
        sizes = " x ".join(f"{size:,} {name}" for name, size in self.data.sizes.items())
        return f"(a {type(self.data).__name__} of {sizes})"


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
        """Make a layer from a path or a table of keys. `defaults` fill those left out."""
        keys = vars(given) if isinstance(given, Layer) else given
        keys = dict(keys) if is_table(keys) else {"path": given}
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
    def xarray(self) -> Any:
        """The DataArray or Dataset that stands for the file, or else None."""
        data = self.path.data if isinstance(self.path, GivenArray) else self.path
        return data if is_xarray(data) else None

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
        """Return the band that `number` names, or else the only band."""
        subject = f"The {role} {self.name} has {len(self.bands):,} bands"
        if number is None and len(self.bands) > 1:
            raise InputError(
                f'{subject}. Name the one that you mean, as in {{ path = "...", band = 1 }}.'
            )
        if number is not None and number > len(self.bands):
            raise InputError(f"{subject}, but `band` is {number}. Name one that it has.")
        return self.bands[(number or 1) - 1]
