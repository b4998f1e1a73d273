"""The pages, in a real browser."""

import os
import re
import shutil

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import stormgrid
from tests.stages.history.growing_town import GrowingTown
from tests.stages.impervious.test_command import Street
from tests.stages.water.test_command import Lake
from tests.synthetic import Town, answer, layer, pixel_box

NAMES = ["west", "</script><img src=x onerror=alert(1)>", '=河 "q"', "nowhere"]


@pytest.fixture(scope="module")
def browser():
    path = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if path is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        yield playwright.chromium.launch(executable_path=path, args=quiet)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    town = Town(tmp_path_factory.mktemp("report"))
    shapes = [
        pixel_box(0, 6, 40, 96),
        pixel_box(40, 0, 80, 96),
        pixel_box(80, 0, 120, 96),
        pixel_box(0, 0, 5, 5),
    ]
    layer(shapes, name=NAMES).to_file(town.basins)
    scenarios = [{"name": "<b>ponds", "steps": [{"practice": "wet_pond"}]}]
    stormgrid.run(town.pipeline(scenarios=scenarios))
    stormgrid.run(
        town.pipeline(scenarios=scenarios, output={"path": "ponds", "scenario": "<b>ponds"})
    )
    return town


@pytest.fixture
def visit(browser):
    trouble = []

    def opened(path, **options):
        page = browser.new_page(**options)
        page.on("console", lambda message: trouble.append(message.text))
        page.on("pageerror", trouble.append)
        page.on("dialog", trouble.append)
        page.on(
            "request", lambda r: r.url.startswith(("data:", path.as_uri())) or trouble.append(r.url)
        )
        page.goto(path.as_uri())
        return page

    yield opened
    assert trouble == []


def column(page, heading):
    at = page.locator("#watersheds th").all_text_contents().index(heading) + 1
    return page.locator(f"#watersheds tbody tr:visible td:nth-child({at})")


def values(page, heading):
    return [
        float(cell.get_attribute("data-value") or "nan") for cell in column(page, heading).all()
    ]


def test_the_numbers_are_the_csvs_with_and_without_scripts(town, visit):
    table = pd.read_csv(town.out / "watersheds.csv").set_axis(NAMES)
    for scripts in (False, True):
        page = visit(town.out / "report.html", java_script_enabled=scripts)
        names = column(page, "Watershed").all_text_contents()
        assert sorted(names) == sorted(NAMES)
        assert values(page, "TSS, kg") == pytest.approx(table.TSS_kg[names].tolist(), nan_ok=True)
        expected = [f"{kg:,.0f}".replace("nan", "no data") for kg in table.TSS_kg[names]]
        assert column(page, "TSS, kg").all_text_contents() == expected
    assert "screening estimates, not measurements" in page.inner_text("main")
    assert "<b>ponds" in page.inner_text("main")
    page.select_option("#pollutant", "TP")
    names = column(page, "Watershed").all_text_contents()
    assert values(page, "TP, kg/ha") == pytest.approx(table.TP_kg_ha[names].tolist(), nan_ok=True)


def test_layers_zoom_and_clicks(town, visit):
    page, pictures = visit(town.out / "report.html"), set()
    for name in ("Imagery", "Land use", "Confidence", "Level", "Load"):
        page.select_option("#layer", name)
        pictures.add(page.get_attribute("#picture", "href"))
    page.select_option("#pollutant", "TN")
    assert len(pictures | {page.get_attribute("#picture", "href")}) == 6
    assert "TN, kg/ha per year" in page.inner_text("#legend")

    page.click("#map")
    assert page.inner_text("#details h3") == page.inner_text("tr.chosen td") == NAMES[1]
    source = (
        pd.read_csv(town.out / "sources.csv").query("watershed == @NAMES[1]").nlargest(1, "TN_kg")
    )
    assert page.inner_text("#details table:last-child tr:nth-child(2)").split("\t")[::2] == [
        source.name.item().replace("_", " "),
        f"{source.TN_kg.item():,.0f}",
    ]

    metres = float(page.inner_text("#scale").split()[0]) * (
        1000 if "km" in page.inner_text("#scale") else 1
    )
    on_screen = (
        page.locator("#scale").bounding_box()["width"]
        / page.locator("#picture").bounding_box()["width"]
    )
    assert on_screen == pytest.approx(metres / 3600, rel=0.02)
    page.click("#zoom-in")
    assert page.get_attribute("#map", "viewBox") == "30 24 60 48"
    page.drag_and_drop("#map", "#map", target_position={"x": 50, "y": 50})
    assert float(page.get_attribute("#map", "viewBox").split()[0]) > 30


