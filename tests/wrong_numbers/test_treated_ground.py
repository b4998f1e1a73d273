"""Treatment belongs to a piece of ground: plans, scenarios and credit agree, whatever the grid."""

import numpy as np
import pytest

import stormgrid
from tests.synthetic import pixel_box
from tests.wrong_numbers.places import PIXEL_HA, TSS_KG_HA, close_to, stripes

PIXEL_KG = TSS_KG_HA[24] * PIXEL_HA
PRACTICES = "practice,cost_per_ha,TSS\nFilter,1000,0.8\n"


def scenario(*steps):
    return {"scenarios": [{"name": "built", "steps": list(steps)}], "output": {"scenario": "built"}}


def test_a_facility_of_under_a_pixel_keeps_its_whole_credit(place):
    place.raster("map.tif", stripes(24, 24))
    lot, beside = pixel_box(2.6, 2.7, 3.4, 3.5), pixel_box(3.4, 2, 6, 5)
    step = {"polygons": place.polygons("lot.gpkg", lot=lot), "removal": {"TSS": 0.6}}
    area = {"watersheds": place.polygons("w.gpkg", lot=lot, beside=beside)}
    result = place.run(area=area, **scenario(step))
    assert result.totals.TSS_kg.tolist() == close_to([0.4 * 0.64 * PIXEL_KG, 7.8 * PIXEL_KG])
    assert place.table("scenarios.csv").TSS_removed_share.tolist() == close_to([0.6, 0])


def test_two_facilities_that_share_a_pixel_do_not_treat_each_others_ground(place):
    place.raster("map.tif", stripes(24, 24))
    halves = {"left": pixel_box(0, 0, 4.5, 8), "right": pixel_box(4.5, 0, 8, 8)}
    steps = (
        {"polygons": place.polygons(f"{name}.gpkg", own=shape), "removal": {"TSS": 0.8}}
        for name, shape in halves.items()
    )
    assert place.run(**scenario(*steps)).record["TSS_kg"] == close_to(0.2 * 64 * PIXEL_KG)
    assert place.mosaic()["load"].sel(pollutant="TSS").values == close_to(0.2 * TSS_KG_HA[24])


def test_a_plan_takes_the_load_of_the_ground_that_is_left(place):
    place.raster("map.tif", stripes(24, 24))
    treated = place.polygons("treated.gpkg", own=pixel_box(0, 0, 5.5, 8))
    keys = {"budget": 1e9, "practices": place.text("p.csv", PRACTICES), "existing": treated}
    step = {"polygons": treated, "removal": {"TSS": 0.8}}
    plan = place.run(priorities=keys, **scenario(step)).record["priorities"]
    assert plan["removed_kg"] == close_to(0.8 * 2.5 * 8 * PIXEL_KG)
    assert place.table("priorities.csv").share_of_untreated.eq(1).all()


def test_shared_ground_is_bought_once_and_a_target_out_of_reach_gives_the_most(place):
    place.raster("map.tif", stripes(24, 24))
    basins = place.polygons("w.gpkg", a=pixel_box(0, 0, 5.5, 8), b=pixel_box(3, 0, 8, 8))
    practices = place.text("p.csv", PRACTICES.replace("1000", "€1000"))
    keys = {"target": "100%", "practices": practices}
    result = place.run(area={"watersheds": basins}, priorities=keys)
    lazy = stormgrid.plan_treatment(
        result, place.folder / basins, target="100%", practices=place.folder / practices
    )
    for plan in (result.record["priorities"], lazy.summary):
        assert (plan["removed_share"], plan["target_met"]) == (close_to(0.8), False)
        assert plan["shortfall_kg"] == close_to(0.2 * 64 * PIXEL_KG)
    assert lazy.by_watershed.removed_kg.tolist() == close_to(
        [0.8 * 8 * w * PIXEL_KG for w in (5.5, 2.5)]
    )
    page = (place.out / "report.html").read_text(encoding="utf-8")
    assert "short of the target" in page and "about <b>€" in page and "about <b>$" not in page


def test_a_practice_may_lack_a_rate_or_add_load(place):
    place.raster("map.tif", stripes(24, 24))
    plain = place.run("plain", loads={"coefficients": "nsqd"}).record
    step = {"removal": {"TSS": 0.7, "TP": "-110%"}, "treated_share": 0.5}
    treated = place.run(loads={"coefficients": "nsqd"}, **scenario(step)).record
    ratios = [treated[f"{name}_kg"] / plain[f"{name}_kg"] for name in ("TSS", "TP", "TN")]
    assert ratios == close_to([0.65, 1.55, 1])
    assert treated["scenarios"][0]["TN_kg_removed"] is None
    assert "TN" in treated["uncredited_pollutants"] and "TP" not in treated["uncredited_pollutants"]
    assert "earns no credit" in (place.out / "report.html").read_text(encoding="utf-8")

    table = place.text("p.csv", "practice,cost_per_ha,TSS,TP\nGarden,1000,74%,-35%\n")
    keys = {"budget": 1e9, "practices": table}
    plan = place.run(loads={"coefficients": "nsqd"}, priorities=keys).record["priorities"]
    assert plan["also_removed"]["TP"] == close_to(-0.35 * plain["TP_kg"])


