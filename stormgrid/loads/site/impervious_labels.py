"""Labels of imperviousness, from shares in any layer or from polygons of ground cover."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from affine import Affine
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, listing, suggestion
from stormgrid.grid.coordinates import describe_extent
from stormgrid.grid.resample import source_window
from stormgrid.grid.windows import Window, shape_of, subgrid, whole
from stormgrid.io.layers.layer import Layer
from stormgrid.io.layers.open import is_vector, open_band, read_shapes, value_column
from stormgrid.io.layers.polygons import PolygonRaster
from stormgrid.io.names import normalise_name
from stormgrid.landuse.imperviousness.learn import FEWEST_LABELS
from stormgrid.landuse.imperviousness.sample import Sample, sample_labels, shuffled_windows
from stormgrid.loads.inputs import open_imperviousness

_ROLE = "imperviousness labels"
_POINTS = 10  # along each side of a pixel, at which the cover is read
_LABELLED = 0.9  # the least of a pixel that must have a known cover


def sample_impervious_labels(layer: Layer, classes: Sequence[Any], grid: GeoBox) -> Sample:
    """Sample a layer of shares, or of kinds of cover if `classes` lists the impervious ones."""
    source: Any
    read: Callable[[Window], Any]
    if classes:
        source, sealed = _open_cover(layer, classes)
        read = partial(_share_of_cover, source, sealed, grid)
    else:
        try:
            given = open_imperviousness(layer, grid).scanned(grid)
        except InputError as error:
            hint = " For kinds of cover, list the impervious ones as `classes`."
            hint = hint if layer.column else ""
            raise InputError(f"In the `labels` of `imperviousness`: {error}{hint}") from None
        source, read = given.source, partial(given.read, grid)
        if isinstance(source, PolygonRaster):
            read = partial(_mean_of_polygons, source, given.quantity, grid)
    sample = sample_labels(_windows_under(source.grid, grid), lambda at: np.asarray(read(at)))
    _check(sample, source, grid)
    return sample


def _windows_under(source: GeoBox, grid: GeoBox) -> Iterable[Window]:
    within = source_window(grid, source, whole(source))
    return shuffled_windows(grid, within) if within else ()


def _check(sample: Sample, source: Any, grid: GeoBox) -> None:
    shares, subject = np.asarray(sample.shares), f"The {_ROLE} {source.name}"
    if not len(shares):
        raise InputError(
            f"{subject} ({describe_extent(source.grid)}) cover no pixel of the mapped area "
            f"({describe_extent(grid)}). Check their place and their CRS. A pixel counts if "
            f"{_LABELLED:.0%} of it is labelled, so outline the pervious ground too."
        )
    if np.ptp(shares) < 1e-6:
        raise InputError(
            f"{subject} hold one value over the area, {shares[0]:.0%}, so nothing can be learned. "
            "Give labels of both paved and unpaved ground."
        )
    if len(shares) < FEWEST_LABELS:
        raise InputError(
            f"{subject} cover only {len(shares)} pixels of the area, and learning needs "
            f'{FEWEST_LABELS}. Label more ground, or use `imperviousness = "vegetation"`.'
        )


def _open_cover(layer: Layer, classes: Sequence[Any]) -> tuple[Any, list[float]]:
    """A source of codes, and those of them that are impervious."""
    if not is_vector(layer):
        if words := [each for each in classes if isinstance(each, str)]:
            raise InputError(
                f"`classes` names {listing(words)}, but the {_ROLE} {layer.name} are a raster. "
                "List its codes, or remove `classes` if it holds fractions or percent."
            )
        return open_band(layer, _ROLE), list(classes)
    frame = read_shapes(layer, _ROLE)
    column = value_column(frame, layer.column, _ROLE, "the kind of cover")
    names = column.map(_plain, na_action="ignore")
    for each in classes:
        if _plain(each) not in set(names):
            known = sorted(set(column.dropna().astype(str)))
            raise InputError(
                f"`classes` names {each!r}, which the {_ROLE} {layer.name} do not hold under "
                f"{column.name!r}. {suggestion(str(each), known)}"
            )
    is_blank = names.isna() | (names == "")
    codes = np.where(is_blank, np.nan, names.isin([_plain(each) for each in classes]))
    return PolygonRaster.of(frame, codes, _ROLE), [1.0]


def _plain(name: Any) -> str:
    return f"{name:.15g}" if isinstance(name, int | float) else normalise_name(str(name))


def _share_of_cover(source: Any, sealed: list[float], grid: GeoBox, window: Window) -> np.ndarray:
    codes, valid = _at_points(source, grid, window)
    return _pixel_means(np.where(valid, np.isin(codes, sealed), np.nan), window)


def _mean_of_polygons(source: Any, quantity: Any, grid: GeoBox, window: Window) -> np.ndarray:
    values, _ = quantity.convert(source, _at_points(source, grid, window))
    return _pixel_means(values, window)


def _at_points(source: Any, grid: GeoBox, window: Window) -> Any:
    part, (height, width) = subgrid(grid, window), shape_of(window)
    affine = part.affine * Affine.scale(1 / _POINTS)
    fine = GeoBox((height * _POINTS, width * _POINTS), affine, part.crs)
    return source.read(fine, whole(fine))


def _pixel_means(values: np.ndarray, window: Window) -> np.ndarray:
    height, width = shape_of(window)
    by_pixel = values.reshape(height, _POINTS, width, _POINTS)
    n_known = np.isfinite(by_pixel).sum(axis=(1, 3))
    means = np.nansum(by_pixel, axis=(1, 3)) / np.maximum(n_known, 1)
    return np.where(n_known >= _LABELLED * _POINTS**2, means, np.nan)
