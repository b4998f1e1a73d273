"""previous/, which holds a command's last complete tables and report while its rerun is unfinished.

Commands may share a folder, so each has its own list of what it put there.
"""

import json
from collections.abc import Sequence
from itertools import count
from typing import Any

from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.result_cache import recall, remember
from stormgrid.io.storage.paths import LocalPath
from stormgrid.io.zarr.checksums import WORK

PREVIOUS = "previous"


def keep_previous(
    folder: OutputFolder, record: dict[str, Any], results: Sequence[str]
) -> str | None:
    """Copy the last run's files, if it finished. Returns the folder of the last complete ones.

    The originals are untouched, so a run that is killed in here just does it again.
    """
    command = record["command"]
    if _holds_finished_run(folder, record):
        discard_previous(folder, command)
        names = dict.fromkeys([*results, record["report"], record["record"]])
        if own := [name for name in names if folder.is_as_written(name)]:
            place = _free_folder(folder, own)
            copies = {name: f"{place}/{name}" for name in own}
            remember(folder, _list_of(command), {"folder": place, "files": list(copies.values())})
            folder.copy(copies)
    return recall(folder, _list_of(command)).get("folder")


def has_previous(folder: OutputFolder, command: str) -> bool:
    return bool(recall(folder, _list_of(command)))


def discard_previous(folder: OutputFolder, command: str) -> None:
    if kept := recall(folder, _list_of(command)):
        for name in reversed(kept["files"]):  # the record first, as it vouches for the rest
            folder.remove(name)
        folder.remove(f"{WORK}/{_list_of(command)}")


def _list_of(command: str) -> str:
    return f"{command}.previous.json"


def _holds_finished_run(folder: OutputFolder, record: dict[str, Any]) -> bool:
    try:
        earlier = dict(json.loads((folder / record["record"]).read() or b""))
    except (ValueError, TypeError):  # without a record, whatever is there is the best there is
        return not has_previous(folder, record["command"])
    # `train` marks a finished run incomplete, and leaves its count of chunks and its tables.
    has_finished = bool(earlier.get("complete")) or "computed_chunks" in earlier
    return has_finished and earlier.get("command") == record["command"]


def _free_folder(folder: OutputFolder, names: Sequence[str]) -> str:
    """The folder for the copies: previous, or previous-2 and so on if any file is in the way."""

    def is_free(name: str) -> bool:
        place = folder / name
        if isinstance(place, LocalPath) and place.exists() and not place.path.is_dir():
            return False
        return not any((place / file).exists() for file in names)

    candidates = (PREVIOUS if number == 1 else f"{PREVIOUS}-{number}" for number in count(1))
    return next(filter(is_free, candidates))
