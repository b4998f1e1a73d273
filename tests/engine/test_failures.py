"""A scheduler and workers as separate processes, and what can go wrong between them."""

import json
import os
import random
import resource
import signal
import subprocess
import sys

import pytest
from distributed import Client

import stormgrid
from stormgrid.engine import cluster_check
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.errors import recording_warnings
from tests.servers import Site, free_port, wait_for
from tests.stages.test_resume import assert_same_results
from tests.synthetic import Town, command

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
CHUNK, N_CHUNKS = 16, 48  # enough for a run to be caught half way


class Cluster:
    def __init__(self, folder):
        self.file, self.processes = folder / "scheduler.json", []

    def start(self, role, *arguments, **options):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.processes.append(
            subprocess.Popen(
                [
                    sys.executable,
                    "-m",
                    f"distributed.cli.dask_{role}",
                    *arguments,
                    *LOOPBACK,
                    "--scheduler-file",
                    self.file,
                ],
                **quiet,
                **options,
            )
        )
        return self.processes[-1]

    def add_worker(self, *arguments, **options):
        return self.start("worker", "--nthreads", "1", "--no-nanny", *arguments, **options)

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()

    def wait_for_workers(self, count):
        with Client(scheduler_file=self.file, set_as_default=False) as client:
            wait_for(lambda: len(client.nthreads()) == count)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    cluster.start("scheduler", "--port", "0")
    wait_for(cluster.file.exists)
    cluster.worker = cluster.add_worker()
    yield cluster
    cluster.close()


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """The inputs, with a clean run's model and result beside them."""
    town = Town(tmp_path_factory.mktemp("job"))
    stormgrid.run(town.pipeline(output={"path": "clean"}))
    return town


def pipeline(job, name, **changes):
    return job.pipeline(
        land_use={"labels": None, "model": "clean/model.json"},
        output={"path": name, "chunk": CHUNK},
        **changes,
    )


def start_run(job, cluster, name):
    """It returns once the mosaic is under way."""
    arguments = "run", pipeline(job, name), "--scheduler", cluster.file
    process = subprocess.Popen(
        [sys.executable, "-m", "stormgrid", *arguments],
        stderr=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        text=True,
        # A suite that was started in the background ignores Ctrl-C, and would pass that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_for(
        lambda: process.poll() or len(list((job.folder / name).glob(".stormgrid/mosaic/*"))) > 3,
        200,
    )
    assert process.poll() is None
    return process


def is_complete(folder):
    return json.loads((folder / "run.json").read_text())["complete"]


def test_the_only_worker_is_killed_and_another_joins_late(job, cluster):
    run = start_run(job, cluster, "late")
    cluster.worker.kill()
    cluster.worker = cluster.add_worker()
    run.communicate(timeout=200)
    assert run.returncode == 0
    assert_same_results(job.folder / "late", job.folder / "clean")


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_client_resumes(job, cluster, how):
    run = start_run(job, cluster, how.name)
    run.send_signal(how)
    stderr = run.communicate(timeout=60)[1]
    assert "Traceback" not in stderr
    assert not is_complete(job.folder / how.name)
    record = stormgrid.run(pipeline(job, how.name), scheduler=cluster.file).record
    assert record["computed_chunks"]["cube"] == 0 < record["computed_chunks"]["mosaic"] < N_CHUNKS
    assert_same_results(job.folder / how.name, job.folder / "clean")


@pytest.mark.skipif(sys.platform != "linux", reason="prlimit is Linux's")
def test_a_full_disk(job, cluster):
    """A limit on the worker's file sizes stands in for it: writes stop half way."""
    cluster.wait_for_workers(1)
    usual = resource.prlimit(
        cluster.worker.pid, resource.RLIMIT_FSIZE, (1_000, resource.RLIM_INFINITY)
    )
    result = command("run", pipeline(job, "full"), "--scheduler", cluster.file)
    resource.prlimit(cluster.worker.pid, resource.RLIMIT_FSIZE, usual)
    assert result.exit_code == 1
    assert "Could not write" in result.stderr
    assert not is_complete(job.folder / "full")
    stormgrid.run(pipeline(job, "full"), scheduler=cluster.file)
    assert_same_results(job.folder / "full", job.folder / "clean")


