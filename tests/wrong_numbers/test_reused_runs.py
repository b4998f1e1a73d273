"""A run that is used as a map gives its own loads again, or says why it does not."""

import numpy as np
import pytest
import xarray as xr

import stormgrid
from stormgrid.errors import recording_warnings
from tests.synthetic import pixel_box
from tests.wrong_numbers.places import QUICK, bands_of, stripes

pytestmark = pytest.mark.filterwarnings("ignore::stormgrid.errors.StormgridWarning")

CODES = stripes(22, 24, 41, width=8, height=16)
PAVED = np.where(CODES == 41, 0, np.linspace(40, 100, 16)[:, None]).astype(np.uint8)
FIGURES = ["runoff_m3", "TP_kg", "TP_kg_low", "TP_kg_high"]
NSQD = {"coefficients": "nsqd"}


def first_run(place, kind, out="first", **sections):
    """Estimates are made beside a finished map, with a cloud that leaves some pixels none."""
    land_use, loads = {"map": "labels.tif"}, NSQD | sections.pop("loads", {})
    if not (place.folder / "paved.tif").exists():
        bands = bands_of(CODES)
        bands["nir08"] = (20_000 - 150 * PAVED.astype(int)).astype(np.uint16)
        bands["red"][:] = 4_000
        bands["qa_pixel"][:3] = 1 << 3
        place.scene(CODES, bands)
        place.raster("paved.tif", PAVED)
        place.polygons("sheds.gpkg", creek=pixel_box(0, 0, 24, 16))
    if kind == "measured":
        loads["impervious"] = "paved.tif"
    elif kind:
        land_use["imperviousness"] = {"labels": "paved.tif"} if kind == "labels" else kind
        sections["scenes"] = {"catalog": "stac.json"}
    area = {"watersheds": "sheds.gpkg"}
    return place.run(out, land_use=land_use, loads=loads, area=area, **sections)


def again(place, of="first", out="again", loads=None, **land_use):
    area = {"watersheds": "sheds.gpkg"}
    return place.run(out, land_use={"map": of, **land_use}, loads=NSQD | (loads or {}), area=area)


def lazily(place, land_use, **keys):
    loads = stormgrid.estimate_loads(land_use, "nsqd", 1000, **keys)
    return stormgrid.watershed_totals(loads, place.folder / "sheds.gpkg").iloc[0]


def history(place, *runs):
    maps = {"maps": {str(2001 + at): run for at, run in enumerate(runs)}}
    keys = {"land_use": {"nodata": 0}, "scenes": None, "area": {"watersheds": "sheds.gpkg"}}
    record = stormgrid.history(place.pipeline(loads=NSQD, history=maps, **keys), progress=False)
    return record.record, place.table("history.csv")


def figures(record):
    return pytest.approx([record[name] for name in FIGURES], rel=1e-5)


def assert_same(record, expected):
    assert [record[name] for name in FIGURES] == figures(expected)


@pytest.mark.parametrize("kind", ["measured", "vegetation", "labels"])
def test_every_way_of_reuse_gives_the_run_s_loads_and_intervals(place, kind):
    first, plain = first_run(place, kind).record, first_run(place, None, "plain").record
    assert abs(first["TP_kg"] / plain["TP_kg"] - 1) > 0.02
    reused = again(place).record
    assert_same(reused, first)
    assert reused["imperviousness_of_map"] and not reused["warnings"]
    assert "comes with the map" in (place.folder / "again/report.html").read_text(encoding="utf-8")
    assert_same(again(place, "again/mosaic.zarr", "third").record, first)
    assert_same(history(place, "first", "again")[1].iloc[0], first)

    folder = place.folder / "first"
    loads = stormgrid.estimate_loads(folder, "nsqd", 1000)
    ruled = stormgrid.apply_rules(folder, [{"then": 41, "when": ["class is 41"]}], "nsqd")
    for given in (folder, xr.open_zarr(folder / "mosaic.zarr"), loads, ruled):
        assert_same(lazily(place, given), first)
    pipeline = {
        "land_use": {"map": loads},
        "loads": NSQD | {"rainfall_mm": 1000},
        "area": {"watersheds": str(place.folder / "sheds.gpkg")},
        "output": {"path": str(place.folder / "of_dataset")},
    }
    assert_same(stormgrid.run(pipeline, progress=False).record, first)

    assert_same(again(place, imperviousness=False).record, plain)
    assert_same(lazily(place, folder, impervious=False), plain)


def test_a_layer_of_the_pipeline_s_own_comes_first(place):
    first_run(place, "vegetation")
    reused = again(place, loads={"impervious": "paved.tif"}).record
    assert_same(reused, first_run(place, "measured", "measured").record)
    assert "imperviousness_of_map" not in reused


