"""One run at a time in an output folder. A killed run leaves nothing to clear by hand."""

import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from uuid import uuid4

import psutil
from filelock import FileLock, Timeout

from stormgrid.errors import StormgridError
from stormgrid.io.storage.paths import LocalPath, ObjectPath, StoragePath
from stormgrid.io.zarr.checksums import WORK

RENEW_SECONDS, LAPSE_SECONDS = 4.0, 30.0


@dataclass(frozen=True)
class FencingToken:
    """A run's hold on the folder. A worker can outlive its client, so checks this to write."""

    place: StoragePath
    token: bytes

    def holds(self) -> bool:
        return self.place.read() == self.token

    def check(self) -> None:
        if not self.holds():
            raise StormgridError(
                f"{self.place} no longer names this run. "
                "Another run took the folder over, or this worker cannot see it."
            )


@contextmanager
def locked(folder: StoragePath) -> Iterator[FencingToken]:
    lock = folder / WORK / "lock"
    with _file_lock(lock, folder) if isinstance(lock, LocalPath) else _lease(lock, folder):
        fence = FencingToken(folder / WORK / "owner", uuid4().hex.encode())
        fence.place.write(fence.token)
        yield fence


def _busy(folder: StoragePath) -> StormgridError:
    return StormgridError(
        f"Another run is writing to {folder}. Wait for it, or choose another output folder."
    )


def _file_lock(place: LocalPath, folder: StoragePath) -> AbstractContextManager[Any]:
    """Hold a lock on a disk. The operating system lets go of it however the process ends."""
    place.path.parent.mkdir(parents=True, exist_ok=True)
    try:
        return FileLock(place.path).acquire(timeout=0.2)
    except Timeout:
        raise _busy(folder) from None


@contextmanager
def _lease(place: ObjectPath, folder: StoragePath) -> Iterator[None]:
    """Hold an object by rewriting it. Each write succeeds only if nobody else's did."""
    from obstore.exceptions import AlreadyExistsError, BaseError, PreconditionError

    version: Any = None

    def put(mode: Any) -> Any:
        holder = {"host": _host(), "pid": os.getpid(), "beat": uuid4().hex}
        if mode != "create":
            mode = {key: mode[key] for key in ("e_tag", "version") if mode[key]}
        return place.bucket.put(place.key, json.dumps(holder).encode(), mode=mode)

    def renew() -> None:
        nonlocal version
        while not done.wait(RENEW_SECONDS):
            with suppress(BaseError, OSError):  # if the lease is lost, its token stops the run
                version = put(version)

    with place.explaining():
        try:
            version = put(_wait_for_lapse(place, folder))
        except (AlreadyExistsError, PreconditionError):
            raise _busy(folder) from None
    done = threading.Event()
    (renewing := threading.Thread(target=renew, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        renewing.join()
        with suppress(StormgridError):
            if (place.head() or {}).get("e_tag") == version["e_tag"]:
                place.delete()


def _host() -> str:
    """This machine's name, and its way of numbering processes, as containers may share a name."""
    with suppress(OSError):
        return f"{socket.gethostname()} {Path('/proc/self/ns/pid').readlink()}"
    return socket.gethostname()


def _wait_for_lapse(place: ObjectPath, folder: StoragePath) -> Any:
    """The condition to write on. Watching for a renewal needs no agreement between clocks."""
    if (first := place.head()) is None:
        return "create"
    holder = json.loads(place.read() or b"{}")
    is_dead = holder.get("host") == _host() and not psutil.pid_exists(holder["pid"])
    deadline = time.monotonic() + LAPSE_SECONDS * (not is_dead)
    while time.monotonic() < deadline:
        time.sleep(RENEW_SECONDS / 4)
        if (now := place.head()) is None:
            return "create"
        if now["e_tag"] != first["e_tag"]:
            raise _busy(folder)
    return first
