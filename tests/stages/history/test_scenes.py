"""A history from scenes."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import stormgrid
from stormgrid.stages.history import classify
from tests.servers import wait_for
from tests.stages.history.growing_town import BUILT_IN, CLOUD, CLOUDY_IN, WOOD, GrowingTown
from tests.synthetic import BANDS, answer, command, to_toml, write_catalog, write_raster

WHOLE = {"context": True, "imperviousness": "vegetation"}


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    town = GrowingTown(tmp_path_factory.mktemp("years"))
    town.result = town.follow(land_use=WHOLE, history={"years": "1999/2004"})
    return town


@pytest.fixture
def town(tmp_path):
    return GrowingTown(tmp_path)


def test_the_wood_is_built_on_and_nothing_else_changes(followed):
    store, is_wood = followed.store(), np.zeros((36, 48), bool)
    is_wood[WOOD] = True
    assert store.land_use.dims == ("year", "y", "x")
    for year in range(2000, 2005):
        assert (store.land_use.sel(year=year) == followed.truth(year)).mean() > 0.96
    assert (store.last_change.values[is_wood] == BUILT_IN).mean() > 0.8
    assert (store.last_change.values[~is_wood] == 0).mean() > 0.99
    east = followed.table("trends").set_index("watershed").loc["east"]
    assert east.TP_kg_change_low < east.TP_kg_change < east.TP_kg_change_high
    assert east.TP_kg_change > 0
    largest = followed.table("conversions").nlargest(1, "TP_kg_change").iloc[0]
    assert largest[["watershed", "from", "to"]].tolist() == ["east", 41, 22]


def test_cloud_is_inferred_and_marked(followed):
    expected = np.zeros((36, 48))
    expected[CLOUD] = 1
    np.testing.assert_array_equal(followed.store().is_inferred.sel(year=CLOUDY_IN), expected)
    west = followed.table("history").set_index(["watershed", "year"]).loc["west"]
    assert west.inferred_share[CLOUDY_IN] == pytest.approx(10 * 15 / (20 * 36), rel=1e-3)
    assert west.TP_kg[CLOUDY_IN] == pytest.approx(west.TP_kg[2001], rel=0.01)


def test_imperviousness_is_steady(followed):
    store = followed.store()
    assert (store.impervious.std("year").values[store.last_change == 0] < 1e-6).all()
    assert store.impervious.sel(year=2004).values[store.land_use.sel(year=2004) == 22].std() > 0.01


def test_a_year_with_no_scenes_is_reported_and_blank(followed):
    rows = followed.table("history").query("year == 1999")
    assert rows.watershed.tolist() == ["west", "east"]
    assert rows.filter(regex="_kg|runoff|mapped").isna().all(axis=None)
    assert (followed.store().is_inferred.sel(year=1999) == 1).all()
    assert any("No scene is left for 1999" in text for text in followed.result.record["warnings"])
    assert followed.result.record["baseline_year"] == 2000


def test_every_year_is_exported(followed, tmp_path):
    files = stormgrid.export(followed.result, tmp_path, progress=False)["files"]
    assert {"last_change.tif", "is_inferred_2002.tif", "impervious_2004.tif"} < set(files)
    with rasterio.open(tmp_path / "land_use_2001.tif") as file:
        np.testing.assert_array_equal(file.read(1), followed.store().land_use.sel(year=2001))
    sheets = pd.read_excel(tmp_path / "tables.xlsx", sheet_name=None)
    assert list(sheets) == ["history", "trends", "conversions"]


def test_chunks_strips_workers_and_scene_order_change_nothing(followed, client, monkeypatch):
    write_catalog(followed.folder / "reversed", list(followed.items.values())[::-1])
    for name, own_client, chunk in (("strips", None, 512), ("cluster", client, 20)):
        monkeypatch.setattr(classify, "_MOST_COST_BYTES", 10_000)
        other = followed.follow(
            own_client,
            scenes={"catalog": followed.folder / "reversed/stac.json"},
            land_use=WHOLE,
            history={"years": "1999/2004"},
            output={"path": followed.folder / name, "chunk": chunk},
        )
        xr.testing.assert_identical(followed.store(other.path), followed.store())
        pd.testing.assert_frame_equal(other.totals, followed.result.totals, rtol=1e-5)


def test_adding_a_year_composites_and_trains_only_that_year(town):
    town.add(2005)
    town.follow()
    model = town.out / ".stormgrid/models/2001.json"
    trained_at = model.stat().st_mtime_ns
    computed = town.follow(history={"years": "2000/2005"}).record["computed_chunks"]
    assert {name for name, count in computed.items() if count} == {"2005", "history"}
    assert model.stat().st_mtime_ns == trained_at


def test_a_killed_history_resumes(town, followed):
    path = town.folder / "town.toml"
    path.write_text(to_toml(town.pipeline(land_use=WHOLE, history={"years": "1999/2004"})))
    script = "import stormgrid, sys; stormgrid.history(sys.argv[1])"
    with subprocess.Popen([sys.executable, "-c", script, path], stderr=subprocess.DEVNULL) as job:
        wait_for((town.out / ".stormgrid/models/2000.json").exists)
        job.kill()
    assert not json.loads((town.out / "run.json").read_text())["complete"]
    assert answer("history", path)["computed_chunks"]["2000"] == 0
    xr.testing.assert_identical(town.store(), followed.store())


def test_a_clouded_year_other_bands_and_a_season_across_new_year(town):
    for year in range(2001, 2006):
        hidden = np.s_[:, :] if year == 2002 else np.s_[:0, :0]
        town.add(year, hidden, date="01-20", bands=BANDS[1:4] if year == 2001 else BANDS)
    record = town.follow(history={"season": "11-01/02-28"}, scenes={"dates": "2005-01"}).record
    assert (record["label_year"], record["inferred_years"]) == (2004, [2001])
    assert [scene["year"] for scene in record["scenes"]] == list(range(2000, 2005))
    totals = town.table("history").query("watershed == 'west'").set_index("year")
    assert totals.inferred_share[2001] == pytest.approx(1)
    assert totals.TP_kg[2001] == totals.TP_kg[2000]


def test_learned_imperviousness_leaves_out_what_was_paved_later(town):
    write_raster(town.folder / "paved.tif", np.where(town.truth(2004) == 22, 0.8, 0).astype("f4"))
    town.follow(land_use={"imperviousness": {"labels": town.folder / "paved.tif"}})
    wood = town.store().impervious[:, *WOOD].mean(("y", "x"))
    assert wood.sel(year=2000) < 0.08
    assert wood.sel(year=2004) > 0.65


def test_labels_under_cloud_are_refused_before_anything_is_written(town):
    town.add(2004, hidden=np.s_[:, :])
    with pytest.raises(stormgrid.InputError, match="only on cloud"):
        town.follow()
    assert not town.out.exists()


def test_an_unreadable_year_is_skipped_if_asked(town):
    band = town.folder / "2001/red.tif"
    band.write_bytes(band.read_bytes()[:-2_000])
    assert town.follow(scenes={"skip_unreadable": True}).record["missing_years"] == [2001]


def test_a_run_and_a_history_share_a_folder(town):
    (path := town.folder / "town.toml").write_text(to_toml(town.pipeline()))
    stormgrid.run(path, progress=False)
    page = (town.out / "report.html").read_bytes()
    assert "scenes" in command("history", path, "--dry-run").stdout
    assert "history.html" in command("history", path).stdout
    assert (town.out / "report.html").read_bytes() == page
    assert stormgrid.run(path, update=True, progress=False).record["changed"] is False


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"history": {"years": "1970/2004"}}, "1970 is before the archive"),
        ({"history": {"years": "2004/2000"}}, 'reversed. Write "2000/2004"'),
        ({"history": {"years": "2000/2999"}}, "in the future"),
        ({"history": {"years": "2004"}}, "two years or more"),
        ({"history": {"years": "2004/2009"}}, "only in 2004"),
        ({"history": {"season": "summer"}}, "is no season"),
        ({"history": {"years": "1998/2004", "baseline": 1999}}, "`baseline` is 1999"),
        ({"history": {"rainfall_mm": {2000: 900}}}, "lacks '2001'"),
        ({"scenes": {"dates": "2010"}}, "describe 2010, which lies outside"),
        ({"scenes": None}, r"Add \[scenes\]"),
        ({"history": None}, r"Add the section \[history\]"),
        ({"land_use": {"labels": None, "map": "labels.tif"}}, "needs `labels`"),
        ({"loads": {"weighting": "probability"}}, "Remove `weighting`"),
        ({"loads": {"rainfall_mm": None}}, "Give `rainfall_mm`"),
    ],
)
def test_bad_input_is_refused_before_any_work(followed, tmp_path, changes, message):
    with pytest.raises(stormgrid.InputError, match=message):
        followed.follow(**changes, output={"path": tmp_path / "out"})
    assert not (tmp_path / "out").exists()
