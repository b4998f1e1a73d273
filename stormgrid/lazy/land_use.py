"""Training and classifying on xarray cubes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import dask
import numpy as np
import xarray as xr

from stormgrid.bayes.learn import NetworkParams
from stormgrid.config.loader import validate
from stormgrid.errors import warn
from stormgrid.grid.windows import Arrays, Window
from stormgrid.io.opening import forget_remote_files
from stormgrid.io.vectors import warn_of_vector_keys
from stormgrid.io.xarray import ArrayRaster, map_windows, with_halo
from stormgrid.io.zarr.schema import joined_notes, noted
from stormgrid.landuse.classifiers.gaussian import UNSUPERVISED
from stormgrid.landuse.classify import Classifier, map_attributes
from stormgrid.landuse.clues import clues_of
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import DEFAULT_INPUTS, CubeContents
from stormgrid.landuse.imperviousness.sample import Square
from stormgrid.landuse.label_counts import LabelCounts, count_labels
from stormgrid.landuse.labels import Labels, RasterLabels, everywhere, open_labels
from stormgrid.landuse.model import Model, load_model
from stormgrid.landuse.stored_rows import with_stored_rows
from stormgrid.landuse.training.fit import cluster_model
from stormgrid.landuse.training.options import Priors, TrainingOptions
from stormgrid.landuse.training.sampling import DEFAULT_SAMPLES, ChunkFunction, MapChunks
from stormgrid.lazy.bands import LazyCube, open_layers
from stormgrid.lazy.steps import lazy_steps
from stormgrid.stages.land_use.classify import (
    Classify,
    as_applied,
    warn_of_other_context,
    warn_of_training_sites,
)
from stormgrid.stages.land_use.crosswalk import WriteCodes
from stormgrid.stages.land_use.hierarchy import chained_steps, refuse_probabilities
from stormgrid.stages.land_use.imperviousness import (
    EstimateImperviousness,
    Fitting,
    ImperviousnessConfig,
)
from stormgrid.stages.land_use.learning import Training, assemble_model
from stormgrid.stages.land_use.map_origin import KeepEstimate
from stormgrid.stages.land_use.rules import warn_of_unread_layers
from stormgrid.stages.land_use.train import LabelRows, without_likely_nodata

if TYPE_CHECKING:
    from sklearn.base import ClassifierMixin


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
    texture: bool = True,
    imperviousness: str | Mapping[str, Any] | None = None,
) -> Model:
    """Learn land use from a cube. Only the chunks at and around the labels are read.

    Parameters
    ----------
    cube : xarray.Dataset
        From `load_cube`, or any georeferenced dataset of bands. One that holds `qa_pixel`, as from
        odc-stac, has its clouds masked and its dates composited by the median.
    labels : str, Path, DataArray, GeoDataFrame or list of pystac.Item, optional
        A raster, polygons or points, in any CRS. Or the items of a land-cover collection.
    column, layer : str, optional
        Where a vector file keeps the land use, if it has several. For items, `layer` is the asset.
    nodata : float, optional
        A value that means "no label", besides the raster's own tag.
    samples : int
        The most pixels to learn from.
    inputs : list of str
        Such as ["bands", "ndvi", "savi", "tasseled_cap", "principal_components", "variance",
        "location"].
    ancillary : dict, optional
        More inputs by name: a path, a DataArray or a GeoDataFrame, or a dict of `path`, `column`,
        `layer` and `categorical`.
    priors : str or dict
        "labels" for the labels' class shares, "equal", or a weight for each label.
    context : bool or int
        Whether to use each pixel's surroundings and calibrate. An odd number fixes the window,
        in pixels.
    method : str
        "bayes_net", "maximum_likelihood", "minimum_distance" or "parallelepiped". Or "isodata" or
        "kmeans", which need no labels, and are named by any given.
    clusters : int
        How many clusters those two look for.
    structure, n_states, discretisation
        As for `BayesNetClassifier`.
    texture : bool
        Whether the context may also use each band's mean and deviation over 3 and 9 pixels.
    imperviousness : str or dict, optional
        Estimate it per pixel too: "vegetation", or a dict with `labels` to learn it from, and for
        polygons of ground cover `column` and `classes`. It becomes the model's `imperviousness`.

    Returns
    -------
    Model
        What `classify` takes. Its `accuracy` holds the held-out figures, as fractions.

    Examples
    --------
    >>> import stormgrid
    >>> cube = stormgrid.load_cube(stormgrid.search("stac.json"))
    >>> model = stormgrid.train(cube, "labels.tif", method="minimum_distance", context=False)
    >>> model.legend.labels
    (11, 22, 41, 82)
    """
    options = TrainingOptions(
        params=NetworkParams(structure, n_states, discretisation=discretisation),
        samples=samples,
        inputs=inputs,
        priors=priors,
        context=context,
        method=method,
        clusters=clusters,
        texture=texture,
    )
    forget_remote_files()
    given = LazyCube.of(cube)
    available = Features((), given.contents, given.grid, open_layers(ancillary, given.grid))
    paving = validate({"imperviousness": imperviousness}, ImperviousnessConfig, "train")
    fitting = Fitting.of(paving, given.contents, given.grid) if paving.wanted_method else None
    source: Labels
    nodata_values = () if nodata is None else (nodata,)
    if labels is None and method in UNSUPERVISED:
        source = everywhere(given.grid)
    elif isinstance(labels, xr.DataArray):
        warn_of_vector_keys("the label array", column=column, layer=layer)
        source = RasterLabels(ArrayRaster(labels, "label array"), "The label array", nodata_values)
    else:
        source = open_labels(labels, column, layer, nodata_values)
    labelled = count_labels(source, given.grid, given.chunks).checked("the cube")
    if fewer := without_likely_nodata(labelled):
        labelled = count_labels(fewer, given.grid, given.chunks)
    options.check_for(labelled.legend, has_labels=labels is not None)
    pixels = _CubePixels(given)
    if labels is None:
        clusters_found = cluster_model(labelled, available, options, pixels.chunk_mapper(labelled))
        return assemble_model(clusters_found[0], [fitting], pixels)
    parts = LabelRows(clues=clues_of(labelled.labels)), fitting
    model = assemble_model(Training(options, labelled, dict(available.layers)), parts, pixels)
    warn_of_training_sites(model)
    return model


@dataclass(frozen=True)
class _CubePixels:
    """An xarray cube as the imagery that a model learns from."""

    cube: LazyCube

    @property
    def contents(self) -> CubeContents:
        return self.cube.contents

    def chunk_mapper(self, labelled: LabelCounts) -> MapChunks:
        return self._map_chunks

    def pick(self, squares: Sequence[Square], bands: tuple[str, ...]) -> list[Arrays]:
        parts = ({name: self.cube.bands[name][:, *s.window] for name in bands} for s in squares)
        return [s.pick(own, bands) for s, own in zip(squares, dask.compute(*parts), strict=True)]

    def kept(self, name: str, inputs: Any, learn: Callable[[], Any]) -> Any:
        return learn()

    def _map_chunks(self, _: str, function: ChunkFunction, windows: list[Window]) -> Iterable[Any]:
        cube, (height, width) = self.cube, self.cube.chunks
        padded = (with_halo(cube.bands[band], function.halo) for band in function.features.bands)
        blocks = map_windows(partial(_by_name, function), cube.grid, cube.chunks, *padded)
        tasks = blocks.to_delayed()
        return dask.compute(*(tasks[r.start // height, c.start // width] for r, c in windows))


def _by_name(function: ChunkFunction, window: Window, *blocks: np.ndarray) -> Any:
    return function(window, dict(zip(function.features.bands, blocks, strict=True)))


def classify(
    cube: xr.Dataset,
    model: "Model | str | Path | ClassifierMixin",
    *,
    ancillary: Mapping[str, Any] | None = None,
    context: bool | Literal["auto"] = "auto",
    probabilities: bool = False,
) -> xr.Dataset:
    """Classify a cube, lazily.

    Parameters
    ----------
    cube : xarray.Dataset
        As for `train`.
    model : Model, str, Path or scikit-learn classifier
        From `train`, or its path. A fitted scikit-learn classifier is applied per pixel to the
        cube's scaled values.
    ancillary : dict, optional
        The layers that the model was trained with, as for `train`.
    context : bool or "auto"
        Whether to use each pixel's surroundings. By default they are used if the model learned
        them, which a scikit-learn classifier has not. False gives the plain per-pixel result.
    probabilities : bool
        Add `probability`, over (class, y, x).

    Returns
    -------
    xarray.Dataset
        `land_use` and `confidence`, both (y, x), with NaN where a pixel has no band. `land_use`
        holds the labels' own codes. Text labels are numbered from 1 in sorted order, and listed
        in its `labels` attribute. `confidence` is a probability, from 0 to 1.
        A model with imperviousness adds `impervious_estimate`, which takes no account of the
        class. `estimate_loads` applies it to the classes that it holds for.

    Examples
    --------
    >>> import stormgrid
    >>> cube = stormgrid.load_cube(stormgrid.search("stac.json"))
    >>> land_use = stormgrid.classify(cube, "out/model.json")
    >>> list(land_use.data_vars), land_use.land_use.flag_values
    (['land_use', 'confidence'], [11, 22, 41, 82])
    """
    model = load_model(model) if isinstance(model, str | Path) else model
    given = LazyCube.of(cube, model.trained_on.n_steps if isinstance(model, Model) else 1)
    available = Features((), given.contents, given.grid, open_layers(ancillary, given.grid))
    attributes = noted(joined_notes([given.contents.note, getattr(model, "note", None)]))
    if isinstance(model, Model):
        if not isinstance(context, bool) and context != "auto":
            warn_of_other_context(model, context)
        model = as_applied(model, context)
        classifier = Classifier.compile(model, available, probabilities)
        attributes, rows = attributes | map_attributes(model), model.rows
    else:
        classifier, rows = Classifier.of_estimator(model, available, probabilities), {}
        if context and context != "auto":
            warn(
                f"context={context!r} is not used: a scikit-learn classifier sees each pixel "
                "alone. For a model that uses the surroundings, call `stormgrid.train`."
            )
    warn_of_unread_layers(available.layers, {each.name for each in classifier.features.inputs})
    codes = WriteCodes(classifier.legend, with_stored_rows(classifier.legend.layer(), rows))
    steps = [Classify(classifier, stores_probability=probabilities), codes]
    arrays = given.arrays(classifier.features.bands)
    if isinstance(model, Model) and model.steps:
        if probabilities:
            refuse_probabilities("`probabilities`")
        for step in chained_steps(model, available, model.legend):
            steps.insert(-1, step)
            arrays |= given.arrays(step.classifier.features.bands)
    if isinstance(model, Model) and (estimator := model.imperviousness):
        compiled = estimator.compile(given.contents)
        steps += [EstimateImperviousness(compiled), KeepEstimate(estimator.estimate)]
        arrays |= given.arrays(tuple(compiled.encodings))
    return lazy_steps(steps, given.grid, given.chunks, arrays, attributes)
