"""Loads on xarray objects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr

from stormgrid.config.loader import validate
from stormgrid.errors import check_choice
from stormgrid.grid.resample import Pixels
from stormgrid.grid.windows import Arrays
from stormgrid.io.tables.read import TableSource
from stormgrid.io.xarray import ArrayRaster, Chunks, Records, blocks_of
from stormgrid.landuse.legend import Legend, to_classes
from stormgrid.lazy.maps import LandUse, LazyMap, ShapeSource
from stormgrid.lazy.steps import lazy_steps, sum_chunks
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.loads.join import Classes
from stormgrid.loads.layers import DERIVED, LEVEL_LAYERS
from stormgrid.loads.model import LoadModel, LoadOptions, site_key
from stormgrid.loads.runoff import CURVE_NUMBER
from stormgrid.monitoring.learn import learn_factors
from stormgrid.monitoring.sites import Parts
from stormgrid.stages.land_use.crosswalk import WriteCodes, plan_crosswalk
from stormgrid.stages.land_use.map_origin import ESTIMATE, KeepEstimate
from stormgrid.stages.land_use.sources import PROBABILITY_LAYER, AddRows
from stormgrid.stages.loads.layers import DeriveLayers
from stormgrid.stages.loads.loads import ComputeLoads
from stormgrid.stages.loads.monitoring import MonitoringConfig, part_sums, sum_parts
from stormgrid.stages.outside import check_default_cluster, installed_stages
from stormgrid.stages.treatment.scenario_keys import ScenarioConfig, plan_scenario
from stormgrid.stages.treatment.scenarios import ApplyScenario
from stormgrid.zonal.sums import ZonalStats, ZonalSums

NumberOrRaster = float | str | Path | xr.DataArray | Mapping[str, Any] | None


def estimate_loads(
    land_use: LandUse,
    coefficients: TableSource,
    rainfall_mm: NumberOrRaster = None,
    *,
    classes: Classes | None = None,
    legend: str | None = None,
    nodata: float | None = None,
    storm_mm: NumberOrRaster = None,
    soil_groups: NumberOrRaster = None,
    dual_groups: str = "undrained",
    missing_soil_group: str | None = None,
    impervious: NumberOrRaster | Literal[False] = None,
    runoff: str | None = None,
    rain_days: float | None = None,
    wet_days: float | None = None,
    retention_radius_m: float | None = None,
    roads: ShapeSource | None = None,
    weighting: str = "class",
    levels: Mapping[str, Sequence[float]] | None = None,
    layers: Sequence[str] = (),
    scenario: Mapping[str, Any] | None = None,
    monitoring: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Estimate runoff and pollutant loads per pixel, lazily (Park 2004, chapter 4).

    Parameters
    ----------
    land_use : Dataset, DataArray, str, Path or RunResult
        From `classify` or `apply_rules`, a finished map, or earlier loads: a run, or this
        function's result. Its imperviousness per pixel, estimated or measured, comes with it.
    coefficients : str, Path or DataFrame
        The name of a built-in table, such as "nlcd", or a table of your own.
    rainfall_mm : float, str, Path or DataArray, optional
        A year's rainfall, in millimetres: one number, or a raster on any grid. Any layer may also
        be a dict with `path`, `band`, `nodata`, `units`, `column` and `layer`.
    classes : dict, optional
        Labels to the names or codes of the table's rows, where they differ. The attribute
        `join` of the result lists the row that each label got.
    legend : str, optional
        The legend that the map's codes are in, where the map cannot tell: "nlcd", "nlcd-1992",
        "corine", "worldcover", "c-cap", "io-lulc", or "own" to join no code by its number.
    nodata : float, optional
        A value of the map that means "no data", besides its own tag.
    storm_mm : float, str, Path or DataArray, optional
        One storm's rainfall, in place of a year's.
    soil_groups : str, Path or DataArray, optional
        A raster of 1 to 4, the polygons of a soil survey, or one letter from A to D.
    dual_groups : str
        "undrained" counts a group such as B/D as D, and "drained" as B.
    missing_soil_group : str, optional
        The group of land that `soil_groups` gives none, which is otherwise left out.
    impervious : str, Path, DataArray or False, optional
        A measured raster of fractions or percent, which is averaged if it is finer. A Dask array
        is not read to tell which, and must hold fractions. It takes the place of any
        imperviousness that comes with the land use, and False leaves that out.
    runoff : str, optional
        "table", "fitted", "impervious", "morgan", "simple" or "curve_number".
    rain_days : float, optional
        For curve numbers, the days of a year with enough rain to make runoff, as equal storms.
    wet_days : float, optional
        In place of that, a climate table's count of days with any rain. It implies curve numbers,
        over storms of every size, with paved and unpaved ground apart.
    retention_radius_m : float, optional
        Switches on InVEST's retention adjustment, within this many metres.
    roads : str, Path or GeoDataFrame, optional
        Lines that count as drains in that adjustment.
    weighting : str
        "class", or "probability" for land use that was classified with `probabilities=True`.
    levels : dict, optional
        By pollutant, the most kg/ha that is low and the most that is medium.
    layers : list of str
        Any of "concentration", "avoided_load", "level" and "normalised_level" to add, or of
        those that an installed package offers.
    scenario : dict, optional
        Give the loads under a scenario. It has the keys of a pipeline's `[[scenarios]]`.
    monitoring : dict, optional
        Learn from samples. It has the keys of a pipeline's `[monitoring]`, and needs `catchments`.
        The loads on those are computed at once. The attribute `monitored` of the result then
        holds the rows of `monitoring.csv`.

    Returns
    -------
    xarray.Dataset
        `land_use`, `impervious` as a fraction, `runoff` and `retained` in mm, and `load` in kg/ha
        over (pollutant, y, x). All are per year or per storm, and NaN where an input is missing.
        An estimate of imperviousness is kept, as `impervious_estimate`.

    Examples
    --------
    >>> import stormgrid
    >>> loads = stormgrid.estimate_loads("labels.tif", "nlcd", rainfall_mm=1000)
    >>> loads["load"].units
    'kg/ha/yr'
    >>> ponds = {"name": "ponds", "steps": [{"removal": {"TSS": 0.5}}]}
    >>> treated = stormgrid.estimate_loads("labels.tif", "nlcd", 1000, scenario=ponds)
    >>> before, after = (each["load"].sel(pollutant="TSS").sum() for each in (loads, treated))
    >>> round(float(after / before), 3)
    0.5
    """
    names = [layers] if isinstance(layers, str) else layers
    installed_stages()  # their packages may add layers
    derived = [check_choice(name, DERIVED, "layer") for name in names]
    check_default_cluster(DERIVED[name].function for name in derived)
    scenarios = [] if scenario is None else [validate(scenario, ScenarioConfig, "The scenario")]
    table = load_coefficients(coefficients)
    given = LazyMap.of(land_use, table, classes, nodata, legend)
    added = [AddRows(each.new_rows) for each in scenarios]
    crosswalk = plan_crosswalk(given.classes, table, classes, added=added, legend=legend)
    paving = given.paving() if impervious is None else None
    estimate = None if paving is None else given.origin.estimate
    if paving is not None and not estimate:
        impervious = {"path": paving, "units": "fraction"}
    options = LoadOptions(
        rainfall_mm=rainfall_mm,
        storm_mm=storm_mm,
        soil_groups=soil_groups,
        dual_groups=dual_groups,
        missing_soil_group=missing_soil_group,
        impervious=None if impervious is False else impervious,
        runoff=runoff,
        rain_days=rain_days,
        wet_days=wet_days,
        retention_radius_m=retention_radius_m,
        roads=roads,
        weighting=weighting,
        levels=levels or {},
        estimate=estimate,
    )
    by_curve_number = runoff == CURVE_NUMBER or wet_days is not None
    needs_mean_rainfall = by_curve_number or any(name in LEVEL_LAYERS for name in derived)
    model = LoadModel.of(crosswalk, given.grid, options, scan=needs_mean_rainfall)
    model, arrays = _with_arrays_apart(model, given.chunks)
    if estimate and paving is not None:
        arrays[ESTIMATE] = blocks_of(paving, given.chunks)
    if model.is_weighted:
        arrays[PROBABILITY_LAYER] = given.probability()
    arrays = given.arrays | arrays
    about: dict[str, Any] = {"join": crosswalk.records()}
    if (mean_mm := model.inputs["rainfall_mm"].mean) is not None:
        about["mean_rainfall_mm"] = mean_mm
    write_codes = WriteCodes(crosswalk.legend, crosswalk.variable)
    applied = [plan_scenario(each, model) for each in scenarios]
    if monitoring is not None:
        standing = (ApplyScenario(model, each.as_sampled()) for each in applied)
        by_table = [*given.steps(crosswalk), ComputeLoads(model), *standing, write_codes]
        predicted = lazy_steps(by_table, given.grid, given.chunks, arrays, {})
        model, about["monitored"] = _as_sampled(model, predicted, monitoring)
    given.origin.warn_of_what_is_left(model)
    steps = [
        *given.steps(crosswalk),
        *([KeepEstimate(estimate)] if estimate else []),
        ComputeLoads(model),
        *(ApplyScenario(model, each) for each in applied),
        DeriveLayers.named(model, derived),
        write_codes,
    ]
    loads = lazy_steps(steps, given.grid, given.chunks, arrays, given.attributes)
    return loads.assign_attrs(
        {key: Records(each) if isinstance(each, list) else each for key, each in about.items()}
    )


