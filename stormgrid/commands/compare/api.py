"""Compare two finished runs."""

import json
from typing import Any

import xarray as xr

from stormgrid.commands.compare.page import compare_page
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.progress import Progress
from stormgrid.errors import InputError, listing, recording_warnings, warn
from stormgrid.grid.target import Region, window_of
from stormgrid.grid.windows import DEFAULT_CHUNK, chunk_windows
from stormgrid.io.names import normalise_name
from stormgrid.io.storage.paths import storage_path
from stormgrid.io.xarray import ArrayRaster, grid_of
from stormgrid.io.zarr.schema import NOTE, joined_notes, noted
from stormgrid.loads.change import Change, RunLayers
from stormgrid.loads.class_properties import ClassProperties
from stormgrid.loads.totals import period_column
from stormgrid.stages import names
from stormgrid.stages.names import MAP_ID
from stormgrid.stages.open_run import open_mosaic, read_record
from stormgrid.stages.outputs import write_tables
from stormgrid.zonal.zones import read_watersheds, watershed_zones

CHANGES, FROM_TO, PAGE = "changes.csv", "from_to.csv", "comparison.html"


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


def compare_runs(first: str, second: str, out: str) -> dict[str, Any]:
    """On the first run's grid and watersheds."""
    first, second = (
        str(storage_path(run)).removesuffix(names.MOSAIC).rstrip("/\\") for run in (first, second)
    )
    folder = OutputFolder(out)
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
        jobs = [(w, zones.pieces(w)) for w in chunk_windows(grid, DEFAULT_CHUNK, DEFAULT_CHUNK)]
        jobs = [job for job in jobs if len(job[1].indices)]
        with ExecutorConfig().open() as pool:
            chunks = Progress(visible=True).track("Comparing", pool.map(change, jobs), len(jobs))
    is_one_map = mosaics[0].attrs.get(MAP_ID, 0) == mosaics[1].attrs.get(MAP_ID)
    table = change.per_zone(chunks, zones, is_one_map)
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
        "pollutants": profile.pollutants,
    }
    record = about | overall | labels | {"warnings": warnings}
    short = {key: record[key].replace("\\", "/").rpartition("/")[2] for key in ("before", "after")}
    folder.write(PAGE, compare_page(record | short, tables[CHANGES], tables[FROM_TO], zones, grid))
    return record
