"""Settings that save CPU time, in the tests and in the processes that they start."""

import gc
import os

os.environ.update(
    # The arrays are tiny, and idle BLAS and OpenMP threads spin.
    OPENBLAS_NUM_THREADS="1",
    OMP_NUM_THREADS="1",
    # An idle scheduler or worker otherwise watches itself a hundred times a second.
    DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED="False",
    DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL="1s",
    DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL="5s",
    DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__DISK="False",
    DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL="5s",
)
gc.set_threshold(100_000)  # as the command sets it
