"""What a run needs of a cluster's workers, and which of them are fit for it."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from uuid import uuid4

from rich.filesize import decimal

from stormgrid.engine.lock import FencingToken
from stormgrid.engine.memory import IDLE_BYTES, SMALLER_TASKS, cannot_fit
from stormgrid.errors import StormgridError, warn
from stormgrid.io.code_signatures import trouble_with_packages
from stormgrid.io.rasters import band_count
from stormgrid.io.remote.files import RemoteFile
from stormgrid.io.signatures import InputFile
from stormgrid.io.storage.archives import split_member, split_zip_member
from stormgrid.io.storage.files import require_file
from stormgrid.io.storage.paths import storage_path
from stormgrid.io.storage.urls import is_url
from stormgrid.io.unpacking import is_netcdf, is_packed

LOOK_SECONDS = 1.0  # between looks at who is in the cluster
GRACE_SECONDS = 60.0  # for a fit worker to come back, as after a nanny's restart


@dataclass(frozen=True)
class Needs:
    """Each worker holds itself against these before its first job."""

    files: list[InputFile]
    fence: FencingToken
    thread_bytes: int = 0  # the estimate for one task
    most_tasks: int = 1  # that could run side by side
    packages: Mapping[str, str] = field(default_factory=dict)  # of outside stages, with signatures

    def trouble(self) -> str | None:
        """Say which package or file this worker lacks, if any."""
        return trouble_with_packages(self.packages) or self._trouble_with_files()

    def _trouble_with_files(self) -> str | None:
        advice = "Workers need the same paths and credentials as the client."
        try:
            if not self.fence.holds():
                return f"The output folder's {self.fence.place} is not visible. {advice}"
            (probe := storage_path(f"{self.fence.place}-{uuid4().hex}")).write(b"")
            probe.delete()
            for file in self.files:
                _try_to_open(file)
        except (StormgridError, OSError) as error:
            return f"{error} {advice}"
        return None

    def trouble_with_memory(self, limit_bytes: int | None, n_threads: int) -> str | None:
        is_hopeless = cannot_fit(self._worker_bytes(n_threads), limit_bytes)
        return self.shortage(limit_bytes, n_threads) if is_hopeless else None

    def shortage(self, limit_bytes: int | None, n_threads: int) -> str | None:
        """What to say of a worker whose limit is under the estimate."""
        needed = self._worker_bytes(n_threads)
        if not self.thread_bytes or not limit_bytes or needed <= limit_bytes:
            return None
        fewer = "fewer `--nthreads` or " if n_threads > 1 else ""
        return (
            f"It needs up to {decimal(needed)} of memory, and its limit is {decimal(limit_bytes)}. "
            f"{SMALLER_TASKS}, or start the workers with {fewer}a higher `--memory-limit`."
        )

    def _worker_bytes(self, n_threads: int) -> int:
        return IDLE_BYTES + min(n_threads, self.most_tasks) * self.thread_bytes


def _try_to_open(file: InputFile) -> None:
    whole, _ = split_member(file.href) or split_zip_member(file.href) or (file.href, None)
    if not is_url(whole):
        require_file(whole, "input", folder_too=True)
    elif is_packed(file.href) or is_netcdf(whole):
        RemoteFile(whole, file.access).version()
    elif ".zarr/" not in whole:
        band_count(whole, "input", file.access)


class Roster:
    """The client's view of a cluster's workers. One counts as fit until it says otherwise."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self.threads: dict[str, int] = {}  # of each worker, by its address
        self.troubles: dict[str, str] = {}  # of those that are unfit
        self._told: set[str] = set()
        self._looked_at = self._last_had_hope = time.monotonic()

    def look(self) -> None:
        self.threads, self._looked_at = self._client.nthreads(), time.monotonic()
        if not self.has_only_unfit:
            self._last_had_hope = self._looked_at

    @property
    def is_stale(self) -> bool:
        return time.monotonic() - self._looked_at >= LOOK_SECONDS

    @property
    def fit(self) -> frozenset[str]:
        return frozenset(self.threads.keys() - self.troubles.keys())

    @property
    def fit_threads(self) -> int:
        return sum(self.threads[worker] for worker in self.fit)

    @property
    def allowed(self) -> frozenset[str] | None:
        """The workers to confine tasks to. None leaves Dask free, also to use newcomers."""
        return None if self.troubles.keys().isdisjoint(self.threads) else self.fit

    @property
    def has_only_unfit(self) -> bool:
        return bool(self.threads) and not self.fit

    @property
    def complaint(self) -> str:
        worker = min(self.threads.keys() & self.troubles.keys())
        return f"On the worker {worker}: {self.troubles[worker]}"

    def warn_of_unfit(self) -> None:
        """Once for each reason, however many workers share it."""
        for worker, trouble in self.troubles.items():
            if trouble not in self._told:
                self._told.add(trouble)
                warn(f"The worker {worker} gets no jobs, nor does any like it. {trouble}")

    def stop_if_hopeless(self) -> None:
        if self.has_only_unfit and self._looked_at - self._last_had_hope >= GRACE_SECONDS:
            raise StormgridError(
                f"No fit worker is left. {self.complaint} Then run again to finish what is missing."
            )
