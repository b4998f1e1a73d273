"""Run a stormgrid pipeline on workers that SLURM starts. See docs/operations/deploy.md."""

import argparse
import re
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from dask_jobqueue import SLURMCluster
from distributed import Client, Security

import stormgrid

GIB_PER_WORKER = 2  # a worker may take 1.3 GB, and Dask pauses it at 80 % of its limit
COMMANDS = {
    "run": "run",
    "history": "history",
    "impervious": "map_impervious",
    "water": "map_water",
}
LOOPBACK = "127.0.0.1:0"  # Dask serves plain HTTP status pages even with its dashboard off


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("give 1 or more")
    return int(text)


def plain_folder(text: str) -> Path:
    """dask-jobqueue writes paths into the job script without quotes."""
    folder = Path(text).expanduser().resolve()
    if not re.fullmatch(r"[\w/.+@-]+", str(folder)):
        raise argparse.ArgumentTypeError(f"{folder} has a space or a shell character in it")
    return folder


def parse(arguments: Sequence[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("pipeline", type=Path, help="a pipeline file")
    add("--command", choices=COMMANDS, default="run", help="what to do with it (%(default)s)")
    add("--jobs", type=positive, default=2, help="jobs to submit (%(default)s)")
    add("--cores", type=positive, default=8, help="workers in each job (%(default)s)")
    add("--memory", type=positive, default=GIB_PER_WORKER, help="GiB per worker (%(default)s)")
    add("--walltime", default="02:00:00", help="each job's time limit (%(default)s)")
    add("--partition", help="SLURM's default if not given")
    add("--account", help="the account to charge")
    add("--interface", help="a network interface that this node and the workers have, such as ib0")
    add("--wait", type=positive, default=120, help="minutes to wait in the queue (%(default)s)")
    add(
        "--folder",
        type=plain_folder,
        default="stormgrid-slurm",
        help="for logs and keys; every node must see it (%(default)s)",
    )
    return parser.parse_args(arguments)


def temporary_credentials(folder: Path) -> Security:
    """With `security=True`, dask-jobqueue would keep the key's file until garbage collection."""
    made = Security.temporary()
    for name, text in (("key.pem", made.tls_worker_key), ("cert.pem", made.tls_worker_cert)):
        (folder / name).touch(mode=0o600)
        (folder / name).write_text(text)
    files = {
        f"tls_{role}_{part}": str(folder / f"{part}.pem")
        for role in ("client", "scheduler", "worker")
        for part in ("key", "cert")
    }
    return Security(require_encryption=True, tls_ca_file=str(folder / "cert.pem"), **files)


@contextmanager
def open_cluster(options: argparse.Namespace) -> Iterator[SLURMCluster]:
    """A scheduler with no jobs yet, which admits only the holders of this run's TLS key."""
    options.folder.mkdir(parents=True, exist_ok=True)
    with (
        TemporaryDirectory(prefix="keys-", dir=options.folder) as keys,
        SLURMCluster(
            job_name="stormgrid",
            queue=options.partition,
            account=options.account,
            walltime=options.walltime,
            cores=options.cores,
            processes=options.cores,
            memory=f"{options.cores * options.memory}GiB",
            interface=options.interface,
            security=temporary_credentials(Path(keys)),
            log_directory=str(options.folder),
            scheduler_options={"dashboard": False, "dashboard_address": LOOPBACK},
            worker_extra_args=["--no-dashboard", "--dashboard-address", LOOPBACK],
            job_script_prologue=[
                f'export NUMBA_CACHE_DIR="${{NUMBA_CACHE_DIR:-{options.folder}/numba}}"'
            ],
        ) as cluster,
    ):
        yield cluster


def run(options: argparse.Namespace) -> None:
    pipeline, command = options.pipeline.resolve(), getattr(stormgrid, COMMANDS[options.command])
    command(pipeline, dry_run=True, progress=False)  # find bad input before queueing
    with open_cluster(options) as cluster, Client(cluster) as client:
        cluster.scale(jobs=options.jobs)
        print(f"Waiting for a worker. The jobs' logs are in {options.folder}.", file=sys.stderr)
        try:  # a queue can take longer than a run waits by itself
            client.wait_for_workers(1, timeout=60 * options.wait)
        except TimeoutError:
            raise stormgrid.StormgridError(
                f"No worker came in {options.wait} min. Read the jobs' logs, or raise --wait."
            ) from None
        command(pipeline, client=client)


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        run(parse(arguments))
    except stormgrid.StormgridError as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, stormgrid.InputError) else 1
    return 0


if __name__ == "__main__":
    # Unwind when killed, so that the jobs are cancelled and the keys removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    sys.exit(main())