def test_a_server_that_fails_one_read_in_five(job, cluster):
    with Site(job.folder) as site:
        (job.folder / "served.json").write_text(json.dumps(site.serve(job.item)))
        chance, failures = random.Random(1), []
        site.fails = lambda: chance.random() < 0.2 and not failures.append(1)
        stormgrid.run(
            pipeline(job, "flaky", scenes={"catalog": f"{site.url}/served.json"}),
            scheduler=cluster.file,
        )
    assert failures
    assert_same_results(job.folder / "flaky", job.folder / "clean")


def add_odd_worker(cluster, folder, source):
    (folder / "stormgrid.py").write_text(source)
    return cluster.add_worker(cwd=folder, env=os.environ | {"PYTHONPATH": str(folder)})


@pytest.fixture
def own_cluster(tmp_path):
    """A scheduler without workers."""
    cluster = Cluster(tmp_path)
    cluster.port = str(free_port())
    cluster.scheduler = cluster.start("scheduler", "--port", cluster.port)
    wait_for(cluster.file.exists)
    yield cluster
    cluster.close()


def test_a_cluster_of_another_version_is_refused_and_nothing_is_lost(job, own_cluster, tmp_path):
    add_odd_worker(own_cluster, tmp_path, '__version__ = "0.0.1"')
    own_cluster.wait_for_workers(1)
    result = command("run", pipeline(job, "clean"), "--scheduler", own_cluster.file)
    assert (result.exit_code, is_complete(job.folder / "clean")) == (2, True)
    assert "has stormgrid 0.0.1" in result.stderr


def test_a_run_goes_on_past_a_worker_without_stormgrid(job, cluster, tmp_path):
    odd = add_odd_worker(cluster, tmp_path, "raise ModuleNotFoundError('no stormgrid')")
    cluster.wait_for_workers(2)
    record = stormgrid.run(pipeline(job, "past"), scheduler=cluster.file).record
    assert odd.poll() is None
    odd.kill()
    assert sum("cannot import stormgrid" in warning for warning in record["warnings"]) == 1
    assert_same_results(job.folder / "past", job.folder / "clean")


def wait_for_file(path):
    wait_for(path.exists, 200)
    return path.name


def test_an_unfit_worker_joins_late_and_then_is_the_only_one(own_cluster, tmp_path, monkeypatch):
    fit, gate = own_cluster.add_worker(), tmp_path / "gate"
    own_cluster.wait_for_workers(1)
    with ExecutorConfig(scheduler=own_cluster.file).open() as executor:
        results = executor.map(wait_for_file, [gate] * 400)
        add_odd_worker(own_cluster, tmp_path, '__version__ = "0.0.1"')
        own_cluster.wait_for_workers(2)
        gate.touch()
        with recording_warnings() as warnings:
            assert list(results) == ["gate"] * 400
        assert ["has stormgrid 0.0.1" in warning for warning in warnings] == [True]

        monkeypatch.setattr(cluster_check, "GRACE_SECONDS", 0)
        results = executor.map(wait_for_file, [tmp_path / "never"])
        fit.kill()
        with pytest.raises(stormgrid.StormgridError, match=r"No fit worker is left.*0\.0\.1"):
            list(results)


@pytest.mark.parametrize("comes_back", [True, False])
def test_a_lost_scheduler_gives_one_clear_error(job, own_cluster, comes_back):
    own_cluster.add_worker()
    run = start_run(job, own_cluster, f"lost-{comes_back}")
    own_cluster.scheduler.kill()
    own_cluster.scheduler.wait()
    if comes_back:
        own_cluster.start("scheduler", "--port", own_cluster.port)
    stderr = run.communicate(timeout=200)[1]
    assert "Traceback" not in stderr, stderr
    assert run.returncode == 1
    assert stderr.splitlines()[-1].startswith("Error: The cluster went away")


def test_tls_comes_from_dasks_configuration(town):
    import dask
    from distributed import LocalCluster, Security

    security = Security.temporary()
    files = {}
    for name in ("ca_file", "client_cert", "client_key"):
        files[name] = town.folder / f"{name}.pem"
        files[name].write_text(getattr(security, f"tls_{name}"))
    config = {
        f"distributed.comm.tls.{name.replace('client_', 'client.')}": str(path)
        for name, path in files.items()
    }
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "processes": False,
        "protocol": "tls",
    }
    with LocalCluster(n_workers=1, security=security, **options) as secure, dask.config.set(config):
        assert stormgrid.run(town.map_pipeline(), scheduler=secure.scheduler_address).record[
            "complete"
        ]
