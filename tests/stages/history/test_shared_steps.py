"""A history applies rules, samples and layers with a run's own steps. The town is synthetic."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stormgrid
from tests.stages.history.growing_town import CLOUD, CLOUDY_IN, GrowingTown

RULES = {
    "rules": [{"then": 24, "when": ["class is 82", "distance to 22 < 100"]}],
    "neighbour_rule": True,
}
SAMPLES = pd.DataFrame({"watershed": "west", "date": ["2004-05-01", "2004-06-01", "2004-07-01"],
                        "TP (mg/L)": [1.1, 0.9, 1.4]})  # fmt: skip


def run_of(year, pipeline, folder):
    single = {key: keys for key, keys in pipeline.items() if key != "history"}
    single["land_use"] = pipeline.get("land_use", {}) | {"map": pipeline["history"]["maps"][year]}
    single["output"] = pipeline["output"] | {"path": folder / f"run-{year}"}
    return stormgrid.run(single, progress=False)


def test_each_year_has_a_runs_rules_and_layers(tmp_path):
    town = GrowingTown(tmp_path, years=())
    output = {"layers": ["concentration", "level"], "chunk": 16}
    pipeline = town.map_pipeline(land_use=RULES | {"labels": None, "samples": None}, output=output)
    history, store = stormgrid.history(pipeline, progress=False), town.store()
    for year in (2000, 2004):
        run = run_of(year, pipeline, tmp_path)
        mosaic = xr.open_zarr(run.path / "mosaic.zarr")
        for name in ("land_use", "rule", "concentration", "level"):
            np.testing.assert_array_equal(store[name].sel(year=year), mosaic[name])
        own = history.totals[history.totals.year == year]
        assert own.TP_kg.tolist() == pytest.approx(run.totals.TP_kg.tolist(), rel=1e-6)
    files = stormgrid.export(history, layers=["concentration"], pollutants=["TSS"])["files"]
    assert {f"concentration_{year}_TSS.tif" for year in (2000, 2002, 2004)} <= set(files)
    assert history.record["rules"] == run.record["rules"]
    assert run.record["rules"][0]["changed_ha"] > 0
    assert "<h2>Rules</h2>" in (town.out / "report.html").read_text()


def test_samples_scale_the_latest_year_as_in_a_run_and_the_conversions_add_up(tmp_path):
    town = GrowingTown(tmp_path, years=())
    pipeline = town.map_pipeline(monitoring={"samples": SAMPLES}, loads={"coefficients": "nsqd"})
    history, run = stormgrid.history(pipeline, progress=False), run_of(2004, pipeline, tmp_path)
    latest = history.totals[history.totals.year == 2004]
    for column in ("TP_kg", "TP_kg_low", "TSS_kg"):
        assert latest[column].tolist() == pytest.approx(run.totals[column].tolist(), rel=1e-6)
    assert history.record["monitoring"] == run.record["monitoring"]
    added = town.table("conversions").TP_kg_change.sum()
    assert added == pytest.approx(history.record["change"]["TP_kg_change"], rel=1e-4)
    del pipeline["monitoring"]
    assert latest.TP_kg.iloc[0] > 1.3 * run_of(2004, pipeline, tmp_path).totals.TP_kg[0]


def test_a_rule_on_bands_does_not_flicker_with_the_clouds(tmp_path):
    town = GrowingTown(tmp_path)
    rules = [{"then": 21, "when": ["class is 41", "nir08 > -1", "confidence > 0"]}]
    town.follow(land_use={"rules": rules})
    land_use = town.store().land_use
    before, cloudy = (land_use.sel(year=year).values[CLOUD] for year in (2001, CLOUDY_IN))
    assert (before == 21).sum() > 50
    assert ((cloudy == 21) == (before == 21)).mean() > 0.98
