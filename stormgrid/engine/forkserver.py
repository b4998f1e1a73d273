"""Import what workers need while the client is still importing and planning.

One server process does it once, and the workers are forked from it. This module must stay light.
"""

import multiprocessing
import os
import sys

from stormgrid.engine.process import KEEP_MEMORY

_KEEP_MEMORY = {name: str(value) for name, (_, value) in KEEP_MEMORY.items()}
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
    added = _KEEP_MEMORY.keys() - os.environ.keys()
    os.environ.update({key: _KEEP_MEMORY[key] for key in added})
    os.environ[PRELOAD_VARIABLE] = " ".join(modules)
    forkserver.ensure_running()
    for key in (*added, PRELOAD_VARIABLE):
        del os.environ[key]
    _started_with.update(_started_with or os.environ)
