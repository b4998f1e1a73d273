"""A run's tables, as the sheets of a workbook."""

from collections.abc import Iterable

import pandas as pd

from stormgrid.errors import warn
from stormgrid.io.storage.paths import LocalPath, StoragePath
from stormgrid.io.tables.write import read_own_csv

_MOST_ROWS = 1_048_575  # Excel's limit, less the heading
_MOST_BYTES = 100_000_000  # of CSV. That is some ten million cells, which take minutes to write.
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


def read_sheets(files: Iterable[StoragePath]) -> dict[str, pd.DataFrame]:
    """Each of these CSV files that is there. One that is too large is left out, with a warning."""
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
