"""Labels that share a row of the table are one source, wherever a page ranks sources."""

import re

import pytest

import stormgrid
from stormgrid.stages.outputs import table
from tests.synthetic import pixel_box
from tests.wrong_numbers.places import PIXEL_HA, close_to, stripes

pytestmark = pytest.mark.filterwarnings("ignore::stormgrid.errors.StormgridWarning")

TABLE = "code,name,runoff_coefficient,TSS\n1,town,0.5,100\n2,open,0.3,100\n3,woods,0.1,10\n"
CLASSES = {"1": "town", "2": "open", "3": "open", "4": "woods"}
STRIPE_HA = 32 * PIXEL_HA  # which sheds 500 kg/ha as town, 300 as open and 10 as woods


@pytest.fixture
def loads(place):
    place.raster("before.tif", stripes(4, 4, 4, 3))
    place.raster("map.tif", stripes(1, 2, 3, 2))
    return {"coefficients": place.text("table.csv", TABLE)}


def rows_of(path):
    rows = re.findall(r"<tr.*?</tr>", path.read_text(encoding="utf-8"), re.DOTALL)
    return [re.findall(r"<t[dh][^>]*>([^<]*)<", row) for row in rows]


def test_the_largest_source_and_a_watershed_s_panel(place, loads, monkeypatch):
    place.raster("map.tif", stripes(1, 2, 3))
    panels, sources = [], table._sources
    monkeypatch.setattr(table, "_sources", lambda *given: panels.extend(sources(*given)) or panels)
    area = {"watersheds": place.polygons("sheds.gpkg", creek=pixel_box(0, 0, 12, 8))}
    place.run(land_use={"map": "map.tif", "classes": CLASSES}, loads=loads, area=area)
    page = (place.out / "report.html").read_text(encoding="utf-8")
    assert "largest source is <b>open</b>, with 55% of the load from 67% of the land" in page
    assert [line[2] for line in panels[0]] == close_to([500 * STRIPE_HA, 600 * STRIPE_HA])
    assert len(place.table("sources.csv")) == 3


def test_a_history_s_conversions(place, loads):
    maps = {"maps": {"2001": "before.tif", "2011": "map.tif"}}
    pipeline = place.pipeline(land_use={"classes": CLASSES}, scenes=None, loads=loads, history=maps)
    stormgrid.history(pipeline, progress=False)
    rows = [row[:3] for row in rows_of(place.out / "report.html") if row[0] in ("woods", "open")]
    assert rows == [["woods", "open", "5.76"], ["woods", "town", "2.88"]]


def test_a_comparison_s_pairs(place, loads):
    for name in ("before", "map"):
        place.run(name, land_use={"map": f"{name}.tif", "classes": CLASSES}, loads=loads)
    stormgrid.compare(place.folder / "before", place.folder / "map", place.out, progress=False)
    rows = [row[:3] for row in rows_of(place.out / "comparison.html") if row[0] == "woods"]
    assert rows == [["woods", "open", "5.76"], ["woods", "town", "2.88"]]
