"""Sources, intervals, scenarios, other tables and comparisons."""

import json

import numpy as np
import pandas as pd
import pytest

import stormgrid
from stormgrid import InputError
from tests.synthetic import answer, layer, pixel_box, write_catalog, write_raster, write_scene

TABLE = "code,runoff_coefficient,TSS,TSS_cv,P\n"
TABLE += "11,0,0,0,0\n22,0.5,100,0.2,1\n41,0.1,0,0,1\n82,0.1,0,0,1\n"


def read(folder, name):
    return pd.read_csv(folder / f"{name}.csv")


def test_sources_add_up_and_watersheds_are_graded(town):
    totals = stormgrid.run(town.map_pipeline(area=None)).totals.set_index("watershed")
    sources = read(town.out, "sources")
    np.testing.assert_allclose(sources.groupby("watershed").TSS_kg.sum(), totals.TSS_kg)
    by_class = sources.groupby("land_use").area_ha.sum()
    np.testing.assert_allclose(
        by_class, np.unique(town.truth, return_counts=True)[1] * 0.09, rtol=1e-3
    )
    assert totals.TSS_rank[totals.TSS_kg_ha.idxmax()] == 1
    assert (totals.stream_class == "protected").equals(totals.impervious < 0.1)
    assert totals[["TSS_kg_low", "TSS_top_tenth"]].isna().all(axis=None)
    assert totals.TSS_interval_covers.str.startswith("none").all()


def test_what_an_interval_covers(town):
    (town.folder / "table.csv").write_text(TABLE)
    loads = {"coefficients": "table.csv"}
    mapped = stormgrid.run(town.map_pipeline(loads=loads)).totals.iloc[0]
    assert mapped.TSS_interval_covers == "concentration uncertainty only"
    assert (mapped.TSS_kg_high - mapped.TSS_kg_low) / mapped.TSS_kg == pytest.approx(
        2 * 1.645 * 0.2, rel=0.02
    )
    assert np.isnan(mapped.P_kg_low)

    totals = stormgrid.run(
        town.pipeline(loads=loads, area=None, land_use={"inputs": ["red"]})
    ).totals
    assert totals.TSS_interval_covers[0] == "map error and concentration uncertainty"
    assert totals.P_interval_covers[0] == "map error only"
    assert totals.P_kg.between(totals.P_kg_low, totals.P_kg_high).all()
    assert totals.P_top_tenth.sum() == pytest.approx(2)

    reused = stormgrid.run(
        town.map_pipeline("out", loads=loads, area=None, output={"path": "again"})
    )
    pd.testing.assert_series_equal(reused.totals.P_kg_high, totals.P_kg_high)


def test_weighting_by_probability(town):
    options = {"loads": {"weighting": "probability"}, "output": {"layers": ["probability"]}}
    stormgrid.run(town.pipeline(**options))
    mosaic = town.mosaic()
    expected = np.tensordot([0, 366, 100, 100], mosaic.probability, 1)
    np.testing.assert_allclose(mosaic.runoff, expected, rtol=1e-5, atol=1e-4)
    lazy = stormgrid.estimate_loads(mosaic, "nlcd", 1000, weighting="probability")
    np.testing.assert_array_equal(lazy["load"], mosaic["load"])


def test_the_direct_method_beside_the_other(town):
    stormgrid.run(
        town.pipeline(
            loads={"direct": "TSS", "levels": {"TSS": [100, 300]}}, output={"layers": ["level"]}
        )
    )
    both = json.loads((town.out / "accuracy.json").read_text())["levels"]["TSS"]
    assert min(method["overall_accuracy"] for method in both.values()) > 0.9
    assert both["direct"]["majority_baseline"] == both["via_land_use"]["majority_baseline"]
    mosaic = town.mosaic().sel(pollutant="TSS")
    assert (mosaic.direct_level == mosaic.level).mean() > 0.95


@pytest.fixture
def paved(town):
    write_raster(town.folder / "paved.tif", np.full(town.shape, 24, np.uint8))
    layer([pixel_box(0, 0, 10.5, 10), pixel_box(5, 0, 10, 10)]).to_file(town.folder / "site.gpkg")
    return town


