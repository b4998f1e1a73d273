"""Layers from STAC collections, and `init` from a place, against stand-ins on loopback."""

import json
import logging
import tomllib

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox
from pyproj import CRS, Transformer
from typer.testing import CliRunner

import stormgrid
from stormgrid.catalog.collections import store_item
from stormgrid.cli.main import app
from stormgrid.config.layers import CollectionConfig
from stormgrid.grid.windows import whole
from stormgrid.io.layers.layer import Layer
from stormgrid.loads.inputs import open_rain
from stormgrid.stages.area.collections import RainCollectionConfig, open_collection
from tests.stac_collections import BBOX, IO_LULC, Collections, monthly_rain, years
from tests.usgs import serving_usgs

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Variable.s. ref")
GRID = GeoBox.from_bbox(BBOX, "EPSG:4326", shape=(8, 8))
COARSE = Affine(0.05, 0, -79.1, 0, -0.05, 36.1)
WORLDCOVER = {10: "Tree cover", 20: "Shrubland", 30: "Grassland", 40: "Cropland", 50: "Built-up"}
WORLDCOVER |= {60: "Bare / sparse vegetation", 70: "Snow and ice", 80: "Permanent water bodies"}
WORLDCOVER |= {90: "Herbaceous wetland", 95: "Mangroves", 100: "Moss and lichen"}


@pytest.fixture
def served(site):
    return Collections(site)


def mean_mm(catalog, **keys):
    config = RainCollectionConfig(catalog=str(catalog), collection="rain", **keys)
    stack, _ = open_collection(config, BBOX, "rainfall")
    return open_rain(Layer(stack, units=config.units), GRID, False).read(GRID, whole(GRID)).mean()


def init(folder, *flags):
    return CliRunner().invoke(app, ["init", str(folder / "pipeline.toml"), *flags])


@pytest.mark.parametrize(("version", "layout"), [(2, {}), (3, {}), (3, {"shards": (24, 48, 48)})])
def test_a_signed_store_gives_its_last_ten_whole_years(served, site, version, layout):
    site.token_seconds = 600
    served.add_store("rain", monthly_rain(), version, ppt={"chunks": (12, 24, 24), **layout})
    assert mean_mm(site.profile(served.url)) == pytest.approx(12 * 95.5)  # 2011 to 2020


def test_only_the_chunks_of_the_area_and_years_are_read_despite_an_outage(served, site):
    served.add_store("rain", monthly_rain(), ppt={"chunks": (12, 24, 24)})
    faults = [True]
    site.fails = lambda: bool(faults) and faults.pop()
    assert mean_mm(served.url, dates="2009-10/2010-09") == pytest.approx(3 * 89 + 9 * 90)
    assert [key for key in served.fetched if key[:3] in ("ppt", "aet")] == [
        "ppt/1.0.0",
        "ppt/2.0.0",
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dates": "2020/2021"}, "18 of the 24 steps"),
        ({"dates": "2015-05/2015-09"}, "not whole years"),
        ({"variable": "pppt"}, "no variable 'pppt'"),
    ],
)
def test_rain_that_the_store_lacks_is_refused(served, keys, message):
    served.add_store("rain", monthly_rain("2015-01"))
    with pytest.raises(stormgrid.InputError, match=message):
        mean_mm(served.url, **keys)


def test_a_projected_store_of_years_as_daymet_is(served):
    crs = CRS("+proj=lcc +lat_1=25 +lat_2=60 +lat_0=42.5 +lon_0=-100 +ellps=WGS84")
    x, y = Transformer.from_crs(4326, crs, always_xy=True).transform(-79, 36)
    steps, time = np.arange(-20, 20) * 1000.0, pd.to_datetime(["2019-07-01", "2020-07-01"])
    inches = np.float32([40, 50])[:, None, None] * np.ones((40, 40), np.float32)
    about = {k: v for k, v in crs.to_cf().items() if k != "crs_wkt"}
    prcp = ("time", "y", "x"), inches, {"units": "in", "grid_mapping": "lcc"}
    axes = {"time": time, "x": x + steps, "y": y - steps, "lat": (("y", "x"), inches[0])}
    served.add_store("rain", xr.Dataset({"prcp": prcp, "lcc": ((), 0, about)}, axes))
    assert mean_mm(served.url, dates="2019/2020") == pytest.approx(45 * 25.4)
    assert mean_mm(served.url, dates="2020/..", asset="prcp") == pytest.approx(50 * 25.4)
    assert not [key for key in served.fetched if key.startswith("lat/")]


