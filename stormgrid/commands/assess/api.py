"""A map's accuracy, from reference data or from an error matrix."""

from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from stormgrid.accuracy.areas import adjusted_areas
from stormgrid.accuracy.matrix import describe_matrix, describe_totals
from stormgrid.accuracy.matrix_file import read_matrix
from stormgrid.accuracy.rows import with_area_weighting
from stormgrid.commands.arguments import EarlierRun, has_layers, location_of, warn_unused
from stormgrid.commands.assess.load_weights import LoadWeights, Numbers, is_given, numbers_per_class
from stormgrid.commands.assess.reference import LandUseMap
from stormgrid.commands.assess.surfaces import open_surfaces, surface_store
from stormgrid.engine.progress import Progress
from stormgrid.errors import InputError, recording_warnings, warn
from stormgrid.io.layers.layer import GivenArray, is_xarray
from stormgrid.io.layers.open import is_vector
from stormgrid.io.opening import forget_remote_files
from stormgrid.io.storage.files import replacing
from stormgrid.io.storage.urls import local_path
from stormgrid.io.tables.points import read_point_table
from stormgrid.io.tables.read import TableSource
from stormgrid.io.tables.write import csv_bytes
from stormgrid.io.vectors import attribute_names, read_vector
from stormgrid.landuse.clues import clues_of
from stormgrid.landuse.labels import open_labels
from stormgrid.loads.class_properties import SCENARIO
from stormgrid.stages.land_use.open_run import open_land_use, study_area_of
from stormgrid.zonal.study_area import StudyArea
from stormgrid.zonal.zones import read_watersheds, watershed_zones

_POINTS = "points.gpkg"
_DESIGN = "stratified random"
_NOT_RANDOM = (
    "The areas and their intervals hold only if the reference is a random sample within each "
    "mapped class. Polygons, other maps and training labels are not. `--sample N` draws one."
)


