"""What samples teach must stay with the ground that they drain, and with land like it."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import stormgrid
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.loads.land_kinds import KINDS, land_kinds
from tests.synthetic import layer, on_grid, pixel_box
from tests.wrong_numbers.places import QUICK, bands_of, close_to, stripes

NSQD = {"coefficients": "nsqd"}
FOREST, CROPS, SUBURB, TOWN = 41, 82, 22, 24
ENDS = ["TP_kg", "TP_kg_low", "TP_kg_high"]


def strips(names, width=4, **columns):
    boxes = [pixel_box(width * at, 0, width * (at + 1), 8) for at in range(len(names))]
    return layer(boxes, name=list(names), **columns)


def storms(n_storms, column="TP (mg/L)", **by_site):
    dates = pd.date_range("2020-01-01", periods=n_storms, freq="7D").strftime("%Y-%m-%d")
    each = (pd.DataFrame({"site": s, "date": dates, column: v}) for s, v in by_site.items())
    return pd.concat(each, ignore_index=True)


def lazily(codes, zones, samples=None, scenario=None, **keys):
    monitoring = None if samples is None else {"samples": samples, "catchments": zones} | keys
    loads = stormgrid.estimate_loads(
        on_grid(codes), "nsqd", 1000, monitoring=monitoring, scenario=scenario
    )
    links = keys.get("downstream_column")
    totals = stormgrid.watershed_totals(loads, zones, downstream_column=links)
    return totals.set_index("watershed"), pd.DataFrame(loads.attrs.get("monitored", []))


def run(place, codes, zones, samples=None, area=None, **sections):
    place.raster("map.tif", codes)
    zones.to_file(place.folder / "zones.gpkg")
    if samples is not None:
        samples.to_csv(place.folder / "storms.csv", index=False)
        sections["monitoring"] = {"samples": "storms.csv", **sections.get("monitoring", {})}
    area = {"watersheds": "zones.gpkg", **(area or {})}
    return place.run(area=area, loads=NSQD, **sections).totals.set_index("watershed")


def mg_l(totals, ending=""):
    return 1000 * totals[f"TP_kg{ending}"] / totals[f"runoff_m3{ending}"]


def width(totals, column="TP_kg"):
    return totals[f"{column}_high"] / totals[f"{column}_low"]


RIVER, LINKS = stripes(CROPS, TOWN, FOREST, SUBURB), {"downstream_column": "to"}
REACHES = strips("abcd", to=["b", "c", "d", ""])


def test_a_site_drains_all_that_is_linked_above_it(place):
    plain = run(place, RIVER, REACHES, area=LINKS)
    passing = mg_l(plain, "_upstream")
    sampled = run(place, RIVER, REACHES, storms(20, c=passing["c"]), LINKS)
    assert place.table("monitoring.csv").predicted_by_table[0] == close_to(passing["c"])
    np.testing.assert_allclose(sampled.TP_kg, plain.TP_kg, rtol=1e-5)

    run(place, RIVER, REACHES, storms(20, c=0.2), LINKS, monitoring={"catchments": "zones.gpkg"})
    assert place.table("monitoring.csv").predicted_by_table[0] == close_to(mg_l(plain)["c"])


def test_a_site_drains_all_that_the_terrain_leads_to_it(place):
    rows, columns = np.indices((9, 16))
    place.raster("dem.tif", (100 - columns + 3 * np.abs(rows - 4)).astype(np.float32))
    place.raster("map.tif", stripes(CROPS, FOREST, width=8, height=9))
    outlets = [pixel_box(at, 4, at + 1, 5).centroid for at in (7, 14)]
    layer(outlets, name=["up", "down"]).to_file(place.folder / "outlets.gpkg")
    keys = {"loads": NSQD, "terrain": {"dem": "dem.tif", "outlets": "outlets.gpkg", "snap_m": 10}}
    plain = place.run(**keys).totals.set_index("watershed")
    storms(20, down=mg_l(plain, "_upstream")["down"]).to_csv(place.folder / "s.csv", index=False)
    sampled = place.run(**keys, monitoring={"samples": "s.csv"}).totals
    assert mg_l(plain, "_upstream")["down"] > 2 * mg_l(plain)["down"]
    np.testing.assert_allclose(sampled.TP_kg, plain.TP_kg, rtol=1e-4)


def test_sites_along_a_river_each_get_what_passes_them():
    plain, _ = lazily(RIVER, REACHES, **LINKS)
    truth = plain.TP_kg * [4, 4, 0.7, 0.7]
    passing = 1000 * truth.cumsum() / plain.runoff_m3_upstream
    found, table = lazily(RIVER, REACHES, storms(300, **passing[["b", "d"]]), **LINKS)
    np.testing.assert_allclose(mg_l(found, "_upstream")[["b", "d"]], table.predicted, rtol=1e-4)
    np.testing.assert_allclose(table.predicted, table.measured, rtol=0.02)
    assert found.TP_kg[["c", "d"]].sum() == pytest.approx(truth[["c", "d"]].sum(), rel=0.2)


def test_less_downstream_than_upstream_gives_is_warned_of_and_adds_no_load_between():
    codes, zones = stripes(SUBURB, SUBURB), strips("ab", to=["b", ""])
    plain, _ = lazily(codes, zones)
    with pytest.warns(stormgrid.StormgridWarning, match="cannot be squared"):
        found, _ = lazily(codes, zones, storms(40, a=3.0, b=0.2), **LINKS)
    assert found.TP_kg["b"] < plain.TP_kg["b"] / 4


def test_a_mostly_unmapped_catchment_says_little_of_its_mapped_part():
    codes, zones = (
        stripes(*[SUBURB] * 10).astype(float),
        strips("abcdefghij", to=[*"jjjjjjjjj", ""]),
    )
    plain, _ = lazily(codes, zones)
    samples = storms(30, j=3 * mg_l(plain)["j"])
    whole, _ = lazily(codes, zones, samples, **LINKS)
    codes[:, :36] = np.nan
    with pytest.warns(stormgrid.StormgridWarning) as caught:
        part, _ = lazily(codes, zones, samples, **LINKS)
    assert any("count for less" in str(each.message) for each in caught)
    assert whole.TP_kg["j"] / plain.TP_kg["j"] > 2.8
    assert 1 < part.TP_kg["j"] / plain.TP_kg["j"] < 1.1
    assert width(part)["j"] > 0.95 * width(plain)["j"]


@pytest.mark.parametrize("n_storms", [1, 12])
@pytest.mark.parametrize("spread", [0, 0.6])
def test_samples_that_average_the_prediction_change_no_load(n_storms, spread):
    plain, _ = lazily(RIVER, REACHES, **LINKS)
    about = np.random.default_rng(0).lognormal(0, spread, n_storms)
    means = mg_l(plain, "_upstream")[["a", "c"]]
    samples = storms(
        n_storms, **{site: mean * about / about.mean() for site, mean in means.items()}
    )
    shed = plain.runoff_m3_upstream / plain.area_ha_upstream / 10_000
    samples = samples.assign(**{"rain (mm)": 20, "runoff (mm)": 20 * samples.site.map(shed)})
    found, table = lazily(RIVER, REACHES, samples, **LINKS)
    assert len(table) == 4
    np.testing.assert_allclose(found[["TP_kg", "runoff_m3"]], plain[["TP_kg", "runoff_m3"]], 1e-5)
    for column in ("measured", "predicted", "predicted_without_site"):
        np.testing.assert_allclose(table[column], table.predicted_by_table, rtol=1e-5)


def test_splitting_a_watershed_without_samples_changes_no_total():
    samples = storms(8, a=2.5, d=0.3)
    whole, _ = lazily(RIVER, REACHES, samples, **LINKS)
    edges = [0, 4, 5.3, 8, 12, 16]
    boxes = [pixel_box(left, 0, right, 8) for left, right in pairwise(edges)]
    zones = layer(boxes, name=["a", "b1", "b2", "c", "d"], to=["b1", "b2", "c", "d", ""])
    split, _ = lazily(RIVER, zones, samples, **LINKS)
    columns = [*ENDS, *(name.replace("kg", "kg_upstream") for name in ENDS)]
    kept = list("acd"), columns
    np.testing.assert_allclose(split.loc[kept], whole.loc[kept], rtol=1e-4)


def test_towns_say_nothing_of_forests_and_farms():
    codes = stripes(*[SUBURB] * 7, FOREST, CROPS, FOREST, CROPS)
    zones = strips("abcdefghi")
    zones.loc[9] = layer([pixel_box(36, 0, 44, 8)], name=["both"]).iloc[0]
    zones = zones.set_crs(REACHES.crs, allow_override=True)
    plain, _ = lazily(codes, zones)
    found, _ = lazily(codes, zones, storms(10, a=0.8, b=1.0, c=0.7, d=1.2, e=0.9, f=0.6))
    rural = ["h", "i", "both"], ENDS
    np.testing.assert_allclose(found.loc[rural], plain.loc[rural], rtol=1e-5)
    assert found.TP_kg["g"] > 1.6 * plain.TP_kg["g"]
    assert width(found)["g"] < width(plain)["g"]


def test_a_wood_in_a_sampled_town_says_little_of_other_woods():
    codes = np.hstack([*[stripes(TOWN, TOWN, TOWN, FOREST, width=1)] * 6, stripes(FOREST)])
    zones = strips("abcdefg")
    plain, _ = lazily(codes, zones)
    found, _ = lazily(codes, zones, storms(10, **dict.fromkeys("abcdef", 1.0)))
    assert found.TP_kg["g"] == pytest.approx(plain.TP_kg["g"], rel=0.04)


def test_many_scattered_sites_give_their_mean_and_not_their_median():
    names = [f"s{at}" for at in range(61)]
    codes, zones = stripes(*[SUBURB] * 61, width=1), strips(names, width=1)
    means = np.random.default_rng(3).lognormal(0, 0.5, 60)
    found, _ = lazily(codes, zones, storms(30, **dict(zip(names, means, strict=False))))
    assert mg_l(found)["s60"] == pytest.approx(means.mean(), rel=0.06)


CLEAN_FOREST = storms(20, a=0.02).assign(**{"rain (mm)": 20, "runoff (mm)": 0.5})
PAVE = {"name": "pave", "steps": [{"land_use": TOWN}]}


def test_a_sampled_forest_leaves_nothing_to_the_town_built_there(place):
    codes, zones = stripes(FOREST, FOREST), strips("ab")
    run(place, codes, zones, scenarios=[PAVE])
    plain = place.table("scenarios.csv")
    output = {"scenario": "pave", "layers": ["concentration"]}
    before = run(place, codes, zones, CLEAN_FOREST, scenarios=[PAVE])
    assert before.TP_kg["a"] < before.TP_kg["b"] / 2
    paved = place.table("scenarios.csv")
    np.testing.assert_allclose(paved.TP_kg, plain.TP_kg, rtol=1e-5)
    assert (width(paved) > 0.95 * width(plain)).all()

    applied = run(place, codes, zones, CLEAN_FOREST, scenarios=[PAVE], output=output)
    np.testing.assert_allclose(place.mosaic().concentration.sel(pollutant="TP"), 0.378, rtol=1e-5)
    np.testing.assert_allclose(applied[ENDS], lazily(codes, zones, None, PAVE)[0][ENDS], rtol=1e-5)


def test_land_that_had_another_use_takes_the_factors_of_land_like_it(place):
    """In 2000, a and b were forest and c and d suburb. By 2020, the sampled a is suburb too."""
    place.raster("2000.tif", stripes(FOREST, FOREST, SUBURB, SUBURB))
    place.raster("2020.tif", stripes(SUBURB, FOREST, SUBURB, SUBURB))
    strips("abcd").to_file(place.folder / "zones.gpkg")
    storms(20, a=1.5, c=0.9).to_csv(place.folder / "storms.csv", index=False)
    pipeline = {
        "area": {"watersheds": str(place.folder / "zones.gpkg")},
        "history": {"maps": {year: str(place.folder / f"{year}.tif") for year in (2000, 2020)}},
        "loads": NSQD | {"rainfall_mm": 1000},
        "monitoring": {"samples": str(place.folder / "storms.csv")},
        "output": {"path": str(place.out)},
    }
    totals = stormgrid.history(pipeline, progress=False).totals.set_index(["year", "watershed"])
    then, now = (totals.loc[year] for year in (2000, 2020))
    np.testing.assert_allclose(then.loc["a", ENDS].tolist(), then.loc["b", ENDS].tolist(), 1e-4)
    assert mg_l(then)["a"] == close_to(0.13)
    assert then.TP_kg["c"] == close_to(now.TP_kg["c"])
    assert mg_l(now)["a"] == pytest.approx(1.5, rel=0.05)
    added = place.table("conversions.csv").TP_kg_change.sum()
    assert added == close_to(now.TP_kg.sum() - then.TP_kg.sum())


@pytest.mark.parametrize(
    "slips",
    [
        {"b": 500},
        {"b": 0.0005},
        {"b": 500, "c": 400},
        {"b": "<0.0002"},
        {"b": ">500"},
    ],
)
def test_a_site_in_another_unit_is_left_out_and_the_others_are_kept(slips):
    codes, zones = stripes(SUBURB, SUBURB, SUBURB), strips("abc")
    right, _ = lazily(codes, zones, storms(6, a=0.7))
    with pytest.warns(stormgrid.StormgridWarning, match="TP at 'b'.*mistake of units"):
        found, table = lazily(codes, zones, storms(6, a=0.7, **slips))
    assert table.watershed.tolist() == ["a"]
    np.testing.assert_allclose(found[ENDS], right[ENDS], rtol=1e-5)


def test_one_storm_in_another_unit_is_left_out():
    with pytest.warns(stormgrid.StormgridWarning, match="Some samples of TP.*mistake of units"):
        _, table = lazily(stripes(SUBURB), strips("a"), storms(4, a=[0.4, 0.6, 500, 0.5]))
    assert (table.samples[0], table.measured[0]) == (3, close_to(0.5))


def test_runoff_in_another_unit_is_left_out():
    samples = storms(6, a=0.5).assign(**{"rain (mm)": 20, "runoff (mm)": 0.006})
    with pytest.warns(stormgrid.StormgridWarning, match="runoff at 'a'.*mistake of units"):
        _, table = lazily(stripes(SUBURB), strips("a"), samples)
    assert table.pollutant.tolist() == ["TP"]


@pytest.mark.parametrize("side", [0.4, 4.8])
@pytest.mark.parametrize("is_treated", [False, True])
def test_a_catchment_off_the_grid_has_the_load_that_is_predicted(place, side, is_treated):
    edges = [1.6, 1.6 + side, 13.3]
    zones = layer([pixel_box(a, 1.6, b, 6.4) for a, b in pairwise(edges)], name=list("ab"))
    pond = {"removal": {"TP": 0.5}, "polygons": place.polygons("p.gpkg", p=pixel_box(0, 0, 9, 3.3))}
    keys = {"scenarios": [{"name": "pond", "steps": [pond]}]}
    keys["output"] = {"chunk": 7} | ({"scenario": "pond"} if is_treated else {})
    totals = run(place, stripes(*[TOWN] * 4), zones, storms(20, a=0.1, b=2.0), **keys)
    np.testing.assert_allclose(mg_l(totals), place.table("monitoring.csv").predicted, rtol=1e-5)
    removed = place.table("scenarios.csv").TP_removed_share[0]
    assert removed == pytest.approx(0.5 * 1.7 / 4.8, rel=1e-4)
    with pytest.warns(stormgrid.StormgridWarning, match="mix a sampled catchment's factors"):
        stormgrid.watershed_totals(place.out / "mosaic.zarr", zones)


@pytest.mark.parametrize("is_retained", [False, True])
def test_runoff_near_its_limit_is_as_predicted(place, is_retained):
    place.text("t.csv", "code,name,impervious,is_connected,TP\n41,forest,0,0,0.1\n")
    paving = np.float32([[0.05, 1] * 2] * 8)
    loads = {"coefficients": "t.csv", "retention_radius_m": 60}
    if not is_retained:
        loads = NSQD | {"impervious": place.raster("paving.tif", paving).name}
    place.raster("map.tif", stripes(FOREST if is_retained else TOWN))
    runoff = {"rain (mm)": 20, "runoff (mm)": 4 if is_retained else 15}
    storms(28, a=0.5).assign(**runoff).to_csv(place.folder / "s.csv", index=False)
    area = {"watersheds": place.polygons("a.gpkg", a=pixel_box(0, 0, 4, 8))}
    totals = place.run(area=area, loads=loads, monitoring={"samples": "s.csv"}).totals
    found = [totals.runoff_m3[0] / totals.area_ha[0] / 10_000, mg_l(totals)[0]]
    np.testing.assert_allclose(found, place.table("monitoring.csv").predicted, rtol=1e-5)


def test_loads_weighted_by_probability_are_as_predicted(place):
    codes = stripes(SUBURB, SUBURB, FOREST, CROPS)
    place.scene(codes, bands_of(codes, noise=2_000))
    strips("ab").to_file(place.folder / "zones.gpkg")
    storms(20, a=0.1, b=0.12).to_csv(place.folder / "s.csv", index=False)
    totals = place.run(
        area={"watersheds": "zones.gpkg"},
        land_use=QUICK | {"method": "maximum_likelihood"},
        loads=NSQD | {"weighting": "probability"},
        monitoring={"samples": "s.csv"},
    ).totals
    np.testing.assert_allclose(mg_l(totals), place.table("monitoring.csv").predicted, rtol=1e-5)


def test_the_kinds_of_land_in_a_table():
    table = load_coefficients("nlcd")
    kinds = dict(zip(table.codes, np.array(KINDS)[land_kinds(table)], strict=True))
    assert [code for code in kinds if kinds[code] == "built-up"] == ["21", "22", "23", "24"]
    assert [code for code in kinds if kinds[code] == "farmed"] == ["81", "82"]
    names = ["Row crops", "Undeveloped", "Quarry yard", "Meadow", "Rural residential"]
    own = pd.DataFrame({"name": names, "impervious": [0, 0.1, 0.6, 0, 0.05], "TP": 1})
    found = np.array(KINDS)[land_kinds(load_coefficients(own))]
    assert found.tolist() == ["farmed", "natural", "built-up", "natural", "built-up"]
