"""A rerun that fails or is stopped leaves the last complete results in previous/."""

import json

import numpy as np
import pytest

import stormgrid
from stormgrid import StormgridError
from stormgrid.engine.session import Session
from tests.synthetic import command
from tests.wrong_numbers.places import Place


def break_a_band(town):
    """The run then fails only as it reads pixels. Returns a function that mends the file."""
    band = town.folder / "town/red.tif"
    whole = band.read_bytes()
    band.write_bytes(whole[:20_000])
    return lambda: band.write_bytes(whole)


def files_of(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def stop(monkeypatch):
    """Calls a command, and presses Ctrl-C as it begins on its store."""

    def interrupt(*_):
        raise KeyboardInterrupt

    def stopped(function, *arguments, **options):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as raised:
            patch.setattr(Session, "fill", interrupt)
            function(*arguments, **options)
        return raised.value

    return stopped


def test_two_failures_keep_the_last_complete_run_and_a_success_drops_it(town):
    stormgrid.run(pipeline := town.pipeline(output={"chunk": 32}))
    complete, mend = files_of(town.out), break_a_band(town)
    for _ in range(2):
        result = command("run", pipeline)
        assert f"tables and report are in {town.out / 'previous'}." in result.stderr
        assert files_of(town.out / "previous") == complete
        assert not (town.out / "watersheds.csv").exists()
        assert town.record()["previous"] == "previous"
    mend()
    assert "previous" not in stormgrid.run(pipeline).record
    assert not (town.out / "previous").exists()


def test_a_first_run_that_fails_has_nothing_to_keep(town):
    break_a_band(town)
    with pytest.raises(StormgridError):
        stormgrid.run(town.pipeline(output={"chunk": 32}))
    assert not (town.out / "previous").exists()


@pytest.mark.parametrize(
    ("theirs", "used"),
    [
        ("previous/notes.txt", "previous"),
        ("previous/watersheds.csv", "previous-2"),
        ("previous", "previous-2"),
    ],
)
def test_a_users_own_previous_is_left_alone(town, stop, theirs, used):
    stormgrid.run(pipeline := town.map_pipeline())
    table = (town.out / "watersheds.csv").read_bytes()
    (town.out / theirs).parent.mkdir(exist_ok=True)
    (town.out / theirs).write_text("mine")
    assert str(town.out / used) in stop(stormgrid.run, pipeline).__notes__[0]
    assert (town.out / used / "watersheds.csv").read_bytes() == table
    stormgrid.run(pipeline)
    assert (town.out / theirs).read_text() == "mine"
    assert not (town.out / used / "run.json").exists()


def test_edited_files_are_kept(town, stop):
    stormgrid.run(pipeline := town.map_pipeline())
    (town.out / "report.html").write_text("edited before")
    stop(stormgrid.run, pipeline)
    (town.out / "previous/watersheds.csv").write_text("edited after")
    stormgrid.run(pipeline)
    assert (town.out / "report.edited-1.html").read_text() == "edited before"
    assert files_of(town.out / "previous") == {"watersheds.edited-1.csv": b"edited after"}


def test_commands_that_share_a_folder_each_keep_their_own(tmp_path, stop):
    place = Place(tmp_path)
    place.raster("map.tif", np.full((32, 40), 22, np.uint8))
    photo = {"impervious": place.photo()}
    place.map_impervious(**photo)
    stop(place.map_impervious, **photo)
    kept = files_of(place.out / "previous")
    assert json.loads(kept["run.json"])["command"] == "impervious"

    place.run()
    stop(place.run)
    assert json.loads((place.out / "previous-2/run.json").read_text())["command"] == "run"
    place.run()
    assert files_of(place.out / "previous") == kept
    place.map_impervious(**photo)
    assert not list(place.out.glob("previous*"))
