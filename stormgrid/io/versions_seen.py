"""The version in which a run has seen each remote file.

Workers send what they see to the client with their results. So a file that is replaced on its
server is noticed even when no single process meets both versions.
"""

import threading
from collections import defaultdict
from typing import NamedTuple

from stormgrid.errors import StormgridError

_RUNS_AT_ONCE = 4  # that may share a cluster


class FileChangedError(StormgridError):
    """Two versions of one file were read."""

    def __init__(self, file: str) -> None:
        super().__init__(file)  # so that it survives the trip from a worker
        self.file = file

    def __str__(self) -> str:
        return f"{self.file} changed on its server while it was read. Run again."


class Sighting(NamedTuple):
    scope: str
    file: str
    version: str


_seen = defaultdict[str, dict[str, str]](dict)  # by scope, and then by file
_unsent: list[Sighting] | None = None  # a list only on a worker
_noting = threading.Lock()


def note_version(scope: str, file: str, version: str | None) -> None:
    """Record a file's version. Raises `FileChangedError` if it was seen in another."""
    if not version:
        return
    with _noting:
        is_news = file not in _seen[scope]
        if _seen[scope].setdefault(file, version) != version:
            raise FileChangedError(file)
        if is_news and _unsent is not None:
            _unsent.append(Sighting(scope, file, version))


def start_sending_versions() -> None:
    """Begin a run on a worker, and drop what that saw in all but the last few runs."""
    global _unsent
    with _noting:
        for scope in list(_seen)[:-_RUNS_AT_ONCE]:
            del _seen[scope]
        _unsent = _unsent or []


def unsent_versions() -> list[Sighting]:
    """The versions that this worker has seen since it was last asked."""
    global _unsent
    with _noting:
        sightings, _unsent = _unsent or [], []
    return sightings


def forget_versions(scope: str) -> None:
    with _noting:
        _seen.pop(scope, None)