def test_scenarios(paved):
    pond = {"polygons": "site.gpkg", "practice": "Wet pond", "treated_share": 0.5}
    scenarios = [
        {"name": "series", "steps": [pond, {"polygons": "site.gpkg", "removal": {"tss": "50%"}}]},
        {"name": "park", "steps": [{"polygons": "site.gpkg", "land_use": "deciduous_forest"}]},
        {"name": "elsewhere", "steps": [{"practice": "sand_filter", "only": [22]}]},
    ]
    stormgrid.run(paved.map_pipeline("paved.tif", scenarios=scenarios, output={"chunk": 8 * 6}))
    found = read(paved.out, "scenarios").set_index(["watershed", "scenario"])
    site_kg = 105 * 0.9 * 0.695 * 163.7
    removed = found.TSS_kg_removed
    assert removed["west", "series"] == pytest.approx(site_kg * (1 - 0.58 * 0.5), rel=1e-2)
    assert removed["west", "park"] == pytest.approx(site_kg - 105 * 0.9 * 4.5, rel=1e-3)
    assert removed["east"].tolist() == [0, 0, 0] == [removed["west", "elsewhere"]] * 3
    assert np.isnan(found.BOD_kg_removed["west", "series"])

    stormgrid.run(
        paved.map_pipeline(
            "paved.tif", scenarios=scenarios, output={"path": "park", "scenario": "park"}
        )
    )
    change = answer("compare", paved.out, paved.folder / "park", "--out", paved.folder / "change")
    assert change["TSS_kg_change"] == pytest.approx(-removed["west", "park"])
    from_to = read(paved.folder / "change", "from_to").set_index(["from", "to"]).area_ha
    assert from_to[24, 41] == pytest.approx(110 * 0.09, rel=1e-3)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (
            {"removal": {"TSS": 1.2}},
            r"\[scenarios.steps\] removal.TSS = 1.2. It must be from 0 to 1",
        ),
        ({"practice": "wet_pound"}, "Did you mean 'wet_pond'"),
        ({"removal": {"Hg": 0.5}}, "no pollutant 'Hg'"),
        ({"land_use": "forrest"}, "no row"),
        ({"polygon": "site.gpkg", "land_use": 41}, "Did you mean 'polygons'"),
        ({"polygons": "site.gpkg"}, "Give either"),
    ],
)
def test_mistakes_in_a_scenario(paved, step, message):
    with pytest.raises(InputError, match=message):
        stormgrid.run(paved.map_pipeline(scenarios=[{"name": "a", "steps": [step]}]))


def test_the_spread_across_tables(paved):
    others = [{"coefficients": "nurp", "classes": {"24": "commercial"}}]
    record = stormgrid.run(paved.map_pipeline("paved.tif", loads={"other_tables": others})).record
    by_table = {row["table"]: row["TSS_kg"] for row in record["tables"]}
    assert by_table["nurp"] / by_table["nlcd"] == pytest.approx(0.765 * 90.56 / (0.695 * 163.7))
    assert (by_table["(lowest)"], by_table["(highest)"]) == (by_table["nurp"], record["TSS_kg"])
    assert len(read(paved.out, "tables")) == 2 * 4


def test_cloud_and_noise_do_not_read_as_change(town):
    stormgrid.run(town.pipeline())
    rng, built = np.random.default_rng(5), town.truth == 22
    later = {}
    for name, counts in town.bands.items():
        later[name] = (
            np.where(counts > 0, counts + rng.normal(0, 300, town.shape), 0)
            .clip(0)
            .astype(np.uint16)
        )
        later[name][60:, 60:] = rng.choice(
            counts[60:][built[60:]], (36, 60)
        )  # the east is built on
        later[name][:30] = 0  # cloud
    write_catalog(town.folder, [write_scene(town.folder, "later", later)])
    stormgrid.run(
        town.pipeline(land_use={"labels": None, "model": "out/model.json"}, output={"path": "b"})
    )
    answer("compare", town.out, town.folder / "b", "-o", town.folder)
    changes = read(town.folder, "changes")
    assert changes.coverage.tolist() == pytest.approx([66 / 96] * 2, abs=1e-3)
    assert changes.TSS_could_be_map_error.tolist() == [False, False]
    assert changes.TSS_kg_change[0] == 0  # so there is nothing for map error to explain
    assert changes.TSS_kg_change[1] > 0

    stormgrid.run(town.map_pipeline("b", loads={"rainfall_mm": 1001}, output={"path": "c"}))
    wetter = answer("compare", town.folder / "b", town.folder / "c", "-o", town.folder)
    assert wetter["TSS_could_be_map_error"] is False
