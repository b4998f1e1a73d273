"""The map's names, marks, shading, scale and arrow, on screens and on paper."""

from itertools import combinations

import numpy as np
import pytest
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox

from stormgrid.report import colours
from stormgrid.report.maps import MapView, shade
from stormgrid.report.render import render
from stormgrid.report.thumbnails import GAP
from stormgrid.report.watershed_table import WatershedTable, text_column
from stormgrid.zonal.zones import planning_cells
from tests.report.test_pages import browser, visit  # noqa: F401

MARKUP = "</script><b>east"


def cells(across, down, side=10):
    """A map of square cells, whose TSS rises to the last and whose TP falls."""
    grid = GeoBox((down * side, across * side), Affine(30, 0, 5e5, 0, -30, 4e6), "EPSG:32617")
    names = [MARKUP, *(f"Cell number {at}" for at in range(1, across * down))]
    view, rising = MapView(grid, -(-across * side // 1000), ["TSS", "TP"]), np.arange(across * down)
    view.add_watersheds(
        view.drawn(planning_cells(grid, 30 * side), rising),
        names,
        {"TSS": rising, "TP": rising[::-1]},
        {"TSS": rising[:-6:-1].tolist(), "TP": rising[:5].tolist()},
    )
    return view


def page_of(view):
    columns = [text_column(f'Heading "{at}"', ["1,234,567"] * 2) for at in range(12)]
    table = WatershedTable(columns, {"": []}, [], "", 0)
    return render("base.html", title="Map", record={}, view=view, table=table)


def assert_legible(page):
    boxes = page.eval_on_selector_all(
        "#labels span, #scale, #north", "all => all.map(e => e.getBoundingClientRect().toJSON())"
    )
    shapes = [shapely.box(b["left"], b["top"], b["right"], b["bottom"]) for b in boxes]
    assert not any(a.intersects(b) for a, b in combinations(shapes, 2))
    assert page.locator("#labels .mark").all_text_contents() == list("12345")
    assert page.locator("#labels .name").count() > 0
    assert page.eval_on_selector(".scroll", "box => box.scrollWidth <= box.clientWidth + 1")
    count, unit = page.inner_text("#scale").split()
    bar, whole = (page.locator(part).bounding_box()["width"] for part in ("#scale", "#outlines"))
    assert (bar / whole, unit) == (pytest.approx(float(count) / 6, rel=0.02), "km")


def test_the_map_is_legible_on_a_phone_and_on_paper(visit, tmp_path):  # noqa: F811
    (path := tmp_path / "map.html").write_bytes(page_of(cells(20, 15)))
    page = visit(path, viewport={"width": 375, "height": 700})
    assert page.input_value("#layer") == "Watersheds"
    assert_legible(page)
    last_cell = page.locator("#watersheds td").last
    assert last_cell.evaluate("e => getComputedStyle(e, '::before').content") == r'"Heading \"11\""'
    first = page.locator("#outlines path").first
    palest = first.get_attribute("style")
    page.evaluate("document.dispatchEvent(new CustomEvent('pollutant', {detail: 'TP'}))")
    assert first.get_attribute("style") != palest
    assert page.locator("#ranks li").first.text_content() == f"{MARKUP}36.1434° N, 80.9983° W"
    page.set_viewport_size({"width": 720, "height": 1000})
    page.emulate_media(media="print")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert_legible(page)
    assert page.evaluate("document.documentElement.scrollWidth") == 720


@pytest.mark.parametrize("down", [-30, 30])
def test_the_arrow_follows_the_meridian(down):
    # 300 km west of UTM's central meridian at 36 N, the convergence is 3.3 * sin(36) degrees.
    grid = GeoBox((10, 10), Affine(30, 0, 2e5, 0, down, 4e6), "EPSG:32617")
    assert MapView(grid, 1, ()).north_degrees == pytest.approx(1.96, abs=0.05)


def test_25000_watersheds_are_all_shaded_in_a_small_page():
    view = cells(200, 125)
    assert view.first["image"] is not None
    assert view.leaders["TSS"][0]["name"] == "Cell number 24999"
    assert len(page_of(view)) < 700_000


def test_a_gap_is_not_shaded_and_a_sliver_does_not_set_the_scale():
    steps, shades, _ = shade(np.r_[np.linspace(10, 20, 99), 1e4, np.nan], str)
    assert set(steps[:99]) == set(range(len(shades)))
    assert len(shades) > 3
    assert steps[-1] == GAP


def test_water_classes_have_colours_far_apart():
    rgb = np.array([colours.to_rgb(colour) for colour in colours.water_colours(12)])
    assert min(np.linalg.norm(a - b) for a, b in combinations(rgb, 2)) > 75