def assess(
    map: "EarlierRun | xr.DataArray | None" = None,
    reference: str | Path | pd.DataFrame | xr.DataArray | None = None,
    *,
    matrix: TableSource | None = None,
    sample: int | None = None,
    out: str | Path | None = None,
    seed: int | None = None,
    column: str | None = None,
    layer: str | None = None,
    nodata: float | None = None,
    coefficients: TableSource | None = None,
    loads: Numbers | None = None,
    areas: Numbers | None = None,
    legend: str | None = None,
    watersheds: str | Path | gpd.GeoDataFrame | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Measure a map's accuracy and adjust its areas for error, or draw points to label.

    Give a map and a reference, a map and `sample`, or `matrix` alone. Of a run's map, only what
    lies inside the run's watersheds counts. Areas follow Olofsson et al. (2014), and
    load-weighted accuracy follows Abellera and Stenstrom (2005).

    Parameters
    ----------
    map : str, Path, RunResult, Dataset or DataArray, optional
        A run's output folder, its mosaic.zarr, what `run` returned, or a raster of classes.
        A Dataset needs `land_use`, as from `classify`, `estimate_loads` or an opened mosaic.
        The folder or the impervious.zarr of `map_impervious` is a map of 0 and 1.
    reference : str, Path, DataArray, GeoDataFrame or DataFrame, optional
        The true classes: a raster, polygons, points, or a table with `longitude` and
        `latitude` in degrees.
    matrix : str, Path or DataFrame, optional
        An error matrix to assess, with the classes' names in its first column.
    sample : int, optional
        Draw this many stratified random points to label.
    out : str or Path, optional
        The .gpkg, .geojson or .csv file for those points. By default, points.gpkg.
    seed : int, optional
        Another number of 0 or more draws other points. By default, 0.
    column, layer : str, optional
        The reference's column of classes, and its layer.
    nodata : float, optional
        A value that means no class, in the map and in the reference.
    coefficients : str, Path or DataFrame, optional
        Weight errors by the loads of this coefficient table.
    loads : str or list of float, optional
        Weight errors by these loads, one for each class in order, in any one unit.
    areas : str or list of float, optional
        With `matrix`, the mapped area of each class in order, in hectares.
    legend : str, optional
        With `coefficients`, the legend that the classes' codes are in, such as "corine".
    watersheds : str, Path or GeoDataFrame, optional
        Count only what lies inside these polygons, in place of any that a run has.
    progress : bool
        Show the progress on stderr.

    Returns
    -------
    dict
        What `stormgrid assess --json` prints. An assessment has `overall_accuracy` as a
        fraction, `kappa`, `classes`, and a `matrix` with the mapped classes in its rows. A
        map's `areas` are in hectares. Where classes share a row of the coefficient table,
        `by_row` has the same figures over the rows.
        A sample has its `output` file, and the number of
        `points` in all and in each of the `strata`. Both list their `warnings`.

    Examples
    --------
    >>> import stormgrid
    >>> figures = stormgrid.assess("out", "labels.tif", progress=False)
    >>> figures["classes"]
    [11, 22, 41, 82]
    >>> figures["overall_accuracy"] > figures["majority_baseline"]
    True
    """
    n_sources = sum(given is not None for given in (reference, matrix, sample))
    if n_sources != 1 or (map is None) == (matrix is None):
        raise InputError(
            "Give a map and reference data, a map and `--sample N`, or `--matrix FILE`."
        )
    weights = LoadWeights(coefficients, loads, legend)
    with recording_warnings() as warnings:
        if sample is None:
            warn_unused("no `--sample` is drawn", out=out, seed=seed)
        if not is_given(coefficients):
            warn_unused("there is no `--coefficients` table", legend=legend)
        if reference is None:
            warn_unused("there is no reference", column=column, layer=layer)
        if map is None:
            warn_unused("a matrix has no pixels", nodata=nodata, watersheds=watersheds)
            figures = _assess_matrix(matrix, weights, areas)
        else:
            warn_unused("a map gives its own areas", areas=areas)
            mapped = _open_map(map, nodata, watersheds, Progress(progress))
            if sample is None:
                figures = _assess_map(mapped, reference, weights, column=column, layer=layer)
            else:
                warn_unused("`--sample` only draws points", coefficients=coefficients, loads=loads)
                figures = _write_sample(mapped, sample, seed or 0, local_path(out or _POINTS))
    return with_area_weighting(figures) | {"warnings": warnings}


def _areas(
    matrix: np.ndarray, mapped_area: np.ndarray, unit: str, *, is_random: bool
) -> dict[str, Any]:
    areas = adjusted_areas(matrix, mapped_area) if mapped_area.any() else None
    if areas is None:
        warn(
            "A mapped class has under two reference points, so areas cannot be adjusted. Add some."
        )
    return {"areas": areas and areas | {"unit": unit, "caveat": None if is_random else _NOT_RANDOM}}


def _assess_matrix(source: Any, weights: LoadWeights, areas_ha: Numbers | None) -> dict[str, Any]:
    given = read_matrix(source)
    if given.is_totals:
        if is_given(areas_ha) or weights.are_given:
            name = "The matrix" if isinstance(source, pd.DataFrame) else source
            raise InputError(f"{name} holds only totals. Weights and areas need the whole matrix.")
        correct, mapped, reference = given.counts
        return describe_totals(correct, mapped, reference, given.labels)
    matrix = given.counts if (given.counts % 1).any() else given.counts.astype(np.int64)
    figures = describe_matrix(matrix, given.labels) | weights.apply(matrix, given.labels)
    if is_given(areas_ha):
        mapped_ha = numbers_per_class(areas_ha, "--areas", given.labels)
        figures |= _areas(matrix, mapped_ha, "ha", is_random=False)
    elif given.mapped_area is not None:
        figures |= _areas(matrix, given.mapped_area, given.area_unit, is_random=False)
    return figures


def _open_map(given: Any, nodata: float | None, watersheds: Any, progress: Progress) -> LandUseMap:
    forget_remote_files()
    gaps = () if nodata is None else (nodata,)
    given = given if is_xarray(given) else location_of(given)
    if isinstance(given, str) and (store := surface_store(given)) is not None:
        mapped: LandUseMap = open_surfaces(store, gaps, progress)
    else:
        opened = open_land_use(GivenArray.of(given) if is_xarray(given) else given, gaps)
        if scenario := opened.origin.choices.get(SCENARIO):
            warn(
                f"The map holds the land use of the scenario {scenario!r}, so any land that it "
                "changes counts as a mistake. Assess a run without `scenario`."
            )
        is_clipped = watersheds is None and opened.attributes
        area = study_area_of(given, opened.labels.raster.grid) if is_clipped else StudyArea()
        mapped = LandUseMap(opened.labels, opened.names, opened.rows, area, progress)
    if watersheds is None:
        return mapped
    zones = watershed_zones(read_watersheds(watersheds, None, None), mapped.source.raster.grid)
    return replace(mapped, study_area=StudyArea(zones))


def _assess_map(
    mapped: LandUseMap,
    reference: Any,
    weights: LoadWeights,
    *,
    column: str | None,
    layer: str | None,
) -> dict[str, Any]:
    reference = GivenArray.of(reference) if is_xarray(reference) else reference
    if not has_layers(reference):
        warn_unused("the reference has no layers", layer=layer)
        layer = None
    if isinstance(reference, pd.DataFrame) and not isinstance(reference, gpd.GeoDataFrame):
        _, reference = read_point_table(reference, "reference")
    is_random = False
    if not is_vector(reference):
        warn_unused("the reference is a raster", column=column)
        column = None
    else:
        frame = read_vector(reference, "reference", layer)
        if {"stratum", "design", "reference"} <= set(attribute_names(frame)):
            column = column or "reference"
            is_random = _is_random_sample(frame, mapped)
    counts = mapped.against(open_labels(reference, column, layer, mapped.reference_nodata))
    if counts.n_outside and is_vector(reference):
        warn(
            f"The reference labels {counts.n_outside:,} pixels outside the run's watersheds, "
            "which are left out."
        )
    matrix, labels = counts.matrix, counts.labels
    n_extra = len(labels) - len(mapped.classes)
    names = [mapped.names.get(label, "") for label in mapped.classes] + [""] * n_extra
    areas = _areas(matrix, np.pad(mapped.areas_ha(), (0, n_extra)), "ha", is_random=is_random)
    clues = clues_of(mapped.source) if is_given(weights.coefficients) else None
    weighted = weights.apply(matrix, labels, names, mapped.rows, clues)
    return describe_matrix(matrix, labels) | weighted | areas


def _is_random_sample(points: gpd.GeoDataFrame, mapped: LandUseMap) -> bool:
    """Whether the points are a random sample: drawn from this very map, and all labelled."""
    strata = mapped.against(open_labels(points, "stratum"))
    is_of_this_map = strata.matrix.trace() + strata.n_outside == len(points)
    return bool(is_of_this_map and points["reference"].replace("", None).notna().all())


def _write_sample(mapped: LandUseMap, n_points: int, seed: int, out: Path) -> dict[str, Any]:
    for flag, value in (("--sample", n_points), ("--seed", seed)):
        if not isinstance(value, Integral) or value < 0:
            raise InputError(f"{flag} is {value!r}. Give a whole number that is not negative.")
    if out.suffix.lower() not in (".gpkg", ".csv", ".geojson"):
        raise InputError(f"--out is {out}. Give a .gpkg, .geojson or .csv file.")
    if out.exists():
        raise InputError(
            f"{out} exists, and may hold your labels. Move it, or choose another `--out`."
        )
    points = mapped.stratified_points(n_points, seed).assign(reference="", design=_DESIGN)
    points.insert(0, "point", range(1, len(points) + 1))
    out.parent.mkdir(parents=True, exist_ok=True)
    with replacing(out) as draft:
        if out.suffix.lower() == ".csv":
            places = (
                points.to_crs(4326).get_coordinates().set_axis(["longitude", "latitude"], axis=1)
            )
            draft.write_bytes(csv_bytes(places.join(points.drop(columns="geometry"))))
        else:
            points.to_file(draft)
    counts = points["stratum"].value_counts(sort=False).sort_index()
    strata = {str(label): int(count) for label, count in counts.items()}
    return {"output": str(out), "points": len(points), "strata": strata}
