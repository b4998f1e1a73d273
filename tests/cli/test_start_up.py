"""What a command starts and imports, since a small job's time is mostly that."""

import subprocess
import sys
from contextlib import nullcontext

import pytest

from stormgrid.commands import options


@pytest.mark.parametrize(
    ("cores", "asked", "scheduler", "expected"),
    [(8, None, None, None), (9, None, None, 9), (2, 3, None, 3), (64, None, "file.json", None)],
)
def test_processes_start_when_asked_for_or_on_many_cores(
    cores, asked, scheduler, expected, monkeypatch
):
    started = []
    monkeypatch.setattr("dask.system.CPU_COUNT", cores)
    monkeypatch.setattr(options, "prestart", started.append)
    monkeypatch.setattr(options, "importing", nullcontext)
    monkeypatch.setattr(options, "keep_freed_memory", lambda: None)
    assert options.local_workers(asked, scheduler, "json") == expected
    assert bool(started) == (expected is not None)


def test_a_command_that_trains_imports_no_slow_library_that_it_can_do_without(town):
    script = (
        "import sys; from stormgrid.cli.main import app; import dask.system;"
        "dask.system.CPU_COUNT = 2;"
        "app(['run', '-q', sys.argv[1]], standalone_mode=False); print(*sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, town.pipeline()], capture_output=True, check=True
    )
    assert town.record()["complete"]
    slow = {"pgmpy", "sklearn", "distributed", "xarray", "matplotlib", "scipy.stats"}
    assert not slow & set(done.stdout.decode().split())