def _as_sampled(
    model: LoadModel, predicted: xr.Dataset, keys: Mapping[str, Any]
) -> tuple[LoadModel, list[dict[str, Any]]]:
    config = validate(keys, MonitoringConfig, "monitoring")
    sites = config.read_sites(None, model.crosswalk.table)
    parts = Parts.of(sites.catchments, model.grid)
    layers = {name: predicted[name].data for name in ("land_use", "runoff", "retained", "load")}
    chunks = sum_chunks(partial(_sum_parts, model.crosswalk.legend), parts.zones, layers)
    sums = part_sums(chunks, model)
    factors, table = learn_factors(sites.samples, parts, sums, model)
    return replace(model, local_factors=factors), table.to_dict("records")


def _sum_parts(legend: Legend, stats: ZonalStats, layers: Arrays) -> ZonalSums:
    codes = Pixels(layers["land_use"], np.isfinite(layers["land_use"]))
    return sum_parts(stats, to_classes(codes, legend.codes), len(legend), layers)


def _with_arrays_apart(model: LoadModel, chunks: Chunks) -> tuple[LoadModel, dict[str, da.Array]]:
    """Take the arrays out of the model, so that each reaches a task block by block."""
    inputs, arrays = dict(model.inputs), {}
    for name, given in model.inputs.items():
        if isinstance(given.source, ArrayRaster) and not given.source.stored_at:
            arrays[site_key(name)] = given.source.lazy_values(
                model.grid, chunks, given.quantity.resample
            )
            inputs[name] = replace(given, source=None)
    return replace(model, inputs=inputs), arrays
