"""A run's layers as GeoTIFFs with a STAC Collection, and its tables as a workbook."""

import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from stormgrid.catalog.publish import CATALOG
from stormgrid.commands.arguments import EarlierRun, location_of, name_list
from stormgrid.commands.export.cli import DEFAULT_TILE
from stormgrid.commands.export.collection import ID_SUFFIX, ExportedStore
from stormgrid.commands.export.planes import (
    TIME,
    Plane,
    StoredLayer,
    StorePlace,
    as_stored,
    layers_of,
    planes_of,
)
from stormgrid.commands.export.tiles import tiles_of
from stormgrid.commands.export.writing import MapWriter, companions
from stormgrid.commands.schema import BUILT_IN_STAGES
from stormgrid.engine.cluster_check import Needs
from stormgrid.engine.dask_executor import DaskExecutor
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.lock import locked
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.progress import Progress
from stormgrid.engine.session import Workers
from stormgrid.errors import InputError, check_choice, listing, recording_warnings, warn
from stormgrid.io.storage.paths import LocalPath, ObjectPath, StoragePath, storage_path
from stormgrid.io.tables.write import read_own_csv, write_workbook
from stormgrid.io.xarray import fits_in_memory, grid_of
from stormgrid.io.zarr.open import open_store
from stormgrid.stages.land_use.open_run import read_record
from stormgrid.stages.loads.totals import TOTALS

if TYPE_CHECKING:
    from distributed import Client

WORKBOOK, TABLES = "tables.xlsx", "tables"
_SPARE_CATALOG = "export-catalog.json"
_SMALLEST_TILE = 16
_MOST_ROWS = 1_048_575  # Excel's limit, less the heading
_MOST_BYTES = 100_000_000  # of CSV. That is some ten million cells, which take minutes to write.
_TEXT_COLUMNS: tuple[str, ...] = ("watershed", "name", "land_use", "from", "to")
_TEXT_COLUMNS += ("scenario", "table", "pollutant", "group")
_FILES = dict.fromkeys(name for kind in BUILT_IN_STAGES for name in kind.may_write)
_STORES = [name for name in _FILES if name.endswith(".zarr")]
_CSV_FILES = sorted((name for name in _FILES if name.endswith(".csv")), key=lambda n: n != TOTALS)


