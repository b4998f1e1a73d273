"""Outlines from a stand-in for USGS's services. The shapes are synthetic."""

import numpy as np
import pytest

import stormgrid
from stormgrid.catalog.usgs import fetch_gauges, fetch_hucs
from stormgrid.errors import InputError, StormgridError
from tests.synthetic import layer, pixel_box, write_raster
from tests.usgs import serving_usgs

UPPER, LOWER, GAUGE = "030202011101", "030202011102", "02087324"
HUCS = layer(
    [pixel_box(1, 1, 10, 19), pixel_box(10, 1, 19, 19)],
    huc12=[UPPER, LOWER],
    name=["Upper Creek", "Lower Creek"],
    tohuc=[LOWER, "030202011103"],
).to_crs(4326)


@pytest.fixture
def usgs(monkeypatch):
    with serving_usgs(HUCS, {GAUGE: HUCS.union_all()}) as server:
        for variable, address in server.environment.items():
            monkeypatch.setenv(variable, address)
        yield server


def pipeline_for(watersheds, folder):
    if not (folder / "map.tif").exists():
        write_raster(folder / "map.tif", np.full((20, 20), 22, np.uint8))
    return {
        "area": {"watersheds": watersheds},
        "land_use": {"map": str(folder / "map.tif")},
        "loads": {"coefficients": "nlcd", "rainfall_mm": 1000},
        "output": {"path": str(folder / "out")},
    }


def test_a_run_links_its_hucs_and_asks_for_them_only_once(usgs, tmp_path):
    pipeline = pipeline_for({"huc": [int(LOWER), UPPER]}, tmp_path)
    totals = stormgrid.run(pipeline, progress=False).totals
    assert totals.watershed.tolist() == [LOWER, UPPER]
    assert totals.TP_kg_upstream[0] == pytest.approx(totals.TP_kg.sum())
    assert not stormgrid.run(pipeline, progress=False, update=True).record["changed"]
    assert stormgrid.run(pipeline, progress=False).totals.equals(totals)
    assert len(usgs.requests) == 1

    gauged = stormgrid.run(pipeline_for({"gauge": int(GAUGE)}, tmp_path), progress=False).totals
    assert gauged.watershed.tolist() == [GAUGE]
    assert gauged.TP_kg[0] == pytest.approx(totals.TP_kg.sum())


def test_the_key_comes_before_the_environment(usgs, tmp_path):
    with serving_usgs(HUCS) as other:
        pipeline = pipeline_for({"huc": UPPER, "service": other.wbd}, tmp_path)
        stormgrid.run(pipeline, progress=False, dry_run=True)
    assert (len(other.requests), len(usgs.requests)) == (1, 0)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("watersheds", "message"),
    [
        ({"huc": [UPPER, "030202019999"]}, "has no HUC '030202019999'"),
        ({"gauge": "USGS-99999999"}, "no basin for the gauge 99999999"),
        ({"huc": "3.0202E+10"}, "not a hydrologic unit code"),
        ({"huc": True}, "not a hydrologic unit code"),
        ({"gauge": "Crabtree"}, "not a USGS gauge's number"),
        ({"huc": []}, "empty list"),
        ({"huc": UPPER, "gauge": GAUGE}, "either"),
        ({"huc": UPPER, "service": "wbd"}, "a web address"),
    ],
)
def test_a_bad_place_gets_a_clear_message(watersheds, message, usgs, tmp_path):
    with pytest.raises(InputError, match=message):
        stormgrid.run(pipeline_for(watersheds, tmp_path), progress=False)


def test_an_outage_is_waited_out(usgs):
    usgs.faults += [(502, b""), (200, b'{"error": {"code": 500}}'), (200, b'{"type": "Fea')]
    assert fetch_hucs(UPPER)["name"].tolist() == ["Upper Creek"]


@pytest.mark.parametrize("body", [b"<html>Moved</html>", b"[]", b'{"error": {"code": 400}}'])
def test_another_kind_of_reply_is_not_taken_for_an_unknown_gauge(body, usgs):
    usgs.faults.append((200, body))
    with pytest.raises(StormgridError, match="STORMGRID_NLDI_URL"):
        fetch_gauges(GAUGE)
