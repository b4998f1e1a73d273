"""Compare two finished runs."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from stormgrid.commands.arguments import EarlierRun, location_of
from stormgrid.commands.compare.page import compare_page
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.progress import Progress
from stormgrid.errors import InputError, listing, recording_warnings, warn
from stormgrid.grid.target import Region, window_of
from stormgrid.grid.windows import DEFAULT_CHUNK, chunk_windows
from stormgrid.io.names import normalise_name
from stormgrid.io.xarray import ArrayRaster, fits_in_memory, grid_of
from stormgrid.io.zarr.open import check_source
from stormgrid.io.zarr.schema import NOTE, joined_notes, noted
from stormgrid.loads.change import RunLayers, SumChanges
from stormgrid.loads.choices import choices_in, differing
from stormgrid.loads.class_properties import CLASS_PROPERTIES, SCENARIO, ClassProperties
from stormgrid.loads.local_factors import MONITORING
from stormgrid.loads.totals import period_column
from stormgrid.loads.units import load_column
from stormgrid.stages.land_use.open_run import (
    folder_of,
    open_mosaic,
    origin_of,
    read_record,
    study_area_of,
    zones_of,
)
from stormgrid.stages.land_use.sources import MAP_ID
from stormgrid.treatment.patches import warn_of_mixed_pixels
from stormgrid.treatment.scenarios import UNCREDITED_POLLUTANTS, UNRATED_PRACTICES
from stormgrid.zonal.sums import ZonalSums
from stormgrid.zonal.zones import read_zones, zones_on

CHANGES, FROM_TO, PAGE = "changes.csv", "from_to.csv", "comparison.html"
_LAYERS = ["land_use", "runoff", "retained", "load"]
_SIDES = ("the first Dataset", "the second Dataset")


def _mosaic_of(run: str | xr.Dataset) -> xr.Dataset:
    """Open a finished run's mosaic, or check a Dataset and compute it if memory allows."""
    if isinstance(run, str):
        mosaic = open_mosaic(run)
        read_record(run)  # refuses a run that did not finish
        return mosaic
    lacking = [name for name in (*_LAYERS, "pollutant") if name not in run.variables]
    if lacking or CLASS_PROPERTIES not in run.attrs:
        raise InputError(
            f"The Dataset has no {listing(lacking) or 'attributes'}, and `compare` needs loads. "
            "Give the whole result of `estimate_loads`, or a run's mosaic."
        )
    check_source(run, _LAYERS)
    run = run[_LAYERS].compute() if fits_in_memory(run[_LAYERS]) else run
    return run if "pollutant" in run.dims else run.assign(load=run["load"].expand_dims("pollutant"))


def _layers(mosaic: xr.Dataset, pollutants: tuple[str, ...]) -> RunLayers:
    return RunLayers(
        properties=ClassProperties.from_attributes(mosaic.attrs, pollutants),
        land_use=ArrayRaster(mosaic["land_use"], "mosaic"),
        runoff=ArrayRaster(mosaic["runoff"], "mosaic"),
        retained=ArrayRaster(mosaic["retained"], "mosaic"),
        loads=[ArrayRaster(mosaic["load"].sel(pollutant=name), "mosaic") for name in pollutants],
    )


def _shared_pollutants(first: xr.Dataset, second: xr.Dataset) -> list[tuple[str, ...]]:
    old, new = (
        {normalise_name(name): str(name) for name in m["pollutant"].to_numpy()}
        for m in (first, second)
    )
    if not (first.sizes["pollutant"] and second.sizes["pollutant"]):
        raise InputError(
            "`compare` needs loads, but a run's table has no pollutant. Add one to it, or set "
            "`runoff_m3` of the two runs side by side."
        )
    if not (shared := [key for key in old if key in new]):
        raise InputError(
            f"One run has {listing(old.values())}, and the other {listing(new.values())}. "
            "Give both tables a pollutant of the same name."
        )
    if alone := [name for key, name in (old | new).items() if key not in shared]:
        warn(f"Only one of the runs has {listing(alone)}, so that is not compared.")
    return [tuple(side[key] for key in shared) for side in (old, new)]


def _warn_of_other_choices(runs: list[Any], mosaics: list[xr.Dataset]) -> None:
    choices = (
        origin_of(mosaic, run).choices if isinstance(run, str) else choices_in(mosaic.attrs, {})
        for run, mosaic in zip(runs, mosaics, strict=True)
    )
    if keys := differing(*choices):
        warn(
            f"The two runs differ in {', '.join(f'`{key}`' for key in keys)}, so part of the "
            "change comes from how the loads were worked out, and not from the land."
        )
    first, second = (mosaic.attrs.get(MONITORING) for mosaic in mosaics)
    if first and second and first != second:
        warn(
            "Each run was scaled to its own samples, so where they reach, the change is that of "
            "the samples and not of the land. To see the land's, use `history` or a scenario."
        )


