"""The maps in a run's stores: one for each layer, and for each pollutant or time step of one."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import xarray as xr
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError
from stormgrid.grid.encoding import Encoding
from stormgrid.io.geotiff import BandHeader, ClassStyles
from stormgrid.io.storage.paths import StoragePath
from stormgrid.io.xarray import grid_of, listed
from stormgrid.io.zarr.open import check_source
from stormgrid.io.zarr.schema import NOTE
from stormgrid.landuse.stored_rows import rows_to_tags
from stormgrid.loads.layers import units_for
from stormgrid.loads.levels import pollutant_index
from stormgrid.report import colours
from stormgrid.report.numbers import spaced

StorePlace = StoragePath | None  # of a store; None for a Dataset that was given in Python
TIME, YEAR = "time", "year"  # the axes of the cube's periods, and of a history's years


@dataclass(frozen=True)
class StoredLayer:
    place: StorePlace
    store: xr.Dataset
    array: xr.DataArray


@dataclass(frozen=True)
class Plane:
    """One map to export. It holds no pixels, so it can be sent to workers."""

    place: StorePlace  # of its store
    variable: str
    index: tuple[int, ...]  # along any axes ahead of y and x
    period: int | None  # the first of those, if its axis is one of time
    stem: str  # of its files' names
    asset: str  # its key in a STAC item, which is the same at every time step
    title: str  # the same at every time step too
    grid: GeoBox
    band: BandHeader


def store_name(place: StorePlace) -> str:
    return place.name.removesuffix(".zarr") if place else "dataset"


def as_stored(given: xr.Dataset) -> xr.Dataset:
    """Return a Dataset's maps as a store holds them: encoded, with y and x last."""
    grid_of(given, "Dataset")
    check_source(given, map(str, given))
    space, stored = (given.rio.y_dim, given.rio.x_dim), given.drop_vars(list(given))
    for name, array in given.items():
        if not set(space) <= set(array.dims):
            stored.coords[name] = array  # such as the CRS
            continue
        if array.ndim > 3:
            raise InputError(f"The layer {name} is over {array.dims}. Select one map or series.")
        variable = xr.conventions.encode_cf_variable(array.variable.transpose(..., *space))
        if variable.dtype.kind != "f" and "_FillValue" not in variable.attrs:
            variable = variable.astype(float)  # which has room for a GeoTIFF's nodata
        stored[name] = variable
    return stored


def layers_of(stores: Mapping[StorePlace, xr.Dataset]) -> dict[str, StoredLayer]:
    """Every layer of these stores, by the name that `--layers` takes."""
    layers: dict[str, StoredLayer] = {}
    for place, store in stores.items():
        for key, array in store.items():
            if array.ndim >= 2:
                # Commands that share a folder may each have a layer of this name.
                name = f"{store_name(place)}_{key}" if key in layers else str(key)
                layers[name] = StoredLayer(place, store, array)
    return layers


def planes_of(name: str, layer: StoredLayer, pollutants: Sequence[str]) -> Iterator[Plane]:
    """Yield a layer's maps. `pollutants` may choose among those that are for one pollutant."""
    place, array, variable = layer.place, layer.array, str(layer.array.name)
    grid, title = grid_of(array, "layer"), array.attrs.get("long_name", "")
    units = array.attrs.get("units", "")
    labels = {
        str(axis): [str(value)[: 10 if axis == TIME else None] for value in array[axis].to_numpy()]
        for axis in array.dims[:-2]
    }
    chosen = {axis: list(range(len(own))) for axis, own in labels.items()}
    if pollutants and "pollutant" in labels:
        chosen["pollutant"] = [pollutant_index(labels["pollutant"], each) for each in pollutants]
    for index in dict.fromkeys(product(*chosen.values())):
        named = {axis: labels[axis][at] for axis, at in zip(labels, index, strict=True)}
        timeless = [label for axis, label in named.items() if axis not in (TIME, YEAR)]
        period = index[0] if len(timeless) < len(named) else None
        own_units = (
            units_for(named["pollutant"], units) if "pollutant" in named and units else units
        )
        band = _header(layer, ": ".join([title, *named.values()]), own_units)
        stem, asset = _stem(name, named.values()), _stem(name, timeless)
        yield Plane(
            place, variable, index, period, stem, asset, ": ".join([title, *timeless]), grid, band
        )


def _stem(name: str, labels: Iterable[str]) -> str:
    return "_".join([name, *(re.sub(r"[^\w.-]+", "_", label)[:80] for label in labels)])


def _header(layer: StoredLayer, description: str, units: str) -> BandHeader:
    array, about = layer.array, layer.store.attrs
    tags = {key: str(about[key]) for key in ("source", NOTE, "scenario") if key in about}
    if array.name == "land_use":
        tags |= rows_to_tags(array.attrs, about)
    encoding = Encoding.from_cf(array.dtype, array.attrs)
    is_averaged = encoding.is_float or TIME in array.dims  # other integers are codes or years
    return BandHeader(encoding, description, units, tags, _classes(array), is_averaged)


def _classes(array: xr.DataArray) -> ClassStyles:
    meanings = list(map(spaced, array.attrs.get("flag_meanings", "").split()))
    labels = listed(array.attrs.get("labels", meanings))
    shown = [
        label if isinstance(label, str) else meaning
        for label, meaning in zip(labels, meanings, strict=True)
    ]
    palette = (
        colours.ramp(colours.LOADS, len(shown))
        if "level" in str(array.name)
        else colours.class_colours(shown)
    )
    codes = listed(array.attrs.get("flag_values", ()))
    return {
        code: (name, colours.to_rgb(c)) for code, name, c in zip(codes, shown, palette, strict=True)
    }
