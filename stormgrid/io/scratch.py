"""A run's scope, and the temporary folder that a machine's workers share while it lasts."""

import atexit
import shutil
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

from stormgrid.errors import StormgridError

_PREFIX = "stormgrid-tiles-"
_ABANDONED_SECONDS = 6 * 3600  # as by a run that was killed

_scope = uuid4().hex
_folders: set[Path] = set()  # that this process has used


def current_scope() -> str:
    """The present scope. Rasters opened in one see one version of each file, on every worker."""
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


def keep(scope: str, name: str, data: bytes) -> Path:
    """Write the bytes of the file called `name` to the scope's folder."""
    try:
        (path := folder_for(scope) / uuid4().hex).write_bytes(data)
    except OSError as error:
        raise no_room(f"keep a copy of {name}", error) from None
    return path


def no_room(action: str, error: OSError) -> StormgridError:
    fix = "Make room in the temporary folder, or name another with TMPDIR."
    return StormgridError(f"Could not {action}: {error.strerror}. {fix}")


def discard(scope: str) -> None:
    shutil.rmtree(Path(tempfile.gettempdir()) / f"{_PREFIX}{scope}", ignore_errors=True)


def _remove_abandoned(parent: Path) -> None:
    for folder in parent.glob(f"{_PREFIX}{'[0-9a-f]' * 32}"):
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(folder)


@atexit.register
def _discard_all() -> None:
    for folder in _folders:
        shutil.rmtree(folder, ignore_errors=True)
