"""Compare two finished runs."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import xarray as xr
from odc.geo.geobox import GeoBox
from shapely.affinity import affine_transform

from stormgrid.commands.arguments import Run, location_of
from stormgrid.commands.compare.page import compare_page
from stormgrid.commands.study_area import study_area_of
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.progress import Progress
from stormgrid.errors import InputError, listing, recording_warnings, warn
from stormgrid.grid.coordinates import crs_of
from stormgrid.grid.ground import shape_areas_m2
from stormgrid.grid.target import Region, window_of
from stormgrid.grid.windows import DEFAULT_CHUNK, box_of, chunk_windows, whole
from stormgrid.io.names import normalise_name
from stormgrid.io.storage.paths import storage_path
from stormgrid.io.xarray import ArrayRaster, grid_of
from stormgrid.io.zarr.schema import NOTE, joined_notes, noted
from stormgrid.loads.change import Change, RunLayers
from stormgrid.loads.class_properties import ClassProperties
from stormgrid.loads.totals import LOW_COVERAGE, M2_PER_HA, period_column
from stormgrid.stages import names
from stormgrid.stages.names import MAP_ID
from stormgrid.stages.open_run import open_mosaic, read_record
from stormgrid.stages.outputs import write_tables
from stormgrid.zonal.zones import Zones, read_watersheds, watershed_zones

CHANGES, FROM_TO, PAGE = "changes.csv", "from_to.csv", "comparison.html"


def _folder_of(run: Run) -> str:
    return str(storage_path(location_of(run))).removesuffix(names.MOSAIC).rstrip("/\\")


def _area_on_grid_ha(zones: Zones, grid: GeoBox) -> float:
    """Measure the zones together, counting overlaps once."""
    in_pixels = shapely.union_all(zones.in_pixels).intersection(box_of(whole(grid)))
    on_map = affine_transform(in_pixels, grid.affine.to_shapely())
    return float(shape_areas_m2(np.array([on_map]), crs_of(grid), grid)[0]) / M2_PER_HA


def _side(mosaic: xr.Dataset, pollutants: tuple[str, ...]) -> RunLayers:
    arrays = [mosaic[name] for name in ("land_use", "runoff", "retained", "impervious")]
    arrays += [mosaic["load"].sel(pollutant=name) for name in pollutants]
    land_use, *layers = (ArrayRaster(array, "mosaic") for array in arrays)
    return RunLayers(ClassProperties.from_attributes(mosaic.attrs, pollutants), land_use, layers)


def _shared_pollutants(first: xr.Dataset, second: xr.Dataset) -> list[tuple[str, ...]]:
    old, new = (
        {normalise_name(name): str(name) for name in m["pollutant"].to_numpy()}
        for m in (first, second)
    )
    if not (shared := [key for key in old if key in new]):
        raise InputError(
            f"One run has {listing(old.values())}, and the other {listing(new.values())}. "
            "Give both tables a pollutant of the same name."
        )
    if alone := [name for key, name in (old | new).items() if key not in shared]:
        warn(f"Only one of the runs has {listing(alone)}, so that is not compared.")
    return [tuple(side[key] for key in shared) for side in (old, new)]


def compare(
    before: Run, after: Run, out: str | Path = "comparison", *, progress: bool = True
) -> dict[str, Any]:
    """Show how loads and land use differ between two finished runs.

    What both runs mapped inside their watersheds is compared. The totals are on the first
    run's grid, and per watershed of the first run.

    Parameters
    ----------
    before, after : str, Path or RunResult
        Each run's output folder, its mosaic.zarr, or what `run` returned. Both must be per
        year, or both per storm.
    out : str or Path
        The folder for changes.csv, from_to.csv and comparison.html.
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
    first, second = _folder_of(before), _folder_of(after)
    folder = OutputFolder(str(out))
    mosaics = [open_mosaic(path) for path in (first, second)]
    if read_record(first)["period"] != read_record(second)["period"]:
        raise InputError(
            "One run is per year and the other per storm. Compare runs of the same period."
        )
    folder.check([CHANGES, FROM_TO, PAGE])
    with recording_warnings() as warnings:
        grid, other = (grid_of(mosaic, "mosaic") for mosaic in mosaics)
        window_of(grid, [Region.of_grid(f"The run {second}", other)], f"the run {first}")
        if (grid.crs, grid.resolution) != (other.crs, other.resolution):
            warn("The runs have different grids, so the second is resampled by nearest neighbour.")
        change = Change(grid, *map(_side, mosaics, _shared_pollutants(*mosaics)))
        zones = watershed_zones(
            read_watersheds(str(storage_path(first) / names.OUTLINES), "watershed", None), grid
        )
        shared = study_area_of(second, grid).clip(zones, grid)
        jobs = [(w, shared.pieces(w)) for w in chunk_windows(grid, DEFAULT_CHUNK, DEFAULT_CHUNK)]
        jobs = [job for job in jobs if len(job[1].indices)]
        if not jobs:
            raise InputError(
                f"The watersheds of {first} and {second} do not overlap. Compare runs of one place."
            )
        with ExecutorConfig().open() as pool:
            chunks = Progress(progress).track("Comparing", pool.map(change, jobs), len(jobs))
    is_one_map = mosaics[0].attrs.get(MAP_ID, 0) == mosaics[1].attrs.get(MAP_ID)
    table = change.per_zone(chunks, shared, is_one_map)
    if shared is not zones:  # what was cut off counts as not compared, in the last row too
        coverage = table["compared_ha"].iloc[-1] / _area_on_grid_ha(zones, grid)
        table.loc[table.index[-1], ["coverage", "low_coverage"]] = coverage, coverage < LOW_COVERAGE
    profile = change.before.profile
    if not table["compared_ha"].any():
        raise InputError(
            f"No pixel is mapped in both {first} and {second}. Compare runs of one place."
        )
    labels = period_column(profile.period) | noted(joined_notes(m.attrs.get(NOTE) for m in mosaics))
    tables = {
        CHANGES: table[:-1].assign(**labels),
        FROM_TO: change.from_to(chunks).assign(**labels),
    }
    write_tables(folder, tables)
    overall = json.loads(table.iloc[-1].drop("watershed").to_json(double_precision=15))
    about = {
        "output": str(folder.path),
        "before": str(first),
        "after": str(second),
        "pollutants": list(profile.pollutants),
    }
    record = about | overall | labels | {"warnings": warnings}
    short = {key: record[key].replace("\\", "/").rpartition("/")[2] for key in ("before", "after")}
    page = compare_page(
        record | short, changes=tables[CHANGES], from_to=tables[FROM_TO], zones=zones, grid=grid
    )
    folder.write(PAGE, page)
    return record
