"""What the fork server imports, so that each worker starts ready."""

import gc
import importlib
import os

import numpy as np

from stormgrid.engine.forkserver import PRELOAD_VARIABLE

gc.disable()
for _name in ("distributed", *os.environ.pop(PRELOAD_VARIABLE, "").split()):
    importlib.import_module(_name)
# The first kernel to load brings in the rest of numba.
importlib.import_module("stormgrid.jit").take(np.zeros(1, np.float32), np.zeros(1, np.uint16))
gc.freeze()  # so that the workers' collections do not copy the pages that they share
gc.enable()
