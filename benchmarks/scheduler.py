"""How busy the executor keeps 200 simulated workers, whose tasks sleep for uneven times.

The scheduler and the workers are Dask's own, on loopback. The workers share one process, since
they only sleep. Run it as `python benchmarks/scheduler.py`.
"""

import asyncio
import logging
import multiprocessing
import time
from contextlib import contextmanager

import dask
import numpy as np
from distributed import Client, Scheduler, Worker

from stormgrid.engine.executors import ExecutorConfig

N_WORKERS, N_JOBS, TARGET = 200, 9_000, 0.9  # a continent has about as many chunks
# Log-normal, with the longest about six times the mean. A chunk of a real cube takes longer still.
MEAN_SECONDS, SPREAD = 4.0, 0.6
# Two hundred workers' monitors would take a core between them.
LIGHT = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "1h",
    "distributed.worker.memory.monitor-interval": "1h",
}
LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}


async def _schedule(addresses):
    async with Scheduler(port=0, **LOOPBACK) as scheduler:
        addresses.put(scheduler.address)
        await scheduler.finished()


async def _work(address, n_workers):
    import stormgrid.engine.on_worker  # noqa: F401  (importing is not what is measured)

    options = {"nthreads": 1, "memory_limit": 0, **LOOPBACK}
    workers = [await Worker(address, **options) for _ in range(n_workers)]
    await asyncio.gather(*(worker.finished() for worker in workers))


def _serve(role, *arguments):
    logging.disable(logging.CRITICAL)
    with dask.config.set(LIGHT):
        asyncio.run(role(*arguments))


@contextmanager
def _process(role, *arguments):
    process = multiprocessing.get_context("spawn").Process(target=_serve, args=(role, *arguments))
    process.start()
    try:
        yield
    finally:
        process.kill()
        process.join()


def main(n_workers=N_WORKERS, n_jobs=N_JOBS):
    """Returns the share of the workers' time that went to jobs, and the client's CPU-seconds."""
    seconds = np.random.default_rng(0).lognormal(0, SPREAD, n_jobs)
    seconds *= MEAN_SECONDS / seconds.mean()
    addresses = multiprocessing.get_context("spawn").Queue()
    with _process(_schedule, addresses):
        address = addresses.get(timeout=120)
        with _process(_work, address, n_workers), Client(address, set_as_default=False) as client:
            client.wait_for_workers(n_workers, timeout=300)
            with ExecutorConfig(client).open() as executor:
                start, cpu_start = time.perf_counter(), time.process_time()
                n_done = len(list(executor.map(time.sleep, seconds.tolist())))
                elapsed, cpu = time.perf_counter() - start, time.process_time() - cpu_start
    busy = seconds.sum() / (n_workers * elapsed)
    print(
        f"{n_done:,} jobs of {seconds.min():.1f} to {seconds.max():.1f} s on {n_workers} simulated "
        f"workers took {elapsed:.0f} s, and {cpu:.1f} CPU-s of the client's.\n"
        f"Workers were busy for {busy:.1%} of it "
        f"(target {TARGET:.0%}: {'met' if busy >= TARGET else 'MISSED'})."
    )
    return busy, cpu


if __name__ == "__main__":
    main()
