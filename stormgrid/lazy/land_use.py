"""Training and classifying on xarray cubes."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from stormgrid.bayes.learn import NetworkParams
from stormgrid.catalog.scenes import VALUES
from stormgrid.cube.composite import CLEAR_LOOKS
from stormgrid.errors import InputError, check_choice
from stormgrid.grid.coordinates import pixel_size_m
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.windows import Window
from stormgrid.io.xarray import (
    ArrayRaster,
    Chunks,
    blocks_of,
    chunks_of,
    decoded,
    grid_of,
    lazy_dataset,
    map_windows,
    with_halo,
)
from stormgrid.io.zarr.schema import NOTE, DatasetSchema, joined_notes, noted
from stormgrid.landuse.classifiers.gaussian import UNSUPERVISED
from stormgrid.landuse.classify import Classifier, map_attributes
from stormgrid.landuse.features.ancillary import Ancillary, open_ancillary
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import DEFAULT_INPUTS, CubeContents
from stormgrid.landuse.label_counts import count_labels
from stormgrid.landuse.labels import Labels, RasterLabels, everywhere, open_labels
from stormgrid.landuse.model import Model, load_model
from stormgrid.landuse.training.fit import cluster_model, train_model
from stormgrid.landuse.training.options import Priors, TrainingOptions
from stormgrid.landuse.training.sampling import DEFAULT_SAMPLES, ChunkFunction


def train(
    cube: xr.Dataset,
    labels: Any = None,
    *,
    column: str | None = None,
    layer: str | None = None,
    nodata: float | None = None,
    samples: int = DEFAULT_SAMPLES,
    inputs: Sequence[str] = DEFAULT_INPUTS,
    ancillary: Mapping[str, Any] | None = None,
    priors: Priors = "labels",
    context: bool | int = True,
    method: str = TrainingOptions.method,
    clusters: int = TrainingOptions.clusters,
    structure: str = NetworkParams.structure,
    n_states: int = NetworkParams.n_states,
    discretisation: str = NetworkParams.discretisation,
) -> Model:
    """Learn land use from a cube. Only the chunks at and around the labels are read.

    Parameters
    ----------
    cube
        From `load_cube`, or any georeferenced dataset of bands.
    labels
        A raster, polygons or points, in any CRS: a path, a DataArray or a GeoDataFrame. Or the
        STAC items of a land-cover collection, from `search`.
    column, layer
        Where a vector file keeps the land use, if it has several. For items, `layer` is the asset.
    nodata
        A value that means "no label", besides the raster's own tag.
    samples
        The most pixels to learn from.
    inputs
        Such as ["bands", "ndvi", "savi", "tasseled_cap", "principal_components", "variance",
        "location"].
    ancillary
        More inputs by name: a path, a DataArray or a GeoDataFrame, or a dict of `path`, `column`,
        `layer` and `categorical`.
    priors
        "labels" for the labels' class shares, "equal", or a weight for each label.
    context
        Whether to use each pixel's surroundings and calibrate. An odd number fixes the window.
    method, clusters
        "bayes_net", "maximum_likelihood", "minimum_distance" or "parallelepiped". Or "isodata" or
        "kmeans" with a number of clusters; these need no labels, and are named by any given.
    structure, n_states, discretisation
        As for `BayesNetClassifier`.
    """
    params = NetworkParams(structure, n_states, discretisation=discretisation)
    options = TrainingOptions(params, samples, inputs, priors, context, method, clusters)
    features, chunks, blocks = _unpack(cube, ancillary)
    grid, gaps = features.grid, () if nodata is None else (nodata,)
    source: Labels
    if labels is None and method in UNSUPERVISED:
        source = everywhere(grid)
    elif isinstance(labels, xr.DataArray):
        source = RasterLabels(ArrayRaster(labels, "label array"), "The label array", gaps)
    else:
        source = open_labels(labels, column, layer, gaps)
    labelled = count_labels(source, grid, chunks).checked("the cube")

    def run(_: str, function: ChunkFunction, windows: list[Window]) -> Iterable[Any]:
        results = map_windows(
            partial(_by_name, function), grid, chunks, *_read_by(function, blocks)
        )
        tasks = results.to_delayed()
        return dask.compute(
            *(tasks[r.start // chunks[0], c.start // chunks[1]] for r, c in windows)
        )

    if labels is None:
        return cluster_model(labelled, features, options, run)[0]
    return train_model(labelled, features, options, run)


def classify(
    cube: xr.Dataset,
    model: Any,
    *,
    ancillary: Mapping[str, Any] | None = None,
    context: bool = True,
    probabilities: bool = False,
) -> xr.Dataset:
    """Lazy `land_use` and `confidence`, both (y, x), with NaN where a pixel has no band.

    `land_use` holds the labels' own codes. Text labels are numbered from 1 in sorted order, and
    listed in its `labels` attribute.

    Parameters
    ----------
    model
        From `train`, or its path; or a fitted scikit-learn classifier, which is applied per pixel
        to the cube's scaled values.
    ancillary
        The layers that the model was trained with, as for `train`.
    context
        False gives the plain per-pixel result.
    probabilities
        Add `probability`, over (class, y, x).
    """
    features, chunks, blocks = _unpack(cube, ancillary)
    model = load_model(model) if isinstance(model, str | Path) else model
    attributes = noted(joined_notes([features.cube.note, getattr(model, "note", None)]))
    if isinstance(model, Model):
        model = model if context else model.per_pixel()
        classifier = Classifier.compile(model, features, probabilities)
        attributes = attributes | map_attributes(model)
    else:
        classifier = Classifier.of_estimator(model, features, probabilities)
    layers = {"land_use": classifier.legend.layer(), **classifier.layers}
    schema = DatasetSchema(features.grid, layers, classifier.axes, attributes)
    return decoded(
        lazy_dataset(schema, partial(_classify, classifier), chunks, *_read_by(classifier, blocks))
    )


def _read_by(function: ChunkFunction, blocks: Mapping[str, da.Array]) -> list[da.Array]:
    return [with_halo(blocks[band], function.halo) for band in function.features.bands]


def _by_name(function: ChunkFunction, window: Window, *blocks: np.ndarray) -> Any:
    return function(window, dict(zip(function.features.bands, blocks, strict=True)))


def _classify(classifier: Classifier, window: Window, *blocks: np.ndarray) -> dict[str, np.ndarray]:
    classes, layers = _by_name(classifier, window, *blocks)
    return {"land_use": classifier.legend.to_codes(classes), **layers}


def _open_layer(name: str, given: Any, grid: GeoBox) -> Ancillary:
    keys = dict(given) if isinstance(given, Mapping) else {"path": given}
    for key in keys:
        check_choice(key, ("path", "column", "layer", "categorical"), "key of a layer")
    source = keys.pop("path", "")
    source = ArrayRaster(source, f"layer {name!r}") if isinstance(source, xr.DataArray) else source
    return open_ancillary(name, source, grid, **keys)


def _unpack(
    cube: xr.Dataset, ancillary: Mapping[str, Any] | None
) -> tuple[Features, Chunks, dict[str, da.Array]]:
    """The cube's bands as evenly chunked (time, y, x) arrays."""
    if not isinstance(cube, xr.Dataset):
        raise InputError(
            f"The cube is a {type(cube).__name__}. Give an xarray Dataset with one variable per "
            'band, such as from `load_cube` or `array.to_dataset("band")`.'
        )
    grid = grid_of(cube, "cube")
    others = ("qa_", CLEAR_LOOKS)
    bands = {str(n): b for n, b in cube.items() if b.ndim >= 2 and not str(n).startswith(others)}
    if (
        not bands
        or len({band.size for band in bands.values()}) > 1
        or max(b.ndim for b in bands.values()) > 3
    ):
        raise InputError(
            f"The cube has the variables {list(cube)} over {dict(cube.sizes)}. "
            "It needs bands that are all (y, x) or all (time, y, x)."
        )
    chunks = chunks_of(next(iter(bands.values())))
    blocks = {name: blocks_of(band, chunks) for name, band in bands.items()}
    blocks = {name: data if data.ndim == 3 else data[None] for name, data in blocks.items()}
    encodings = {name: Encoding.from_cf(band.dtype, band.attrs) for name, band in bands.items()}
    n_steps = len(next(iter(blocks.values())))
    about = (
        cube.attrs.get(NOTE),
        cube.attrs.get("quantity", VALUES),
        tuple(cube.attrs.get("dates", ())),
    )
    contents = CubeContents(encodings, n_steps, *about, pixel_size_m(grid))
    layers = {name: _open_layer(name, given, grid) for name, given in (ancillary or {}).items()}
    return Features((), contents, grid, layers), chunks, blocks