def export(
    run: EarlierRun,
    out: str | Path | None = None,
    *,
    layers: str | Sequence[str] | None = None,
    pollutants: str | Sequence[str] | None = None,
    tile: int = DEFAULT_TILE,
    client: "Client | None" = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Write a run's layers as Cloud-Optimised GeoTIFFs, and its tables as a workbook.

    Each GeoTIFF keeps its layer's values, and states their units. `catalog.json` lists them as a
    STAC Collection. It uses threads, and starts no processes unless asked.

    Parameters
    ----------
    run : str, Path, RunResult or Dataset
        An output folder, one of its stores, or what `run`, `history`, `map_impervious` or
        `map_water` returned. A Dataset, such as from `estimate_loads`, has maps and no tables.
    out : str or Path, optional
        The folder to write. By default, `export` in the run's folder, or for a Dataset in the
        working folder.
    layers : str or list of str, optional
        Layers, bands of the cube, or "tables", as a list or with commas between. By default,
        all but the bands.
    pollutants : str or list of str, optional
        The pollutants to write, of the layers that have one map for each. By default, all.
    tile : int
        The longest side of a GeoTIFF, in pixels. A larger grid is written as tiles, with a VRT
        for each layer.
    client : distributed.Client, optional
        A cluster whose workers read the stores and write the GeoTIFFs.
    workers : int, optional
        The most processes of a local cluster to start for that, as for `run`.
    scheduler : str, optional
        A Dask scheduler's address or file.
    progress : bool
        Show the progress on stderr.

    Returns
    -------
    dict
        What `stormgrid export --json` prints: the `output` folder, the names of the maps'
        and tables' `files` in it, that of the STAC `catalog` (None without maps), and the
        `warnings`.

    Examples
    --------
    >>> import stormgrid
    >>> written = stormgrid.export("out", "gis", layers="load", pollutants="TSS", progress=False)
    >>> written["files"]
    ['load_TSS.tif']
    """
    executor_config = ExecutorConfig(client, workers, scheduler)
    if not isinstance(tile, int) or tile < _SMALLEST_TILE:
        raise InputError(
            f"`tile` is {tile!r}. Give a whole number of pixels, {_SMALLEST_TILE} or more."
        )
    with recording_warnings() as warnings:
        written = _export(
            run if isinstance(run, xr.Dataset) else location_of(run),
            out,
            layers=name_list(layers),
            pollutants=name_list(pollutants),
            side=tile,
            executor_config=executor_config,
            progress=Progress(progress),
        )
    return written | {"warnings": warnings}


def _export(
    run: str | xr.Dataset,
    out: str | Path | None,
    *,
    layers: Sequence[str],
    pollutants: Sequence[str],
    side: int,
    executor_config: ExecutorConfig,
    progress: Progress,
) -> dict[str, Any]:
    stores: dict[StorePlace, xr.Dataset]
    if isinstance(run, xr.Dataset):
        source, stores, tables = storage_path("."), {None: as_stored(run)}, []
        record: dict[str, Any] = {"command": "python", "grid": repr(grid_of(run, "Dataset"))}
    else:
        source = storage_path(re.sub(r"[^/\\]+\.zarr/?$", "", run) or ".")
        record, tables = read_record(str(source)), _CSV_FILES
        named = [name for name in _STORES if run.rstrip("/\\").endswith(name)]
        names = named or [name for name in _STORES if (source / name / "zarr.json").exists()]
        stores = {source / name: open_store(source / name) for name in names}
    stored = layers_of(stores)
    wanted = [check_choice(name, [*stored, TABLES], "layer") for name in layers]
    usual = [name for name, layer in stored.items() if TIME not in layer.array.dims]
    wanted = wanted or [*(usual or stored), TABLES]
    chosen = {name: stored[name] for name in wanted if name != TABLES}
    if pollutants and not any("pollutant" in layer.array.dims for layer in chosen.values()):
        warn(f"`--pollutants` is not used, because none of {listing(wanted)} has a map for each.")
    tiles = [tile for plane in _planes(chosen, pollutants) for tile in tiles_of(plane, side)]
    if None in stores:  # its layers are computed together, and so once, if memory allows
        stores[None] = stores[None][list(chosen)]
        stores[None] = stores[None].compute() if fits_in_memory(stores[None]) else stores[None]
    used = {tile.plane.place for tile in tiles}
    sources = {p: ExportedStore(s, _record_of(p, record)) for p, s in stores.items() if p in used}
    sheets = read_sheets(source / name for name in tables) if TABLES in wanted else {}
    if TABLES in layers and not sheets:
        holder = source if tables else "A Dataset"
        warn(f"{holder} holds no tables that fit, so {WORKBOOK} is not written.")

    folder = OutputFolder(str(out or source / "export"))
    folder.check([WORKBOOK] if sheets else [])
    catalog = _catalog_name(folder) if tiles else None
    _check_free(folder, [*(t.file for t in tiles), *companions(tiles), *filter(None, [catalog])])
    files: list[str] = []
    with locked(folder.place) as fence:
        if catalog:
            with executor_config.for_chunks(len(tiles)).open() as executor:
                if isinstance(executor, DaskExecutor) and not executor.is_own:
                    executor.require(Needs([], fence), progress.say)
                writer = MapWriter(folder, fence, Workers(executor, progress))
                files = writer.write(tiles, sources, catalog)
        if sheets:
            with folder.writing(WORKBOOK) as path:
                write_workbook(path, sheets)
            files.append(WORKBOOK)
        elif TABLES in wanted:
            folder.remove(WORKBOOK)  # it would pass for this run's
    return {"output": str(folder.path), "files": files, "catalog": catalog}


def read_sheets(files: Iterable[StoragePath]) -> dict[str, pd.DataFrame]:
    """Read the CSV files that exist, by name. One that is too large is left out, with a warning."""
    sheets = {}
    for file in files:
        if not (size := _size_bytes(file)):
            continue
        name = file.name.removesuffix(".csv")
        if size > _MOST_BYTES:  # so it is never read
            problem = f"is {size / 1e6:,.0f} MB, and a sheet takes {_MOST_BYTES / 1e6:,.0f}"
        elif len(table := read_own_csv(file.read() or b"", _TEXT_COLUMNS)) > _MOST_ROWS:
            problem = "has more rows than a sheet can hold"
        else:
            sheets[name] = table
            continue
        warn(f"The table {name} {problem}, so it is left out of the workbook. Use {file}.")
    return sheets


def _size_bytes(file: StoragePath) -> int:
    if isinstance(file, LocalPath):
        return file.path.stat().st_size if file.path.is_file() else 0
    return int((file.head() or {}).get("size", 0))


def _planes(layers: dict[str, StoredLayer], pollutants: Sequence[str]) -> list[Plane]:
    planes = [plane for name, own in layers.items() for plane in planes_of(name, own, pollutants)]
    if len({plane.stem.casefold() for plane in planes}) < len(planes):
        raise InputError(
            "Two pollutants would get the same file name. Export them one by one, "
            "with `--pollutants` and `--out`."
        )
    return planes


def _record_of(store: StorePlace, usual: dict[str, Any]) -> dict[str, Any]:
    """The record of the command that wrote a store. In a shared folder it has the store's name."""
    if store and usual.get("command") != (command := store.name.removesuffix(".zarr")):
        with suppress(ValueError, TypeError):
            own = dict(json.loads((store.parent / f"{command}.json").read() or b""))
            if own.get("command") == command:
                return own
    return usual


def _catalog_name(folder: OutputFolder) -> str:
    """Name the Collection catalog.json, unless a file that is no export's has that name."""
    found = (folder / CATALOG).read() if (folder / CATALOG).exists() else None
    if found is None or (CATALOG in folder.claimed_names() and f'{ID_SUFFIX}"'.encode() in found):
        return CATALOG
    warn(f"{folder / CATALOG} is not an export's, so the Collection is {_SPARE_CATALOG}.")
    return _SPARE_CATALOG


def _check_free(folder: OutputFolder, names: list[str]) -> None:
    """Refuse if a file that stormgrid did not write has one of these names."""
    if isinstance(folder.place, ObjectPath):  # one listing saves a request for each tile
        names = sorted(folder.place.sizes().keys() & names)
    folder.check(names)
