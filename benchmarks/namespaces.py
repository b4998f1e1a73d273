"""A cluster that shares no disk, on one Linux machine: does it give a local run's result?

An S3 server (moto), a scheduler, two workers and the client each get a network namespace. A bridge
joins them to one another and to nothing else. Each has a folder in memory as its home and TMPDIR,
which hides the local inputs, and sees the installed code read-only. It needs root and iproute2.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import requests
import xarray as xr

import stormgrid
from stormgrid.io.storage.paths import storage_path
from stormgrid.stages.land_use.open_run import open_mosaic

CHECKOUT = Path(__file__).resolve().parents[1]
NODES = ("s3", "scheduler", "worker1", "worker2", "client")
ADDRESSES = {node: f"10.77.0.{number}" for number, node in enumerate(NODES, 1)}
SCHEDULER = f"tcp://{ADDRESSES['scheduler']}:8786"
JOB = "s3://stormgrid/job"
STORAGE = {
    "AWS_ENDPOINT_URL": f"http://{ADDRESSES['s3']}:9000",
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_EC2_METADATA_DISABLED": "true",
}
ISOLATE = """
set -e
for path in / /tmp /var/tmp "$PWD" "$HOME"; do
    mount -o remount,bind,ro "$(findmnt -n -o TARGET -T "$path" | tail -1)"
done
mount -t tmpfs private "$HOME"
mount -t tmpfs private /dev/shm
exec "$@"
"""


def namespace(node):
    return f"stormgrid-{os.getpid()}-{node}"


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True)


def make_network(cleanup):
    for node in ("switch", *NODES):
        ip("netns", "add", namespace(node))
        cleanup.callback(ip, "netns", "delete", namespace(node))
    switch = ("-n", namespace("switch"), "link")
    ip(*switch, "add", "name", "hub", "up", "type", "bridge")
    for node, address in ADDRESSES.items():
        own, port = namespace(node), f"to-{node}"
        ip(*switch, "add", "name", port, "type", "veth", "peer", "name", "eth0", "netns", own)
        ip(*switch, "set", "dev", port, "master", "hub", "up")
        ip("-n", own, "address", "add", f"{address}/24", "dev", "eth0")
        for device in ("lo", "eth0"):
            ip("-n", own, "link", "set", "dev", device, "up")


def start(cleanup, node, folder, *arguments, is_isolated=True, **options):
    """Python on a node."""
    isolation = ["unshare", "--mount", "sh", "-c", ISOLATE, "sh"] if is_isolated else []
    own_folders = dict.fromkeys(("HOME", "TMPDIR", "NUMBA_CACHE_DIR"), str(folder))
    process = subprocess.Popen(
        ["ip", "netns", "exec", namespace(node), *isolation, sys.executable, *map(str, arguments)],
        env={"PATH": os.environ["PATH"], "PYTHONPATH": str(CHECKOUT)} | STORAGE | own_folders,
        cwd=CHECKOUT,
        **options,
    )
    cleanup.callback(process.wait)
    cleanup.callback(process.kill)
    return process


def finish(process):
    if process.wait(timeout=600):
        sys.exit(f"FAILED: {process.args[-4:]}")


def upload(folder):
    """On the S3 node, which alone sees the local files."""
    import boto3

    from tests.servers import wait_for

    wait_for(lambda: requests.get(STORAGE["AWS_ENDPOINT_URL"], timeout=5).ok)
    boto3.client("s3", region_name="us-east-1").create_bucket(Bucket="stormgrid")
    for path in filter(Path.is_file, folder.rglob("*")):
        data = path.read_bytes()
        if path.suffix == ".json":
            data = data.replace(str(folder).encode(), b".")
        (storage_path(JOB) / path.relative_to(folder).as_posix()).write(data)


def run_on_cluster(folder):
    from distributed import Client

    assert not (folder / "town.toml").exists(), "the client can see the local inputs"
    with Client(SCHEDULER, timeout=120) as client:
        client.wait_for_workers(2, timeout=120)
        (folder / "mark").touch()
        assert not any(client.run(os.path.exists, str(folder / "mark")).values())
        stormgrid.run(f"{JOB}/town.toml", client=client)
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    print(f"Tasks by worker: {tasks}")
    assert all(tasks.values()), "a worker did nothing"


def compare(folder):
    remote, local = storage_path(JOB) / "out", storage_path(folder) / "out"
    mosaic = open_mosaic(str(remote)).load()
    xr.testing.assert_equal(mosaic, open_mosaic(str(local)).load())
    assert (remote / "watersheds.csv").read() == (local / "watersheds.csv").read()
    record = json.loads((remote / "run.json").read())
    print(f"Equal: {len(mosaic)} layers and watersheds.csv. Chunks: {record['computed_chunks']}")


def main():
    sys.path.insert(0, str(CHECKOUT))
    from tests.synthetic import Town

    began, quiet = time.perf_counter(), {"stderr": subprocess.DEVNULL}
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        make_network(cleanup)
        pipeline = Town(folder).pipeline(output={"chunk": 64})
        server = ("-m", "moto.server", "-H", ADDRESSES["s3"], "-p", 9000)
        start(cleanup, "s3", folder, *server, stdout=subprocess.DEVNULL, **quiet)
        scheduler = ("-m", "distributed.cli.dask_scheduler", "--host", SCHEDULER, "--no-dashboard")
        start(cleanup, "scheduler", folder, *scheduler, **quiet)
        worker = ("-m", "distributed.cli.dask_worker", SCHEDULER, "--nthreads=1", "--no-nanny")
        for node in ("worker1", "worker2"):
            start(cleanup, node, folder, *worker, "--no-dashboard", **quiet)
        finish(start(cleanup, "s3", folder, __file__, "upload", folder, is_isolated=False))
        finish(start(cleanup, "client", folder, __file__, "run_on_cluster", folder))
        stormgrid.run(pipeline)
        finish(start(cleanup, "s3", folder, __file__, "compare", folder, is_isolated=False))
    print(f"Passed in {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        steps = {step.__name__: step for step in (upload, run_on_cluster, compare)}
        steps[sys.argv[1]](Path(sys.argv[2]))
