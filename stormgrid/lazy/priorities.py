"""The least-cost plan, from loads on xarray objects."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stormgrid.config.loader import validate
from stormgrid.engine.run_record import RunResult
from stormgrid.errors import InputError, warn
from stormgrid.grid.resample import Pixels
from stormgrid.grid.windows import Arrays
from stormgrid.io.tables.read import TableSource
from stormgrid.io.xarray import blocks_of, chunks_of
from stormgrid.landuse.legend import Legend, to_classes
from stormgrid.lazy.maps import ShapeSource
from stormgrid.lazy.steps import sum_chunks
from stormgrid.lazy.totals import dataset_of, totals_of
from stormgrid.loads.class_properties import SCENARIO
from stormgrid.loads.totals import Totals
from stormgrid.stages.treatment.priorities import PrioritiesConfig
from stormgrid.treatment.left_out import LeftOut, ranks_by_size, sum_left_out
from stormgrid.treatment.plan import TreatmentPlan, make_plan
from stormgrid.zonal.sums import ZonalStats, ZonalSums


def plan_treatment(
    loads: xr.Dataset | str | Path | RunResult,
    watersheds: ShapeSource | None = None,
    *,
    pollutant: str | None = None,
    budget: float | str | None = None,
    target: float | str | None = None,
    practices: TableSource | None = None,
    treatable_share: float | str = 1.0,
    name_column: str | None = None,
    layer: str | None = None,
    cell_size_m: float | None = None,
) -> TreatmentPlan:
    """Find the plan that removes the most for a budget, or that meets a target most cheaply.

    Parameters
    ----------
    loads : Dataset, str, Path or RunResult
        From `estimate_loads`, or a run's `mosaic.zarr`, opened or not.
    watersheds : str, Path or GeoDataFrame, optional
        Polygons in any CRS. Without them, the plan is per square planning cell.
    pollutant : str, optional
        The one to plan for. By default TSS, or else the first.
    budget, target : float or str, optional
        Give one: a sum of money, or what to remove, in kg or as text such as "20%".
    practices : str, Path or DataFrame, optional
        A table with `practice`, `cost_per_ha` and removal rates, in place of the built-in one.
    treatable_share : float or str
        The most of any one land use in one watershed that may be treated.
    name_column, layer : str, optional
        The watersheds' column of names, and their layer in a file that has several.
    cell_size_m : float, optional
        The side of a planning cell, in metres. By default, about 1,000.

    Returns
    -------
    TreatmentPlan
        It has the tables `rows` (a run's `priorities.csv`), `by_watershed` and `curve`, and the
        dict `summary`. Areas are in impervious hectares, and loads in kg.

    Examples
    --------
    >>> import stormgrid
    >>> loads = stormgrid.estimate_loads("labels.tif", "nlcd", rainfall_mm=1000)
    >>> plan = stormgrid.plan_treatment(loads, pollutant="TP", budget="$40,000")
    >>> round(plan.summary["cost"])
    40000
    """
    keys = {
        "pollutant": pollutant,
        "budget": budget,
        "target": target,
        "practices": practices,
        "treatable_share": treatable_share,
    }
    config = validate(keys, PrioritiesConfig, "plan_treatment")
    loads = dataset_of(loads)
    request = config.request(tuple(map(str, loads["pollutant"].to_numpy())))
    if "land_use" not in loads:
        raise InputError("A plan is made per land use, so the loads need their `land_use` layer.")
    if scenario := loads.attrs.get(SCENARIO):
        warn(
            f"These loads are those of the scenario {scenario!r}, so the plan may treat land that "
            "it treats already. Add [priorities] to the pipeline, which leaves that land out."
        )
    totals = totals_of(
        loads, watersheds, name_column=name_column, layer=layer, cell_size_m=cell_size_m
    )
    left_out = LeftOut.merged(_shared_ground(loads, totals), (), len(request.pollutants))
    return make_plan(request, totals, left_out)


def _shared_ground(loads: xr.Dataset, totals: Totals) -> Sequence[ZonalSums | None]:
    """Sum the ground that watersheds share, which takes a second pass if they overlap."""
    mapped_m2 = totals.sums.mapped_m2
    if mapped_m2[:-1].sum() <= mapped_m2[-1] * (1 + 1e-9):
        return ()
    names, chunks = ("land_use", "runoff", "impervious", "load"), chunks_of(loads.runoff)
    layers = {name: blocks_of(loads[name], chunks) for name in names}
    summing = partial(_sum_shared, Legend(totals.properties.labels), ranks_by_size(totals.zones))
    return sum_chunks(summing, totals.zones, layers)


def _sum_shared(legend: Legend, ranks: np.ndarray, stats: ZonalStats, layers: Arrays) -> Any:
    if (shared := stats.zones.split_overlaps(ranks)[1]) is None:
        return None
    codes = layers["land_use"]
    classes = to_classes(Pixels(codes, np.isfinite(layers["runoff"] + codes)), legend.codes)
    return sum_left_out(replace(stats, zones=shared), classes, len(legend), layers, is_whole=True)
