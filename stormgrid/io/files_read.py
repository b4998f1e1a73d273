"""What a run has learned of the files that it reads: each one's version, and who decoded it.

Workers send what they learn to the client with their results. So a file that is replaced on its
server is noticed even when no single process sees both versions.
"""

import threading
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from stormgrid.errors import StormgridError

DIRECT, GDAL = "direct", "gdal"
_RUNS_AT_ONCE = 4  # that may share a cluster


class FileChangedError(StormgridError):
    """Two versions of one file were read."""


class Note(NamedTuple):
    scope: str
    file: str
    version: str | None = None
    decoder: str | None = None


@dataclass
class _Known:
    versions: dict[str, str] = field(default_factory=dict)
    decoders: dict[str, str] = field(default_factory=dict)


_known = defaultdict[str, _Known](_Known)  # by scope
_unsent: list[Note] | None = None  # a list only on a worker
_noting = threading.Lock()


def note_version(scope: str, file: str, version: str | None) -> None:
    take_note(Note(scope, file, version=version))


def note_decoder(scope: str, file: str, decoder: str) -> None:
    take_note(Note(scope, file, decoder=decoder))


def take_note(note: Note) -> None:
    """Raises `FileChangedError` if the file was seen in another version."""
    with _noting:
        known, is_news = _known[note.scope], False
        if note.version:
            is_news = note.file not in known.versions
            if known.versions.setdefault(note.file, note.version) != note.version:
                raise FileChangedError(
                    f"{note.file} changed on its server while it was read. Run again."
                )
        if note.decoder and note.file not in known.decoders:
            known.decoders[note.file], is_news = note.decoder, True
        if is_news and _unsent is not None:
            _unsent.append(note)


def start_sending_notes() -> None:
    """On a worker, as a run begins. What it knew of all but the last few runs is dropped."""
    global _unsent
    with _noting:
        for scope in list(_known)[:-_RUNS_AT_ONCE]:
            del _known[scope]
        _unsent = _unsent or []


def unsent_notes() -> list[Note]:
    """On a worker: what it has learned since it was last asked."""
    global _unsent
    with _noting:
        notes, _unsent = _unsent or [], []
    return notes


def count_by_decoder(scope: str) -> dict[str, int]:
    """How many files had pixels decoded directly, and how many by GDAL."""
    counts = Counter(_known[scope].decoders.values())
    return {decoder: counts[decoder] for decoder in (DIRECT, GDAL)}


def forget_notes(scope: str) -> None:
    with _noting:
        _known.pop(scope, None)