def test_sorting_and_searching(town, visit):
    page = visit(town.out / "report.html")
    page.select_option("#pollutant", "TN")
    for descending in (True, False):
        page.click("#watersheds th button:text-is('TN, kg')")
        assert values(page, "TN, kg")[:3] == sorted(values(page, "TN, kg")[:3], reverse=descending)
        assert column(page, "Watershed").last.inner_text() == "nowhere"
    page.fill("#search", "河")
    assert column(page, "Watershed").all_text_contents() == [NAMES[2]]


def test_the_comparison_page_at_a_phones_width(town, visit):
    change = answer("compare", town.out, town.folder / "ponds", "-o", town.folder / "change")
    for path in (town.out / "report.html", town.folder / "change/comparison.html"):
        page = visit(path, viewport={"width": 375, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") == 375
    assert sum(values(page, "TSS change, kg")[:3]) == pytest.approx(change["TSS_kg_change"])
    page.select_option("#pollutant", "BOD")
    assert set(column(page, "BOD change, kg").all_text_contents()) == {"no data"}


def test_the_impervious_and_water_pages(visit, tmp_path):
    (street := Street(tmp_path / "street")).run()
    page = visit(street.out / "report.html")
    page.click("#watersheds tbody tr")
    assert "Impervious" in page.inner_text("#details")
    (lake := Lake(tmp_path / "lake")).run()
    page = visit(lake.out / "report.html")
    page.select_option("#layer", "Classes")
    assert "class 2" in page.inner_text("#legend")
    assert page.locator("#classes tbody tr").count() == 2


def test_measured_is_plotted_against_predicted(town, visit):
    rows = [
        (name, "2021-06-13", value) for name, value in zip(NAMES, (0.2, 0.5, 0.9), strict=False)
    ]
    samples = pd.DataFrame(rows, columns=["watershed", "date", "TP"])
    samples.to_csv(town.folder / "storms.csv", index=False)
    keys = {"loads": {"coefficients": "nsqd"}, "monitoring": {"samples": "storms.csv"}}
    result = stormgrid.run(town.map_pipeline(**keys, output={"path": "sampled"}))
    page = visit(result.path / "report.html")
    plot = page.locator("svg", has_text="Measured")
    assert plot.locator("circle").count() == 2 * len(samples)
    assert NAMES[1] in plot.text_content()
    assert f"{result.record['TP_share_runoff']:.0%}" in page.inner_text("body")


@pytest.fixture(scope="module")
def planned(town):
    keys = {
        "loads": {"coefficients": "nsqd", "wet_days": 110, "soil_groups": "C"},
        "scenarios": [{"name": "ponds", "steps": [{"practice": "wet_pond"}]}],
        "priorities": {"pollutant": "TP", "target": "10%"},
        "report": {"title": "<i>Our town", "units": "us"},
    }
    return stormgrid.run(town.map_pipeline(**keys, output={"path": "planned"}))


def test_one_choice_changes_the_whole_page(planned, visit):
    page = visit(planned.path / "report.html")
    assert page.inner_text("h1") == "<i>Our town"
    first = planned.record["priorities"]["leading_watersheds"][0]["watershed"]
    assert f"Start in {first}" in page.inner_text("#finding")
    assert "removes 10% of the load" in page.inner_text("#finding")
    assert page.locator("#curve").is_visible()
    page.select_option("#pollutant", "TSS")
    assert "of total suspended solids (TSS) washes off" in page.inner_text("#finding")
    assert "It also removes" in page.inner_text("#finding")
    for part in ("#scenarios", "#legend", "#watersheds thead"):
        assert "TSS" in page.inner_text(part)
        assert "TP" not in page.inner_text(part)
    assert values(page, "Rank")[:3] == [1, 2, 3]
    leader = column(page, "Watershed").first.inner_text()
    assert page.locator(".first:visible td").first.inner_text() == f"1. {leader}"
    assert page.inner_text("#ranks li").startswith(leader)


def test_us_units_are_on_the_page_and_not_in_the_files(planned, visit):
    page = visit(planned.path / "report.html")
    table = pd.read_csv(planned.path / "watersheds.csv").set_axis(NAMES)
    table = table.loc[column(page, "Watershed").all_text_contents()]
    for heading, expected in {
        "TP, lb": table.TP_kg * 2.20462,
        "TP, lb/acre": table.TP_kg_ha * 0.892179,
        "Area, acres": table.area_ha * 2.47105,
        "Runoff, acre-feet": table.runoff_m3 / 1233.48,
        "Runoff, inches": table.runoff_m3 / table.mapped_ha / 254,
    }.items():
        assert values(page, heading) == pytest.approx(expected.tolist(), rel=1e-5, nan_ok=True)
    page.click("#watersheds tbody tr")
    assert re.findall(r"\b(?:kg|ha|hectares?|mm|m³)\b", page.inner_text("main")) == []
    page.select_option("#pollutant", "fecal_coliform")
    counts = dict(zip(table.index, table.fecal_coliform_billion_cfu, strict=True))
    leader = column(page, "Watershed").first.inner_text()
    assert values(page, "fecal_coliform, billion CFU")[0] == pytest.approx(counts[leader])


def test_the_page_states_the_method_that_was_used(planned, visit):
    page = visit(planned.path / "report.html", java_script_enabled=False)
    for words in ("Group C everywhere", "Curve numbers", "110 days", "inches per year"):
        assert words in page.inner_text("#assumptions")
    headings = page.locator("#coefficients th").all_text_contents()
    assert [text for text in headings if "soil" in text] == ["Curve number, soil C"]
    assert "Share of rain that runs off" not in headings
    assert "From the map" not in page.inner_text("#doubts")


def test_an_unknown_pollutant_or_system_is_refused(town):
    for key, value in (("pollutant", "TPP"), ("units", "imperial")):
        with pytest.raises(stormgrid.StormgridError, match=value):
            stormgrid.run(town.map_pipeline(report={key: value}, output={"path": "refused"}))


def test_a_historys_slider_steps_through_the_years(visit, tmp_path):
    town = GrowingTown(tmp_path, years=())
    layer([pixel_box(0, 0, 20, 36), pixel_box(20, 0, 48, 36)], name=NAMES[:2]).to_file(
        tmp_path / "basins.gpkg"
    )
    record = stormgrid.history(town.map_pipeline(report={"pollutant": "TP"})).record
    page = visit(town.out / "report.html")
    finding = page.locator("#finding > div:visible")
    assert f"rose by {record['change']['TP_change_percent']:.2g}%" in finding.inner_text()
    assert f"most in {NAMES[1]}" in finding.inner_text()
    assert finding.locator(".conversions td").first.inner_text() == "deciduous forest"
    assert finding.locator(".chart circle").count() == 3
    latest = page.locator("#picture").get_attribute("href")
    page.locator("#year").fill("0")
    assert page.locator("#legend b").inner_text() == "Land use in 2000"
    assert page.locator("#picture").get_attribute("href") != latest
    assert finding.locator("circle.chosen").get_attribute("data-year") == "2000"
    page.locator("#pollutant").select_option("TSS")
    assert "suspended solids" in finding.inner_text()
