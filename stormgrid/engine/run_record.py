"""run.json, which says what was run and whether it finished.

Commands may share a folder. `run` always has run.json and report.html; where another command
finds them taken, it goes by its own name, as water.json and water.html.
"""

import json
import platform
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
from odc.geo.geobox import GeoBox
from rich.console import RenderableType

from stormgrid._version import __version__
from stormgrid.config.section import Section
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.grid.coordinates import crs_of
from stormgrid.io.storage.urls import redact
from stormgrid.io.vector_writing import OutlinedTable
from stormgrid.io.zarr.schema import noted

RECORD, REPORT = "run.json", "report.html"
FORMAT_VERSION = 1  # of run.json and accuracy.json
RUN = "run"  # the command that always has those two names
_LIBRARIES = ("numpy", "numba", "pgmpy", "dask", "distributed", "zarr", "rasterio", "pyproj")
_version_of = cache(version)  # each look-up searches the installed packages


@dataclass(frozen=True, repr=False)
class RunResult:
    """What `run`, `history`, `map_impervious` and `map_water` return.

    Parameters
    ----------
    path : pathlib.Path or str
        The output folder. A URL stays text.
    record : dict
        What `run.json` holds.
    totals : pandas.DataFrame or None
        The main table. It is None after a dry run, and after an update that found nothing new.
    summary : list of str or rich.table.Table
        The lines and tables that the command prints. `rich.print(*result.summary)` shows them.

    Examples
    --------
    >>> import stormgrid
    >>> result = stormgrid.run("town.toml", dry_run=True, progress=False)
    >>> result.path.name, result.record["complete"], result.totals
    ('out', False, None)
    """

    path: Path | str
    record: dict[str, Any]
    totals: pd.DataFrame | None
    summary: Sequence[RenderableType] = ()

    def __getattribute__(self, name: str) -> Any:
        """A continent's outlines fill gigabytes, so they are read when `totals` is first used."""
        value = super().__getattribute__(name)
        if name == "totals" and isinstance(value, OutlinedTable):
            value = vars(self)[name] = value.whole()
        return value

    def __repr__(self) -> str:
        return f"<stormgrid {'run' if self.record['complete'] else 'dry run'} in {self.path}>"


def last_record(folder: OutputFolder) -> dict[str, Any]:
    return dict(json.loads(folder.read(RECORD) or b"{}"))


def start_record(
    command: str, folder: OutputFolder, settings: Section, grid: GeoBox, note: str | None
) -> dict[str, Any]:
    has_usual_names = command in (RUN, last_record(folder).get("command", command))
    files = (RECORD, REPORT) if has_usual_names else _own_names(command)
    folder.check(files)
    versions = {name: _version_of(name) for name in _LIBRARIES}
    return {
        "format_version": FORMAT_VERSION,
        "complete": False,
        "command": command,
        "record": files[0],
        "report": files[1],
        **noted(note),
        "grid": {
            "crs": crs_of(grid).proj.to_string(),
            "shape": list(grid.shape),
            "transform": list(grid.affine)[:6],
        },
        "settings": json.loads(redact(settings.model_dump_json())),
        "versions": {"stormgrid": __version__, "python": platform.python_version(), **versions},
    }


def write_record(folder: OutputFolder, record: dict[str, Any]) -> None:
    folder.write_json(record["record"], record)


def make_room(folder: OutputFolder, record: dict[str, Any]) -> None:
    """Rename another command's record and report, if they have the names that this one needs."""
    earlier = last_record(folder)
    if record["record"] == RECORD and earlier.get("command") not in (None, record["command"]):
        folder.check(files := _own_names(earlier["command"]))
        write_record(folder, earlier | {"record": files[0], "report": files[1]})
        if page := folder.read(REPORT):
            folder.write(files[1], page)


def _own_names(command: str) -> tuple[str, str]:
    return f"{command}.json", f"{command}.html"