def test_land_that_has_the_new_use_already_is_left_as_it_is(place):
    place.raster("map.tif", stripes(24, 24))
    loads = {"impervious": str(place.raster("paved.tif", np.full((8, 8), 0.6, np.float32)))}
    result = place.run(loads=loads, **scenario({"land_use": 24, "cost_per_ha": 10}))
    assert [result.record["scenarios"][0][key] for key in ("TSS_kg_removed", "cost")] == [0, 0]


@pytest.mark.parametrize("step", [{"practice": "wet_pond"}, {"land_use": 24}])
def test_other_tables_have_the_applied_scenario_too(place, step):
    place.raster("map.tif", stripes(22, 41))
    loads = {"coefficients": "nsqd", "other_tables": ["nlcd"]}
    both = place.run(loads=loads, **scenario(step)).record
    alone = place.run("alone", **scenario(step)).record
    by_table = [row["TSS_kg"] for row in both["tables"][:2]]
    assert by_table == pytest.approx([both["TSS_kg"], alone["TSS_kg"]], rel=1e-6)


@pytest.mark.parametrize(("is_proposed", "share_left"), [(False, 1), (True, 0.16)])
def test_samples_below_a_pond_count_it_once(place, is_proposed, share_left):
    place.raster("map.tif", stripes(23, 23, width=12, height=24))
    area = {"watersheds": place.polygons("w.gpkg", site=pixel_box(0, 0, 24, 24))}
    rows = "".join(f"site,2021-06-{day:02},{20 + day % 2}\n" for day in range(1, 29))
    samples = place.text("samples.csv", f"watershed,date,TSS (mg/L)\n{rows}")
    step = {"practice": "wet_pond", "proposed": is_proposed}
    keys = {"area": area, "loads": {"coefficients": "nsqd"}, "monitoring": {"samples": samples}}
    record = place.run(**keys, **scenario(step)).record
    mg_l = 1000 * record["TSS_kg"] / record["runoff_m3"]
    assert mg_l == pytest.approx(share_left * record["monitoring"][0]["predicted"], rel=1e-3)
    assert mg_l == pytest.approx(share_left * 20.5, rel=0.2)

    monitoring = {"samples": place.folder / samples, "catchments": place.folder / "w.gpkg"}
    lazy = stormgrid.estimate_loads(
        place.folder / "map.tif",
        "nsqd",
        1000,
        scenario={"name": "p", "steps": [step]},
        monitoring=monitoring,
    )
    np.testing.assert_allclose(lazy["load"], place.mosaic()["load"], rtol=1e-5)


def test_totals_from_pixels_warn_of_small_watersheds_under_a_scenario(place):
    place.raster("map.tif", stripes(24, 24))
    lot = place.polygons("lot.gpkg", lot=pixel_box(2.6, 2.7, 3.4, 3.5))
    result = place.run(**scenario({"polygons": lot, "removal": {"TSS": 0.6}}))
    with pytest.warns(stormgrid.StormgridWarning, match="share a scenario's effect"):
        stormgrid.watershed_totals(result, place.folder / lot)


def test_a_practice_lowers_the_concentration_but_not_what_retention_avoids(place):
    place.raster("map.tif", stripes(24, 24))
    plain = place.run("plain").record
    rows = "".join(f"A,2021-06-{day:02},{163.7 / 4:.4f}\n" for day in range(1, 21))
    keys = scenario({"removal": {"TSS": 0.75}})
    keys["output"]["layers"] = ["concentration"]
    result = place.run(
        area={"watersheds": place.polygons("w.gpkg", A=pixel_box(0, 0, 8, 8))},
        monitoring={"samples": place.text("samples.csv", "watershed,date,TSS (mg/L)\n" + rows)},
        **keys,
    )
    assert result.record["TSS_kg_avoided"] == close_to(plain["TSS_kg_avoided"])
    assert place.mosaic().concentration.sel(pollutant="TSS").values == close_to(163.7 / 4)
    assert stormgrid.watershed_totals(result).TSS_kg_avoided.isna().all()


def test_compare_tells_scenarios_apart_by_their_practices_and_not_their_names(place):
    place.raster("map.tif", stripes(24, 24))
    area = {"watersheds": place.polygons("w.gpkg", small=pixel_box(0, 0, 8, 8))}
    half, whole = (
        place.run(out, area=area, **scenario({"removal": {"TSS": 0.5}, "treated_share": share}))
        for out, share in (("half", 0.5), ("whole", 1))
    )
    change = stormgrid.compare(half, whole, out=place.folder / "change", progress=False)
    assert (change["TSS_kg_change"], change["TP_kg_change"]) == (close_to(-16 * PIXEL_KG), None)
    assert any("under 100 pixels" in each for each in change["warnings"])
    same = stormgrid.compare(half, half, out=place.folder / "same", progress=False)
    assert same["TP_kg_change"] == 0


def test_rebuilding_under_the_retention_adjustment_is_warned_of(place):
    place.raster("map.tif", stripes(41, 24))
    table = place.text("t.csv", "code,impervious,is_connected,TSS\n24,0.9,1,160\n41,0,0,40\n")
    loads = {"coefficients": table, "retention_radius_m": 60}
    warnings = place.run(loads=loads, **scenario({"land_use": 24})).record["warnings"]
    assert any("keeps the retention adjustment" in each for each in warnings)
