"""Checks on outside code's layers, whose mistakes could change stormgrid's own figures."""

import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from stormgrid.errors import StageError
from stormgrid.grid.windows import Arrays, Window, shape_of
from stormgrid.io.code_signatures import is_outside
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.legend import CLASSES

if TYPE_CHECKING:
    from stormgrid.stages.steps import Step

_NOT_LAYERS = {"x", "y", "year", "pollutant", "class", "spatial_ref", "land_use", CLASSES}
_OWN_COLUMNS = re.compile(
    r"watershed|year|geometry|(area|mapped)_ha|(low_)?coverage|stream_class|inferred_share"
    r"|period|note|downstream|.*_upstream"
)
_AFTER_A_POLLUTANT = re.compile(r"(kg|billion_cfu|top_tenth|interval|share|coverage)(_.*)?")


def check_layers(steps: Iterable["Step"], pollutants: Iterable[str]) -> None:
    """Refuse a layer, or a column of the totals, whose name is taken."""
    names, columns = set(_NOT_LAYERS - {"land_use"}), set()
    for step in steps:
        for name, variable in step.variables.items():
            if name in names or (is_outside(type(step)) and name in _NOT_LAYERS):
                raise StageError(
                    f"{type(step).__name__} has a layer called {name}, and that name is taken. "
                    "Rename it. To replace that layer's values, return it without declaring it."
                )
            names.add(name)
            if variable.total is None:
                continue
            column = variable.total.column
            endings = [
                column.removeprefix(f"{p}_") for p in pollutants if column.startswith(f"{p}_")
            ]
            endings += [column] if variable.across and name != "load" else []
            is_taken = _OWN_COLUMNS.fullmatch(column) or any(
                map(_AFTER_A_POLLUTANT.fullmatch, endings)
            )
            if is_taken or column in columns:
                raise StageError(
                    f"The layer {name} is totalled as {column}, which the totals have already. "
                    "Give its `Total` another column."
                )
            columns.add(column)


def read_only(arrays: Arrays) -> Arrays:
    """Views that cannot be changed in place, for outside code to read."""
    views = {name: values.view() for name, values in arrays.items()}
    for view in views.values():
        view.flags.writeable = False
    return views


def checked_arrays(maker: str, made: Any, stored: Mapping[str, Variable], window: Window) -> Arrays:
    """Return what outside code made, once it has each layer that it declared, in its shape."""
    if not isinstance(made, Mapping) or stored.keys() - made.keys():
        raise StageError(f"{maker} must return a dict of arrays, with the keys {list(stored)}.")
    for name, values in made.items():
        shape = np.shape(values)
        has_its_axes = name not in stored or len(shape) == len(stored[name].dimensions)
        if shape[-2:] != shape_of(window) or not has_its_axes:
            raise StageError(
                f"{maker} gave {name!r} the shape {shape}. It must end in that of the window, "
                f"{shape_of(window)}, without any halo, after an axis for any `across`."
            )
    return {name: np.require(values, requirements="W") for name, values in made.items()}
