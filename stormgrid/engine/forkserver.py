"""Import what workers need while the client is still importing and planning.

One server process does it once, and the workers are forked from it. This module must stay light.
"""

import multiprocessing
import os
import sys

from stormgrid.engine.process import KEEP_MEMORY

PRELOAD_VARIABLE = "STORMGRID_PRELOAD"  # tells the server which modules the tasks need
_started_with: dict[str, str] = {}  # the environment, which the server cannot catch up with


def start_method() -> str:
    same = all(os.environ.get(key) == value for key, value in _started_with.items())
    return "forkserver" if _started_with and same else "spawn"


def prestart(*modules: str) -> None:
    if sys.platform != "linux" or "DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD" in os.environ:
        return
    from multiprocessing import forkserver

    multiprocessing.set_forkserver_preload(["stormgrid.engine._forkserver_preload"])
    added = {key: str(value) for key, (_, value) in KEEP_MEMORY.items() if key not in os.environ}
    added[PRELOAD_VARIABLE] = " ".join(modules)
    os.environ.update(added)
    forkserver.ensure_running()
    for key in added:
        del os.environ[key]
    _started_with.update(_started_with or os.environ)