def test_published_azure_stores_are_read_over_https(shared):
    for path in (shared / "data/stac/other-collections").glob("*_[td][ea][ry]*.json"):
        item = store_item(json.loads(path.read_text()), str(path), str(path))
        assert item.assets["zarr-abfs"].href == item.assets["zarr-https"].href


def test_normals_take_the_year_of_one_period(served):
    kinds = [(1991, "annual", 1200), (1991, "monthly", 90), (2006, "annual", 1300)]
    for first, frequency, mm in kinds:
        about = years(first, 2020) | {"noaa_climate_normals:frequency": frequency}
        unit = {"raster:bands": [{"unit": "millimeter", "nodata": "nan"}]}
        values = np.full((4, 4), mm, np.float32)
        served.add_tile("rain", values, COARSE, "EPSG:4326", about, "prcp_norm", **unit)
    assert mean_mm(served.url) == 1200
    assert mean_mm(served.url, dates="2006/2020") == 1300


def test_monthly_tiles_add_up_and_none_may_be_missing(served):
    for month in range(1, 13):
        about = {"datetime": f"2020-{month:02}-01T00:00:00Z"}
        served.add_tile("rain", np.full((4, 4), month, np.float32), COARSE, "EPSG:4326", about)
    assert mean_mm(served.url, dates="2020", units="cm") == 780
    del served.items[5]
    with pytest.raises(stormgrid.InputError, match="11 of the 12 steps"):
        mean_mm(served.url, dates="2020", units="cm")


def test_a_dem_takes_the_finest_resolution_that_covers_the_area(served):
    def chosen():
        config = CollectionConfig(catalog=served.url, collection="3dep")
        stack, items = open_collection(config, BBOX, "elevation")
        assert stack.bands[0].read(GRID, whole(GRID)).valid.all()
        return [item.properties["gsd"] for item in items]

    served.add_dem("3dep", gsd=30)
    served.add_dem("3dep", gsd=10, halves=[0])
    assert chosen() == [30, 30]
    served.add_dem("3dep", gsd=10, halves=[1], date="2013-01-01")
    assert chosen() == [10, 10]


@pytest.mark.parametrize(("name", "names"), [("io-lulc", IO_LULC), ("esa-worldcover", WORLDCOVER)])
def test_global_land_cover_joins_nsqd_unaided(served, tmp_path, name, names):
    served.add_cover(name, names)
    served.add_dem()
    place = ["--bbox", ",".join(map(str, BBOX)), "--catalog", served.url]
    assert init(tmp_path, *place, "--rainfall-mm", "1000").exit_code == 0
    path = tmp_path / "pipeline.toml"
    path.write_text(path.read_text().replace("io-lulc-annual-v02", name))
    assert "planetary" not in path.read_text()
    totals = stormgrid.run(path).totals
    assert totals.mapped_ha.sum() == pytest.approx(totals.area_ha.sum(), rel=0.01)
    listed = pd.read_csv(tmp_path / "out/levels.csv").to_csv()
    assert all(row in listed for row in ("open", "water", "residential"))


