"""The folder that holds fetched tiles while a run lasts. A machine's workers all share it."""

import atexit
import shutil
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

from stormgrid.io.remote.limits import tile_cache_mb

DATA, SPANS = ".tif", ".spans"

_PREFIX = "stormgrid-tiles-"
_IDLE_SECONDS = 10  # a file that was used since then may be in use
_ABANDONED_SECONDS = 6 * 3600  # as by a run that was killed
_CHECKS_PER_FILLING = 16

_scope = uuid4().hex
_folders: set[Path] = set()  # that this process has used
_bytes_since_check = 0


def current_scope() -> str:
    """Rasters that were opened in one scope see one version of each file, on every worker."""
    return _scope


def new_scope() -> None:
    global _scope
    _scope = uuid4().hex


def folder_for(scope: str) -> Path:
    folder = Path(tempfile.gettempdir()) / f"{_PREFIX}{scope}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder not in _folders:
        _folders.add(folder)
        _remove_abandoned(folder.parent)
    return folder


def discard(scope: str) -> None:
    shutil.rmtree(Path(tempfile.gettempdir()) / f"{_PREFIX}{scope}", ignore_errors=True)


def most_bytes() -> float:
    return tile_cache_mb() * 1e6


def note_written(n_bytes: int) -> None:
    """Now and then, remove the files that have been idle longest, down to the limit."""
    global _bytes_since_check
    _bytes_since_check += n_bytes
    if _bytes_since_check > most_bytes() / _CHECKS_PER_FILLING:
        _bytes_since_check = 0
        _evict()


def _evict() -> None:
    files = []
    for path in (path for folder in list(_folders) for path in folder.glob(f"*{DATA}")):
        with suppress(OSError):
            status = path.stat()
            on_disk = 512 * status.st_blocks if hasattr(status, "st_blocks") else status.st_size
            files.append((status.st_mtime, on_disk, path))
    excess = sum(on_disk for _, on_disk, _ in files) - most_bytes()
    for used_at, on_disk, path in sorted(files):
        if excess <= 0 or time.time() - used_at < _IDLE_SECONDS:
            return
        with suppress(OSError):
            path.unlink()
            path.with_suffix(SPANS).unlink()
        excess -= on_disk


def _remove_abandoned(parent: Path) -> None:
    for folder in parent.glob(f"{_PREFIX}{'[0-9a-f]' * 32}"):
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(folder)


@atexit.register
def _discard_all() -> None:
    for folder in _folders:
        shutil.rmtree(folder, ignore_errors=True)
