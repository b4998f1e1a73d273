"""A run's layers as GeoTIFFs, and its tables as a workbook."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from stormgrid.commands.arguments import Run, location_of, name_list
from stormgrid.commands.impervious.stage import ImperviousStage
from stormgrid.commands.water.stage import WaterStage
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.progress import Progress
from stormgrid.errors import InputError, check_choice, listing, recording_warnings, warn
from stormgrid.io.geotiff import Classes, class_sidecar, write_cog
from stormgrid.io.storage.paths import StoragePath, storage_path
from stormgrid.io.tables.write import read_own_csv, write_workbook
from stormgrid.io.xarray import ArrayRaster
from stormgrid.io.zarr.open import open_store
from stormgrid.io.zarr.schema import NOTE
from stormgrid.landuse.stored_rows import rows_to_tags
from stormgrid.loads.layers import units_for
from stormgrid.loads.levels import pollutant_index
from stormgrid.report import colours
from stormgrid.report.numbers import spaced
from stormgrid.stages.base import Stage
from stormgrid.stages.history.order import HISTORY_STAGES
from stormgrid.stages.open_run import read_record
from stormgrid.stages.order import RUN_STAGES
from stormgrid.stages.totals import TOTALS

WORKBOOK, TABLES = "tables.xlsx", "tables"
_STAGES: tuple[type[Stage], ...] = (*RUN_STAGES, *HISTORY_STAGES, ImperviousStage, WaterStage)
_FILES = [name for kind in _STAGES for name in kind.may_write]
_STORES = [name for name in _FILES if name.endswith(".zarr")]
_CSV_FILES = sorted((name for name in _FILES if name.endswith(".csv")), key=lambda n: n != TOTALS)
_TEXT_COLUMNS = (
    "watershed",
    "name",
    "land_use",
    "from",
    "to",
    "scenario",
    "table",
    "pollutant",
    "group",
)


def export(
    run: Run,
    out: str | Path | None = None,
    *,
    layers: str | Sequence[str] | None = None,
    pollutants: str | Sequence[str] | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Write a run's layers as Cloud-Optimised GeoTIFFs, and its tables as a workbook.

    Each GeoTIFF keeps its layer's values, and states their units.

    Parameters
    ----------
    run : str, Path or RunResult
        An output folder, one of its stores, or what `run`, `history`, `map_impervious` or
        `map_water` returned.
    out : str or Path, optional
        The folder to write. By default, `export` in the run's folder.
    layers : str or list of str, optional
        Layers, bands of the cube, or "tables", as a list or with commas between. By default,
        all but the bands.
    pollutants : str or list of str, optional
        The pollutants to write, of the layers that have one map for each. By default, all.
    progress : bool
        Show the progress on stderr.

    Returns
    -------
    dict
        What `stormgrid export --json` prints: the `output` folder, the names of the `files`
        in it, and the `warnings`.

    Examples
    --------
    >>> import stormgrid
    >>> written = stormgrid.export("out", "gis", layers="load", pollutants="TSS", progress=False)
    >>> written["files"]
    ['load_TSS.tif']
    """
    with recording_warnings() as warnings:
        written = _export(
            location_of(run),
            out,
            layers=name_list(layers),
            pollutants=name_list(pollutants),
            progress=Progress(progress),
        )
    return written | {"warnings": warnings}


def _open_layers(source: StoragePath, run: str) -> dict[str, tuple[xr.Dataset, xr.DataArray]]:
    """Open the store that `run` names, or else all in the folder. Return each layer by name."""
    arrays: dict[str, tuple[xr.Dataset, xr.DataArray]] = {}
    named = [name for name in _STORES if run.rstrip("/\\").endswith(name)]
    for name in named or (name for name in _STORES if (source / name / "zarr.json").exists()):
        store = open_store(source / name)
        for key, array in store.items():
            if array.ndim >= 2:
                # Commands that share a folder may each have a layer of this name.
                layer = f"{name.removesuffix('.zarr')}_{key}" if key in arrays else str(key)
                arrays[layer] = store, array
    return arrays


