"""Runs share one pool of threads, and leave no job behind in it."""

import time

from dask.system import CPU_COUNT

from stormgrid.engine.executors import ExecutorConfig


def test_no_job_outlives_its_run_and_the_next_run_has_threads():
    begun, ended = [], []

    def slow(job):
        begun.append(job)
        time.sleep(0.05)
        ended.append(job)

    n_jobs = 200 * CPU_COUNT
    with ExecutorConfig().open() as executor:
        results = executor.map(slow, range(n_jobs))
        next(results)
    assert sorted(ended) == sorted(begun)
    n_ended = len(ended)
    with ExecutorConfig().open() as executor:
        assert list(executor.map(abs, [-1, -2])) == [1, 2]
    assert len(begun) == n_ended < n_jobs
