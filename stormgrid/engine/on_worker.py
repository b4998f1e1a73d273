"""What runs on a Dask worker: a check that it is fit for the run, and then a few jobs in turn."""

import pickle
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from stormgrid.engine.cluster_check import Needs
from stormgrid.engine.process import reuse_freed_memory_on_worker
from stormgrid.io.opening import forget_remote_files
from stormgrid.io.remote.limits import take_limits
from stormgrid.io.remote.outages import telling_of_waits
from stormgrid.io.versions_seen import start_sending_versions, unsent_versions

# A worker's address, why it is unfit if it is, and its pickled results and sightings of files.
# It is a plain tuple, so that a worker without stormgrid can give one.
WorkerReply = tuple[str, str | None, bytes]


class Parcel(NamedTuple):
    """All that the jobs of one pass share. It reaches each worker once."""

    run: str
    limits: dict[str, str]  # on remote reading
    needs: Needs | None
    task: Callable[[Any], Any]


_unpacked: dict[str, Parcel] = {}  # the one that this process last used
_troubles: dict[str, str | None] = {}  # by run: why this process cannot serve it
_unpacking = threading.Lock()


def entry_point() -> Callable[[bytes, bytes, str, str], WorkerReply]:
    """The function to submit. Being nested, it travels whole, and it takes only plain values.

    Dask would otherwise fail to unpickle it on a worker with another stormgrid, or with none.
    """

    def run_if_fit(jobs: bytes, parcel: bytes, name: str, version: str) -> tuple[Any, Any, bytes]:
        from importlib import import_module

        from distributed import get_worker

        address, advice = get_worker().address, "Install the same on all."
        try:
            if (installed := import_module("stormgrid").__version__) != version:
                return (
                    address,
                    f"It has stormgrid {installed}, and this is {version}. {advice}",
                    b"",
                )
            module = import_module("stormgrid.engine.on_worker")
        except (ImportError, AttributeError) as error:
            return address, f"It cannot import stormgrid {version} ({error}). {advice}", b""
        trouble, results = module.run_jobs(jobs, parcel, name)
        return address, trouble, results

    return run_if_fit


def run_jobs(jobs: bytes, packed: bytes, name: str) -> tuple[str | None, bytes]:
    """Why this worker is unfit, or else the results and the versions of the files that it met."""
    from distributed import get_worker

    try:
        worker, parcel = get_worker(), _unpack(packed, name)
    except ImportError as error:  # it joined late, and lacks the package of an outside stage
        return f"It cannot import a package ({error}). Install it on every worker.", b""
    with telling_of_waits(partial(worker.log_event, parcel.run)):
        if trouble := _trouble(worker, parcel):
            return trouble, b""
        results, own = [], worker.state.tasks.get(worker.get_current_task())
        for job in pickle.loads(jobs):  # noqa: S301  (from the run's own client)
            if own is not None and own.state == "cancelled":
                raise InterruptedError("The client no longer waits for these jobs.")
            results.append(parcel.task(job))
    return None, pickle.dumps((results, unsent_versions()), pickle.HIGHEST_PROTOCOL)


def _unpack(packed: bytes, name: str) -> Parcel:
    with _unpacking:
        if name not in _unpacked:
            _unpacked.clear()
            _unpacked[name] = pickle.loads(packed)  # noqa: S301
        return _unpacked[name]


def _trouble(worker: Any, parcel: Parcel) -> str | None:
    """Each process looks at the files once, as it meets a run, however late that is."""
    needs = parcel.needs
    with _unpacking:
        if parcel.run not in _troubles:
            reuse_freed_memory_on_worker()
            forget_remote_files()
            take_limits(parcel.limits)
            start_sending_versions()
            _troubles[parcel.run] = needs.trouble() if needs else None
    limit_bytes, n_threads = worker.memory_manager.memory_limit, worker.state.nthreads
    lack = needs.trouble_with_memory(limit_bytes, n_threads) if needs else None
    return _troubles[parcel.run] or lack