def _export(
    run: str,
    out: str | Path | None,
    *,
    layers: Sequence[str],
    pollutants: Sequence[str],
    progress: Progress,
) -> dict[str, Any]:
    source = storage_path(re.sub(r"[^/\\]+\.zarr/?$", "", run) or ".")
    read_record(str(source))
    arrays = _open_layers(source, run)
    usual = [name for name, (_, array) in arrays.items() if "time" not in array.dims]
    wanted = [check_choice(name, [*arrays, TABLES], "layer") for name in layers] or [*usual, TABLES]
    if pollutants and not any("pollutant" in arrays[n][1].dims for n in wanted if n != TABLES):
        warn(f"`--pollutants` is not used, because none of {listing(wanted)} has a map for each.")
    planes = [
        (file, plane, arrays[n][0])
        for n in wanted
        if n != TABLES
        for file, plane in _planes(n, arrays[n][1], pollutants)
    ]
    files = [file for file, _, _ in planes] + [
        f"{file}.aux.xml" for file, plane, _ in planes if _classes(plane)
    ]
    if len({file.casefold() for file in files}) < len(files):
        raise InputError(
            "Two pollutants would get the same file name. Export them one by one, "
            "with `--pollutants` and `--out`."
        )
    sheets = _sheets(source) if TABLES in wanted else {}
    if sheets:
        files.append(WORKBOOK)
    elif TABLES in layers:
        warn(f"{source} holds no tables, so {WORKBOOK} is not written.")
    folder = OutputFolder(str(out or source / "export"))
    folder.check(files)
    progress.track("Exporting", (_write(folder, *plane) for plane in planes), len(planes), "layers")
    if sheets:
        with folder.writing(WORKBOOK) as path:
            write_workbook(path, sheets)
    return {"output": str(folder.path), "files": files}


def _planes(
    name: str, array: xr.DataArray, pollutants: Sequence[str]
) -> Iterator[tuple[str, xr.DataArray]]:
    if array.ndim == 2:
        yield f"{name}.tif", array
        return
    across = str(array.dims[0])
    labels = [
        str(value)[:10] if across == "time" else str(value) for value in array[across].to_numpy()
    ]
    chosen = [pollutant_index(labels, p) for p in pollutants if across == "pollutant"]
    for at in dict.fromkeys(chosen) or range(len(labels)):
        plane = array[at].assign_attrs(long_name=f"{array.attrs['long_name']}: {labels[at]}")
        if across == "pollutant" and "units" in plane.attrs:
            plane = plane.assign_attrs(units=units_for(labels[at], plane.attrs["units"]))
        yield "{}_{}.tif".format(name, re.sub(r"[^\w.-]+", "_", labels[at])[:80]), plane


def _classes(plane: xr.DataArray) -> Classes:
    meanings = list(map(spaced, plane.attrs.get("flag_meanings", "").split()))
    labels = plane.attrs.get("labels", meanings)
    shown = [
        label if isinstance(label, str) else meaning
        for label, meaning in zip(labels, meanings, strict=True)
    ]
    palette = (
        colours.ramp(colours.LOADS, len(shown))
        if "level" in str(plane.name)
        else colours.class_colours(shown)
    )
    codes = plane.attrs.get("flag_values", ())
    return {
        code: (name, colours.to_rgb(c)) for code, name, c in zip(codes, shown, palette, strict=True)
    }


def _write(folder: OutputFolder, file: str, plane: xr.DataArray, store: xr.Dataset) -> str:
    tags = {
        key: str(store.attrs[key]) for key in ("source", NOTE, "scenario") if key in store.attrs
    }
    if plane.name == "land_use":
        tags |= rows_to_tags(plane.attrs, store.attrs)
    description, units = plane.attrs.get("long_name", ""), plane.attrs.get("units", "")
    classes = _classes(plane)
    with folder.writing(file) as path:
        write_cog(path, ArrayRaster(plane, "layer"), description, units, tags=tags, classes=classes)
    if classes:
        folder.write(f"{file}.aux.xml", class_sidecar(classes))
    return file


def _sheets(source: StoragePath) -> dict[str, Any]:
    found = ((name, (source / name).read()) for name in _CSV_FILES)
    return {
        name.removesuffix(".csv"): read_own_csv(data, _TEXT_COLUMNS) for name, data in found if data
    }
