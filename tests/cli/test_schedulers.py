"""What a scheduler reads: the JSON of a failure, and a log with times."""

import json
import warnings
from datetime import UTC, datetime

import pytest
import typer

import stormgrid
from stormgrid.cli.main import app
from stormgrid.commands.export import api as export_api
from stormgrid.errors import StormgridError, warn
from tests.synthetic import command

SIGNED = "https://127.0.0.1/scene.tif?sig=secret"


def is_timed(line):
    return datetime.fromisoformat(line.split()[0]).utcoffset() is not None


@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
def test_every_command_describes_a_usage_error(name):
    result = command(name, "-q", "--json", "--no-such-flag")
    failure = json.loads(result.stdout)
    assert "--no-such-flag" in failure.pop("error")
    assert failure == {"complete": False, "kind": "bad_input", "exit_code": 2, "warnings": []}
    assert result.exit_code == 2
    lines = result.stderr.splitlines()
    assert is_timed(lines[0]) and lines[-1].startswith("Error: ")


@pytest.mark.parametrize(
    "arguments",
    [
        *([name, "none"] for name in ("run", "update", "impervious", "water", "train", "index")),
        ["export", "none"],
        ["compare", "none", "none"],
        ["assess"],
        ["init"],
        ["run"],
        ["rnu"],
        [],
    ],
)
def test_bad_input_is_described(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = command(*arguments, "--json")
    failure = json.loads(result.stdout)
    assert (result.exit_code, failure["exit_code"], failure["kind"]) == (2, 2, "bad_input")
    assert result.stderr.splitlines()[-1] == f"Error: {failure['error']}"


@pytest.mark.parametrize(
    ("error", "kind", "exit_code"),
    [
        (StormgridError, "failed", 1),
        (OSError, "failed", 1),
        (ZeroDivisionError, "failed", 1),
        (KeyboardInterrupt, "interrupted", 130),
    ],
)
def test_a_failure_keeps_its_warnings_and_no_token(monkeypatch, error, kind, exit_code):
    def fail(*_, **__):
        warn(f"{SIGNED} is slow")
        warnings.warn("A library's own\nin two lines", RuntimeWarning, stacklevel=1)
        raise error(f"{SIGNED} broke")

    monkeypatch.setattr(export_api, "export", fail)
    result = command("export", "out", "--json", "--quiet")
    failure = json.loads(result.stdout)
    assert (result.exit_code, failure["exit_code"], failure["kind"]) == (exit_code, exit_code, kind)
    assert failure["warnings"] == ["https://127.0.0.1/scene.tif is slow"]
    assert "secret" not in result.stdout + result.stderr
    assert ("Traceback" in result.stderr) == (error is ZeroDivisionError)
    lines = result.stderr.splitlines()
    if kind == "failed":
        assert lines.pop() == f"Error: {failure['error']}"
    assert "in two lines" in result.stderr and all(map(is_timed, lines))
    assert command("export", "out").stdout == ""


def test_a_log_has_times_and_quiet_leaves_only_warnings(town, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")  # as many CI services do
    pipeline = town.map_pipeline(loads={"rainfall_mm": 40})
    stormgrid.run(pipeline, progress=False)
    arguments = "run", pipeline, "--dry-run"
    start = datetime.now(UTC).replace(microsecond=0)
    log = command(*arguments).stderr + command("export", town.out, "--layers", "runoff").stderr
    assert all(text in log for text in ("Warning: ", "-> open_water", "Exporting: 1/1"))
    assert all(datetime.fromisoformat(line.split()[0]) >= start for line in log.splitlines())

    quiet = command(*arguments, "--quiet")
    assert (quiet.exit_code, quiet.stdout) == (0, "")
    assert {line.split()[1] for line in quiet.stderr.splitlines()} == {"Warning:"}
    exported = command("export", town.out, "--layers", "runoff", "-q", "--json")
    assert (json.loads(exported.stdout)["files"], exported.stderr) == (["runoff.tif"], "")
