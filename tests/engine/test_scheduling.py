"""Keeping a cluster's workers busy, starting them, and refusing a job that will not fit."""

import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from distributed import Client, LocalCluster
from distributed.system import MEMORY_LIMIT

import stormgrid
from stormgrid import InputError
from stormgrid.engine import memory
from stormgrid.engine.cluster_check import Needs
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.lock import FencingToken
from stormgrid.io.storage.paths import LocalPath
from tests.servers import wait_for
from tests.synthetic import command

IN_THIS_PROCESS = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "processes": False,
    "protocol": "tcp",
}


@dataclass
class FirstWaitsForTheRest:
    folder: Path
    n_others: int

    def __call__(self, number):
        if number == 0:
            wait_for(lambda: len(list(self.folder.iterdir())) >= self.n_others)
        (self.folder / str(number)).touch()
        return number, os.getpid()


def test_a_slow_job_holds_up_only_its_neighbours(client, tmp_path):
    with ExecutorConfig(client).open() as executor:
        results = executor.map(FirstWaitsForTheRest(tmp_path, 1_950), range(2_000))
        numbers, processes = zip(*results, strict=True)
    assert numbers == tuple(range(2_000))
    assert all(len(set(processes[at : at + 8])) == 1 for at in range(0, 1_600, 8))


def test_a_tasks_own_error_is_not_blamed_on_the_cluster(client, tmp_path):
    with ExecutorConfig(client).open() as executor, pytest.raises(FileNotFoundError):
        list(executor.map(os.stat, [tmp_path, tmp_path / "absent"]))


def test_an_adaptive_cluster_starts_from_no_workers(town):
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **IN_THIS_PROCESS) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        assert stormgrid.run(town.map_pipeline(), client).record["complete"]


def test_workers_that_cannot_see_the_output_are_refused(client, tmp_path):
    unseen = FencingToken(LocalPath(tmp_path / "owner"), b"token")
    with ExecutorConfig(client).open() as executor, pytest.raises(InputError, match="not visible"):
        executor.require(Needs([], unseen), print)


def test_workers_are_held_to_their_memory_limit(town):
    pipeline = town.map_pipeline()
    estimate = stormgrid.run(pipeline).record["peak_memory_bytes"]
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **IN_THIS_PROCESS) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        manager = cluster.workers[0].memory_manager
        # This process is larger than the limits below, which must not pause the worker.
        manager.memory_pause_fraction = manager.memory_spill_fraction = False
        manager.memory_limit = estimate // 3
        with pytest.raises(InputError, match=r"`chunk`.*`max_looks`.*`--nthreads`.*`--memory-l"):
            stormgrid.run(pipeline, client)
        assert town.record()["complete"]

        (known,) = cluster.scheduler.workers.values()
        manager.memory_limit = known.memory_limit = estimate * 3 // 4
        warnings = stormgrid.run(pipeline, client).record["warnings"]
        assert sum("may run out of memory" in warning for warning in warnings) == 1


def test_the_client_is_held_to_its_machines_memory(town, monkeypatch):
    pipeline = town.map_pipeline()
    estimate = stormgrid.run(pipeline).record["client_memory_bytes"]
    assert "for the client" in command("run", pipeline, "--dry-run").stdout
    assert memory.machine_bytes() == MEMORY_LIMIT
    elsewhere = stormgrid.run(pipeline, scheduler="tcp://127.0.0.1:1", dry_run=True)
    assert elsewhere.record["client_memory_bytes"] < estimate

    monkeypatch.setattr(memory, "machine_bytes", lambda: estimate // 3)
    with pytest.raises(InputError, match="of memory on this machine"):
        stormgrid.run(pipeline)
    assert town.record()["complete"]
    monkeypatch.setattr(memory, "machine_bytes", lambda: estimate * 3 // 4)
    assert "of memory on this machine" in str(stormgrid.run(pipeline).record["warnings"])
