"""Whether a run's estimated memory fits a machine or a worker."""

import runpy
from functools import cache
from importlib.metadata import distribution

from rich.filesize import decimal

from stormgrid.errors import InputError, warn

IDLE_BYTES = 500_000_000  # of a process, with Dask, its other imports and compiled kernels
_MOST_OVERSTATED = 2  # estimates err high, so one that is less far over a limit may still fit
SMALLER_TASKS = "Lower `chunk` under [output] or `max_looks` under [scenes]"


def cannot_fit(estimate_bytes: int, limit_bytes: int | None) -> bool:
    return bool(limit_bytes and estimate_bytes > _MOST_OVERSTATED * limit_bytes)


@cache
def machine_bytes() -> int:
    """Dask's figure for this machine's memory, which heeds a container's limit.

    Its file is run alone, since importing all of `distributed` would slow every small run.
    """
    file = distribution("distributed").locate_file("distributed/system.py")
    return int(runpy.run_path(str(file))["MEMORY_LIMIT"])


def check_machine(client_bytes: int, chunks_bytes: int) -> None:
    """Refuse or warn. `chunks_bytes` is what threads or local workers add to the client's own."""
    needed, limit = client_bytes + chunks_bytes, machine_bytes()
    if needed <= limit:
        return
    if chunks_bytes > client_bytes:
        fix = f"{SMALLER_TASKS}, give fewer `--workers`, or use a cluster with `--scheduler`."
    else:
        fix = (
            "Most of that is the client's own. Give a smaller [area], fewer `watersheds`, a "
            "coarser `resolution` or no [terrain], or use a larger machine."
        )
    message = (
        f"The run needs up to {decimal(needed)} of memory on this machine, "
        f"which has {decimal(limit)}. {fix}"
    )
    if cannot_fit(needed, limit):
        raise InputError(message)
    warn(message)