def test_each_year_has_its_own_and_a_change_of_method_is_no_change_of_land(place):
    first = first_run(place, "measured").record
    place.raster("paved.tif", PAVED // 2)
    later = first_run(place, "measured", "later").record
    table = history(place, "first", "later")[1]
    assert table.TP_kg.tolist() == pytest.approx([first["TP_kg"], later["TP_kg"]], rel=1e-5)
    record = history(place, "first", "labels.tif")[0]
    assert record["change"]["TP_kg_change"] == 0
    assert "would read as change" in " ".join(record["warnings"])
    again(place, imperviousness=False)
    runs = (place.folder / name for name in ("first", "again", "change"))
    assert "differ in `impervious`" in stormgrid.compare(*runs, progress=False)["warnings"][0]


@pytest.mark.parametrize(
    "keys",
    [{"runoff": "simple"}, {"wet_days": 100, "soil_groups": "B"}, {"retention_radius_m": 60}],
)
def test_what_a_map_does_not_bring_is_named_unless_it_is_given_again(place, keys):
    header = "code,name,impervious,is_connected,cn_a,cn_b,cn_c,cn_d,TP\n"
    rows = "22,a,.3,1,60,70,80,85,.3\n24,b,.9,0,90,92,94,95,.4\n41,c,0,0,30,55,70,77,.1\n"
    table = {"coefficients": place.text("table.csv", header + rows)}
    first = first_run(place, "measured", loads=keys | table).record
    with recording_warnings() as lazy_warnings:
        stormgrid.estimate_loads(place.folder / "first", place.folder / "table.csv", 1000)
    for (told,) in (again(place, loads=table).record["warnings"], lazy_warnings):
        assert "will differ" in told and all(f"`{key}`" in told for key in keys)
    reused = again(place, loads=keys | table).record
    assert reused["TP_kg"] == pytest.approx(first["TP_kg"], rel=1e-5)  # this table has no spreads
    assert not reused["warnings"]


def test_a_scenario_s_map_has_its_paving_and_says_what_it_lacks(place):
    scenarios = [{"name": "homes", "steps": [{"only": [41], "land_use": 22}]}]
    first = first_run(place, "labels", scenarios=scenarios, output={"scenario": "homes"}).record
    reused = again(place).record
    assert reused["TP_kg"] == pytest.approx(first["TP_kg"], rel=0.01)
    assessed = stormgrid.assess(place.folder / "first", place.folder / "labels.tif", progress=False)
    assert all("scenario 'homes'" in each["warnings"][0] for each in (reused, assessed))


def test_a_classified_run_brings_its_map_s_error_but_not_its_weighting_or_samples(place):
    first_run(place, None)
    place.scene(CODES, bands_of(CODES, noise=1_000))
    land_use = QUICK | {"method": "maximum_likelihood", "imperviousness": {"labels": "paved.tif"}}
    keys = {"land_use": land_use, "area": {"watersheds": "sheds.gpkg"}}
    first = place.run("first", loads=NSQD, **keys).record
    assert_same(again(place).record, first)
    assert_same(lazily(place, place.folder / "first"), first)
    rows = "".join(f"creek,2020-0{month}-01,0.{month}\n" for month in range(3, 8))
    samples = {"samples": place.text("samples.csv", "watershed,date,TP (mg/L)\n" + rows)}
    place.run("first", loads=NSQD | {"weighting": "probability"}, monitoring=samples, **keys)
    assert "worked out with `weighting`, `monitoring`" in again(place).record["warnings"][0]


@pytest.mark.parametrize("kind", ["measured", "labels"])
def test_loads_from_before_choices_were_stored_bring_theirs_too(place, kind):
    first_run(place, kind)
    mosaic = place.mosaic("first")
    older = mosaic.drop_vars("impervious_estimate", errors="ignore")
    older.attrs = {k: v for k, v in mosaic.attrs.items() if k in ("classes", "map_id")}
    runoff = stormgrid.estimate_loads(older, "nsqd", 1000)["runoff"]
    np.testing.assert_allclose(runoff[3:], mosaic["runoff"][3:], rtol=1e-6)


def test_compare_warns_that_samples_can_hide_a_change_of_land(place):
    rows = "".join(f"creek,2020-0{month}-01,0.{month}\n" for month in range(3, 8))
    keys = {
        "area": {"watersheds": place.polygons("w.gpkg", creek=pixel_box(0, 0, 8, 8))},
        "monitoring": {"samples": place.text("samples.csv", "watershed,date,TP (mg/L)\n" + rows)},
    }
    runs = []
    for code in (22, 24):
        place.raster("map.tif", stripes(22, code))
        runs.append(place.run(f"out{code}", **keys))
    for after, is_warned in zip(runs, (False, True), strict=True):
        change = stormgrid.compare(runs[0], after, out=place.folder / "change", progress=False)
        assert any("its own samples" in each for each in change["warnings"]) == is_warned
