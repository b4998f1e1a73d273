"""Training and classifying on xarray cubes."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from stormgrid.bayes.learn import Recipe
from stormgrid.catalog.scenes import VALUES
from stormgrid.cube.composite import CLEAR_LOOKS
from stormgrid.errors import InputError
from stormgrid.io.encoding import Encoding
from stormgrid.io.grid import Window, pixel_size_m
from stormgrid.io.layout import NOTE, Layout, joined_notes, noted
from stormgrid.io.lazy import (
    ArrayRaster,
    Chunks,
    blocks_of,
    chunks_of,
    decoded,
    grid_of,
    lazy_dataset,
    map_windows,
)
from stormgrid.landuse.census import take_census
from stormgrid.landuse.classify import Classifier
from stormgrid.landuse.inputs import CubeContents
from stormgrid.landuse.labels import Labels, RasterLabels, open_labels
from stormgrid.landuse.legend import CONFIDENCE, Legend
from stormgrid.landuse.model import Model, load_model
from stormgrid.landuse.samples import DEFAULT_SAMPLES, Drawn, Sampler, draw_samples
from stormgrid.landuse.training import fit_model


def train(
    cube: xr.Dataset,
    labels: Any,
    *,
    column: str | None = None,
    layer: str | None = None,
    nodata: float | None = None,
    samples: int = DEFAULT_SAMPLES,
    structure: str = Recipe.structure,
    n_states: int = Recipe.n_states,
) -> Model:
    """Learn land use from a cube's bands. Only the chunks that have labels are read.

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
    structure, n_states
        As for `BayesNetClassifier`.
    """
    recipe = Recipe(structure, n_states)
    if not isinstance(samples, int | np.integer) or samples < 1:
        raise InputError(f"samples is {samples!r}. Give a whole number, such as 20000.")
    contents, chunks, blocks = _unpack(cube)
    grid = grid_of(cube, "cube")
    gaps = () if nodata is None else (nodata,)
    source: Labels
    if isinstance(labels, xr.DataArray):
        source = RasterLabels(ArrayRaster(labels, "label array"), "The label array", gaps)
    else:
        source = open_labels(labels, column, layer, gaps)
    census = take_census(source, grid, chunks).checked("the cube")

    def run(sampler: Sampler) -> Iterable[Drawn]:
        drawn = map_windows(partial(_sample, sampler), grid, chunks, *blocks.values()).to_delayed()
        labelled = [(r.start // chunks[0], c.start // chunks[1]) for r, c in census.windows]
        return dask.compute(*(drawn[at] for at in labelled))

    return fit_model(draw_samples(census, contents, samples, run), contents, recipe)


def classify(cube: xr.Dataset, model: Model | str | Path) -> xr.Dataset:
    """Lazy `land_use` and `confidence`, both (y, x), with NaN where a pixel has no band.

    `land_use` holds the labels' own codes. Text labels are numbered from 1 in sorted order, and
    listed in its `labels` attribute.
    """
    model = model if isinstance(model, Model) else load_model(model)
    contents, chunks, blocks = _unpack(cube)
    classifier = Classifier.compile(model, contents)
    layers = {"land_use": model.legend.layer(), "confidence": CONFIDENCE}
    note = joined_notes([contents.note, model.note])
    layout = Layout(grid_of(cube, "cube"), layers, attributes=noted(note))
    function = partial(_classify, classifier, model.legend)
    used = [blocks[band] for band in classifier.encodings]
    return decoded(lazy_dataset(layout, function, chunks, *used))


def _sample(sampler: Sampler, window: Window, *blocks: np.ndarray) -> Drawn:
    return sampler(window, dict(zip(sampler.cube.encodings, blocks, strict=True)))


def _classify(
    classifier: Classifier, legend: Legend, _: Window, *blocks: np.ndarray
) -> dict[str, np.ndarray]:
    classes, confidence = classifier(dict(zip(classifier.encodings, blocks, strict=True)))
    return {"land_use": legend.to_codes(classes), "confidence": confidence}


def _unpack(cube: xr.Dataset) -> tuple[CubeContents, Chunks, dict[str, da.Array]]:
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
    return CubeContents(encodings, n_steps, *about, pixel_size_m(grid)), chunks, blocks