def test_init_from_a_huc_then_run_gives_a_report(served, site, tmp_path, monkeypatch, caplog):
    site.token_seconds = 600
    served.add_cover()
    served.add_dem()
    served.add_store("terraclimate", monthly_rain())
    unit = {"huc12": ["030202011102"], "name": ["Test Creek"], "tohuc": ["030202011103"]}
    folder = tmp_path / "place"
    with serving_usgs(gpd.GeoDataFrame(unit, geometry=[shapely.box(*BBOX)], crs=4326)) as usgs:
        monkeypatch.setenv("STORMGRID_CATALOG", str(site.profile(served.url)))
        assert init(folder, "--huc", "30202011102", "--service", usgs.wbd).exit_code == 0
        monkeypatch.delenv("STORMGRID_CATALOG")
        text = (folder / "pipeline.toml").read_text()
        assert "planetary" not in text
        assert tomllib.loads(text)["area"]["watersheds"]["service"] == usgs.wbd
        caplog.set_level(logging.DEBUG, "urllib3")
        stormgrid.run(folder / "pipeline.toml")
        out = folder / "out"
        first = pd.read_csv(out / "watersheds.csv", dtype={"watershed": str})
        record = json.loads((out / "run.json").read_text())
        assert record["mean_rainfall_mm"] == pytest.approx(1146)
        assert record["rainfall_dates"] == "2011-01-01/2020-12-31"
        assert list(first.watershed) == ["030202011102"]
        assert xr.open_zarr(out / "routed.zarr", consolidated=False).drained_ha.max() > 300
        report = (out / "report.html").read_text()
        for name in ("terraclimate", "cop-dem-glo-30", "io-lulc-annual-v02"):
            assert f"Synthetic {name}; Maker; CC0-1.0" in report
        assert "SECRET" not in caplog.text
        assert not [p for p in out.rglob("*") if p.is_file() and b"SECRET" in p.read_bytes()]

        doubled = monthly_rain()
        doubled.ppt.values *= 2
        served.add_store("terraclimate", doubled)
        stormgrid.run(folder / "pipeline.toml")
    second = pd.read_csv(out / "watersheds.csv")
    assert second.TSS_kg[0] == pytest.approx(2 * first.TSS_kg[0], rel=1e-3)


@pytest.mark.parametrize(
    ("flags", "area"),
    [
        ("--bbox 151.1,-33.9,151.2,-33.8", {"bbox": [151.1, -33.9, 151.2, -33.8]}),
        ("--gauge USGS-02087324", {"watersheds": {"gauge": "02087324"}}),
        ("--huc 03020201,3030002", {"watersheds": {"huc": ["03020201", "03030002"]}}),
    ],
)
def test_init_writes_a_place(tmp_path, flags, area):
    assert init(tmp_path, *flags.split()).exit_code == 0
    written = tomllib.loads((tmp_path / "pipeline.toml").read_text())
    assert written["area"] == area
    assert written["terrain"]["dem"]["catalog"] == "planetary-computer"


@pytest.mark.parametrize(
    "flags", ["--huc Neuse", "--bbox 1,2,3", "--huc 03 --gauge 02087324", "--huc 03 --watersheds a"]
)
def test_init_refuses_a_bad_place_and_writes_nothing(tmp_path, flags):
    assert init(tmp_path, *flags.split()).exit_code == 2
    assert not list(tmp_path.iterdir())


def test_one_year_of_a_yearly_series(served):
    for year in (2018, 2019, 2020):
        about, values = {"datetime": f"{year}-07-01T00:00:00Z"}, np.full((4, 4), year, np.float32)
        served.add_tile("rain", values, COARSE, "EPSG:4326", about)
    assert mean_mm(served.url, dates="2019", units="mm") == 2019


def test_days_add_up_in_a_calendar_without_leap_days(served):
    time = pd.date_range("2020-01-01", "2020-12-30")  # Daymet drops a leap year's last day
    days = monthly_rain().isel(time=[0] * 365, lat=slice(8, 16), lon=slice(8, 16))
    days = days.assign_coords(time=time)
    days["ppt"] = xr.full_like(days.ppt, 3).assign_attrs(units="mm/day")
    served.add_store("rain", days)
    assert mean_mm(served.url, dates="2020") == pytest.approx(3 * 365)


def test_a_cell_that_lacks_a_month_is_a_gap(served):
    rain = monthly_rain("2020-01", "2020-12")
    rain.ppt[5, 12, 12] = np.nan
    served.add_store("rain", rain)
    assert np.isnan(mean_mm(served.url, dates="2020"))
