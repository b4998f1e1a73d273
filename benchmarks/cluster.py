"""A real Dask cluster and a bucket on loopback, and what a command costs on them."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil
from distributed import Client

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
ON_LOOPBACK = {
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "NO_PROXY": "127.0.0.1",
}


class Measured(NamedTuple):
    cpu_seconds: float
    peak_gb: float
    worker_cpu_seconds: float
    worker_peak_gb: float
    record: dict


@contextmanager
def started(*arguments):
    process = psutil.Popen([sys.executable, "-m", *map(str, arguments)], **QUIET)
    try:
        yield process
    finally:
        for each in (*process.children(True), process):
            with suppress(psutil.Error):
                each.kill()


@contextmanager
def bucket():
    """moto's server, with the environment that leads to it."""
    import boto3

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    os.environ.update(ON_LOOPBACK, AWS_ENDPOINT_URL=f"http://127.0.0.1:{port}")
    with started("moto.server", "-H", "127.0.0.1", "-p", port):
        time.sleep(3)
        boto3.client("s3", region_name="us-east-1").create_bucket(Bucket="results")
        yield "s3://results"


@contextmanager
def cluster(folder, n_workers=2):
    """A scheduler's file, and the process that its workers of 2 GiB descend from."""
    (file := folder / "scheduler.json").unlink(missing_ok=True)
    place = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file
    size = "--nworkers", n_workers, "--nthreads", 1, "--memory-limit", "2GiB"
    with (
        started("distributed.cli.dask_scheduler", "--port", 0, *place),
        started("distributed.cli.dask_worker", *place, *size) as workers,
    ):
        with Client(scheduler_file=str(file), timeout=120) as client:
            client.wait_for_workers(n_workers, timeout=120)
        yield file, workers


def peak_gb(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1e6


def run_on(scheduler, workers, *arguments):
    """One command, and what it cost the client and the workers."""

    def worker_seconds():
        return sum(sum(each.cpu_times()[:2]) for each in workers.children(True))

    before, output = worker_seconds(), scheduler.with_name("printed.json")
    command = sys.executable, "-m", "stormgrid"
    with output.open("w") as printed:
        flags = "--scheduler", scheduler, "--json", "--quiet"
        client = subprocess.Popen([*command, *arguments, *flags], stdout=printed)
        # The peak that wait4 gives would include this process's own, from before the fork.
        client_gb = 0
        while not (ended := os.wait4(client.pid, os.WNOHANG))[0]:
            with suppress(IndexError, OSError):
                client_gb = peak_gb(client)
            time.sleep(0.1)
    _, status, used = ended
    assert status == 0, output.read_text()
    return Measured(
        cpu_seconds=used.ru_utime + used.ru_stime,
        peak_gb=client_gb,
        worker_cpu_seconds=worker_seconds() - before,
        worker_peak_gb=max(map(peak_gb, workers.children(True))),
        record=json.loads(output.read_text()),
    )


def show_memory(run):
    """Each peak beside the dry run's estimate of it."""
    peaks = {"client_memory_bytes": run.peak_gb, "peak_memory_bytes": run.worker_peak_gb}
    for whose, (key, peak) in zip(("the client", "a worker"), peaks.items(), strict=True):
        print(f"  {whose}: {peak:.2f} GB, estimated at {run.record[key] / 1e9:.2f}")