def compare(
    before: EarlierRun,
    after: EarlierRun,
    out: str | Path = "comparison",
    *,
    watersheds: str | Path | gpd.GeoDataFrame | None = None,
    name_column: str | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Show how loads and land use differ between two finished runs.

    What both runs mapped inside their watersheds is compared. The totals are on the first
    run's grid, and per watershed of the first run.

    Parameters
    ----------
    before, after : str, Path, RunResult or Dataset
        Each run's output folder, its mosaic.zarr, opened or not, what `run` returned, or the
        result of `estimate_loads`. Both must be per year, or both per storm.
    out : str or Path
        The folder for changes.csv, from_to.csv and comparison.html.
    watersheds : str, Path or GeoDataFrame, optional
        Polygons to total by, in place of the first run's. A Dataset has none of its own, so
        without these its totals are per square planning cell.
    name_column : str, optional
        The column that names those polygons.
    progress : bool
        Show the progress on stderr.

    Returns
    -------
    dict
        What `stormgrid compare --json` prints, for all the watersheds together: `compared_ha`,
        `coverage` as a fraction, and for each pollutant `<name>_kg_before`, `<name>_kg_after`
        and `<name>_kg_change`, in kg per `period`. `warnings` lists the warnings.

    Examples
    --------
    >>> import stormgrid
    >>> change = stormgrid.compare("out", "out", out="change", progress=False)
    >>> change["TSS_kg_change"]
    0.0
    """
    runs = [
        r if isinstance(r, xr.Dataset) else str(folder_of(location_of(r))) for r in (before, after)
    ]
    first, second = (
        r if isinstance(r, str) else side for r, side in zip(runs, _SIDES, strict=True)
    )
    folder, mosaics = OutputFolder(str(out)), list(map(_mosaic_of, runs))
    if len({json.loads(m.attrs[CLASS_PROPERTIES]).get("period", "yr") for m in mosaics}) > 1:
        raise InputError(
            "One run is per year and the other per storm. Compare runs of the same period."
        )
    folder.check([CHANGES, FROM_TO, PAGE])
    with recording_warnings() as warnings:
        grid, other = (grid_of(mosaic, "mosaic") for mosaic in mosaics)
        window_of(grid, [Region.of_grid(f"The run {second}", other)], f"the run {first}")
        if (grid.crs, grid.resolution) != (other.crs, other.resolution):
            warn("The runs have different grids, so the second is resampled by nearest neighbour.")
        _warn_of_other_choices(runs, mosaics)
        uncredited = _uncredited(*mosaics)
        change = SumChanges(grid, *map(_layers, mosaics, _shared_pollutants(*mosaics)))
        given = read_zones(watersheds, name_column=name_column, layer=None, cell_size_m=None)
        has_own_zones = isinstance(runs[0], str) and not given
        shared = zones = zones_of(first, grid) if has_own_zones else zones_on(grid, given, None)
        for run in runs[has_own_zones:]:
            if isinstance(run, str) or not given:
                shared = study_area_of(run, grid).clip(shared)
        jobs = [(w, shared.under(w)) for w in chunk_windows(grid, DEFAULT_CHUNK, DEFAULT_CHUNK)]
        jobs = [job for job in jobs if len(job[1].indices)]
        if not jobs:
            raise InputError(
                f"The watersheds of {first} and {second} do not overlap. Compare runs of one place."
            )
        if any(SCENARIO in each.attrs for each in mosaics):
            warn_of_mixed_pixels(zones)
        for local in filter(
            None, (change.before.properties.local_factors, change.after.properties.local_factors)
        ):
            local.warn_of_blurred_edges(zones)
        with ExecutorConfig().open() as pool:
            chunks = Progress(progress).track("Comparing", pool.map(change, jobs), len(jobs))
    is_one_map = mosaics[0].attrs.get(MAP_ID, 0) == mosaics[1].attrs.get(MAP_ID)
    pairs, properties = ZonalSums.merged(chunks), change.before.properties
    moves = change.from_to(pairs)
    if not all(isinstance(run, str) for run in runs):  # one map that was made twice has two ids
        is_one_map |= bool((moves["from"] == moves["to"]).all())
    table = change.per_zone(pairs, shared, is_one_map)
    if not table["compared_ha"].any():
        raise InputError(
            f"No pixel is mapped in both {first} and {second}. Compare runs of one place."
        )
    labels = period_column(properties.period) | noted(
        joined_notes(m.attrs.get(NOTE) for m in mosaics)
    )
    table, moves = (_without_changes_of(uncredited, each) for each in (table, moves))
    changes, moves = table[:-1].assign(**labels), moves.assign(**labels)
    folder.write_csv(CHANGES, changes)
    folder.write_csv(FROM_TO, moves)
    overall = json.loads(table.iloc[-1].drop("watershed").to_json(double_precision=15))
    about = {
        "output": str(folder.path),
        "before": str(first),
        "after": str(second),
        "pollutants": list(properties.pollutants),
    }
    record = about | overall | labels | {"warnings": warnings}
    short = {key: record[key].replace("\\", "/").rpartition("/")[2] for key in ("before", "after")}
    folder.write(PAGE, compare_page(record | short, changes, moves, zones, grid))
    return record


def _uncredited(before: xr.Dataset, after: xr.Dataset) -> list[str]:
    """The pollutants that a practice of just one run has no rate for, with a warning."""
    if before.attrs.get(UNRATED_PRACTICES) == after.attrs.get(UNRATED_PRACTICES):
        return []
    listed = (np.atleast_1d(each.attrs.get(UNCREDITED_POLLUTANTS, [])) for each in (before, after))
    if names := list(dict.fromkeys(str(name) for own in listed for name in own)):
        warn(f"A practice has no removal rate for {listing(names)}, so their change is unknown.")
    return names


def _without_changes_of(pollutants: Sequence[str], table: pd.DataFrame) -> pd.DataFrame:
    starts = (f"{head}_change" for name in pollutants for head in (name, load_column(name)))
    return table.assign(
        **dict.fromkeys(table.columns[table.columns.str.startswith(tuple(starts))], np.nan)
    )
