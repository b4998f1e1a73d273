"""Rain, soils, imperviousness and maps as their publishers ship them. All is synthetic."""

import gzip
import shutil
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio.shutil
import xarray as xr
from affine import Affine
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import stormgrid
from stormgrid import InputError
from stormgrid.io.storage import archives
from stormgrid.loads.site.rain import parse_unit
from tests.synthetic import CRS, TRANSFORM, command, layer, on_grid, pixel_box
from tests.wrong_numbers.places import QUICK, TSS_KG_HA, Place, close_to, stripes

MAP = stripes(24, 41)  # 2.88 ha of each
TSS_KG = 2.88 * (TSS_KG_HA[24] + TSS_KG_HA[41])
WEST, EAST = pixel_box(0, 0, 4, 8), pixel_box(4, 0, 8, 8)
STORM = {"rainfall_mm": None, "storm_mm": 50, "runoff": "curve_number"}
MONTH_DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


@pytest.fixture
def place(tmp_path):
    place = Place(tmp_path)
    place.raster("map.tif", MAP)
    return place


def loads(place, **keys):
    return place.run(loads=keys).record


def said(record):
    return " ".join(record["warnings"])


def zipped(archive, *files, folder=""):
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
        for file in files:
            packed.write(file, folder + file.name)
            file.unlink()
    return archive.name


def gzipped(file):
    file.with_name(f"{file.name}.gz").write_bytes(gzip.compress(file.read_bytes()))
    file.unlink()
    return f"{file.name}.gz"


def in_degrees(values, units, times=None):
    """A CF array round the map, with latitudes that ascend and longitudes from 0 to 360."""
    coords = {
        "lat": ("lat", np.arange(35, 37, 0.5), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(280, 283, 0.5), {"units": "degrees_east"}),
    }
    data = np.multiply.outer(np.float32(values), np.ones((4, 6), np.float32))
    if times is None:
        return xr.DataArray(data, coords, ("lat", "lon"), "pr", {"units": units})
    return xr.DataArray(
        data, coords | {"time": times}, ("time", "lat", "lon"), "pr", {"units": units}
    )


# One layer in every form

RAIN_MM = np.arange(1, 17).reshape(4, 4) * 254.0  # a whole number in each of the units
IS_GAP = np.eye(4, dtype=bool) & (RAIN_MM > 3_000)


@settings(max_examples=30, derandomize=True, suppress_health_check=list(HealthCheck), deadline=None)
@given(
    container=st.sampled_from(["tif", "gz", "bil.zip", "asc.zip", "nc", "nc.zip", "array"]),
    dtype=st.sampled_from(["float32", "float64", "int32", "uint16"]),
    unit=st.sampled_from([("mm", 1), ("in", 25.4), ("0.1 mm", 0.1), ("mm/year", 1)]),
    flips=st.tuples(st.booleans(), st.booleans()),
    fill=st.sampled_from(["tagged", "named", "untagged", "zero"]),
    is_in_header=st.booleans(),
)
def test_any_form_of_a_layer_gives_the_same_totals(
    tmp_path_factory, container, dtype, unit, flips, fill, is_in_header
):
    folder, (units, mm) = tmp_path_factory.mktemp("forms"), unit
    gap = {"untagged": 65_535 if dtype == "uint16" else -9_999, "zero": 0}.get(fill, 777)
    values = np.where(IS_GAP, gap, np.rint(RAIN_MM / mm)).astype(dtype)
    transform, tag = TRANSFORM @ Affine.scale(2), gap if fill == "tagged" else None
    if flips[0] and "zip" not in container.removeprefix("nc.zip"):  # BIL and ASCII are north up
        values, transform = values[::-1], transform @ Affine(1, 0, 0, 0, -1, 4)
    keys = {"nodata": gap} if fill == "named" else {}
    is_in_header &= container in ("tif", "gz", "nc", "nc.zip", "array")
    if container in ("nc", "nc.zip", "array"):
        path = on_grid(values, transform=transform).rio.write_nodata(tag).rename("rain")
        path = path.assign_attrs(units=units) if is_in_header else path
        path = path.transpose("x", "y") if flips[1] else path
        if container != "array":
            path.to_dataset().to_netcdf(path := folder / "rain.nc")
    else:
        driver = {"bil.zip": "EHdr", "asc.zip": "AAIGrid"}.get(container, "GTiff")
        path = folder / f"rain.{container[:3] if 'zip' in container else 'tif'}"
        dtype = "float32" if (driver, dtype) == ("EHdr", "float64") else dtype
        with rasterio.open(path, "w", driver, 4, 4, 1, CRS, transform, dtype, tag) as file:
            file.write(values, 1)
            file.units = [units if is_in_header else ""]
    if "zip" in container:
        path = folder / zipped(folder / "rain.zip", *folder.iterdir(), folder="download/")
    elif container == "gz":
        path = folder / gzipped(path)
    rain = {"path": path, **keys, **({} if is_in_header else {"units": units})}
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        load = stormgrid.estimate_loads(on_grid(MAP), "nlcd", rain)["load"].sel(pollutant="TSS")
    by_class = np.vectorize(TSS_KG_HA.get)(MAP) / 1_000
    expected = np.where(IS_GAP, np.nan, RAIN_MM).repeat(2, 0).repeat(2, 1) * by_class
    np.testing.assert_allclose(load, expected, rtol=1e-5)
    if container == "array":  # a file is not read until the result is computed
        assert any("in 1 cell" in str(w.message) for w in told) == (fill in ("untagged", "zero"))


# Rain


@pytest.mark.parametrize(
    ("text", "mm", "per_days"),
    [
        ("Inches", 25.4, None),
        ("thousandths of an inch", 0.0254, None),
        ("inches*1000", 0.0254, None),
        ("kg m-2 s-1", 1, 1 / 86_400),
        ("mm d-1", 1, 1),
        ("mm per month", 1, 365 / 12),
        ("m", 1_000, None),
    ],
)
def test_units_of_rain(text, mm, per_days):
    assert parse_unit(text) == (pytest.approx(mm), per_days)


@given(st.text(max_size=40) | st.text("min/ *-1.0e^2kgsday", max_size=12))
@settings(max_examples=200, derandomize=True)
def test_any_text_is_a_unit_or_none(text):
    unit = parse_unit(text)
    assert unit is None or unit.mm > 0


@pytest.mark.parametrize(
    ("values", "units", "start", "frequency"),
    [
        (MONTH_DAYS * 1_000 / 365, "mm", "2021-01", "MS"),
        ([1_000 / 12] * 36, "mm/month", "2019-10", "MS"),
        ([1_000 / 28, *[0] * 11], "mm/day", "2021-02", "MS"),
        ([1_000 / 366] * 366, "mm/day", "2020", "D"),
        ([900, 1_100], "mm", "2020", "YS"),
        ([1_000 / 365 / 86_400], "kg m-2 s-1", "2020", "YS"),
    ],
)
def test_a_time_axis_adds_up_to_a_mean_year(place, values, units, start, frequency):
    rain = in_degrees(values, units, pd.date_range(start, periods=len(values), freq=frequency))
    rain.transpose("time", "lon", "lat").to_netcdf(place.folder / "rain.nc")
    record = loads(place, rainfall_mm="rain.nc")
    assert (record["mean_rainfall_mm"], record["TSS_kg"]) == (close_to(1_000), close_to(TSS_KG))


def test_part_of_a_year_is_not_a_year(place):
    summer = in_degrees([100] * 5, "mm", pd.date_range("2021-05", periods=5, freq="MS"))
    summer.to_netcdf(place.folder / "rain.nc")
    with pytest.raises(InputError, match=r"153 days.*whole years"):
        loads(place, rainfall_mm="rain.nc")
    assert "one month" in said(loads(place, rainfall_mm={"path": "rain.nc", "band": 2}))


def test_twelve_files_are_a_year_and_a_dry_month_is_no_gap(place):
    files = [
        place.raster(f"ppt_2020{month:02}.tif", np.full((8, 8), 100 * (month > 2), "i2"), nodata=0)
        for month in range(1, 13)
    ]
    files.append(place.raster("ppt_2020.tif", np.full((8, 8), 500, "i2")))
    record = loads(place, rainfall_mm=zipped(place.folder / "all.zip", *files))
    assert record["TSS_kg"] == close_to(TSS_KG)
    assert "can be dry" in said(record)
    record = loads(place, rainfall_mm={"path": "all.zip", "layer": "ppt_2020"})
    assert record["TSS_kg"] == close_to(TSS_KG / 2)


def test_a_fill_in_one_month_is_a_gap_in_the_year(place):
    months = np.full((12, 8, 8), 1_000 / 12, "f4")
    months[6, :, 4:] = -9_999
    place.raster("rain.tif", months)
    record = loads(place, rainfall_mm="rain.tif")
    assert record["TSS_kg"] == close_to(2.88 * TSS_KG_HA[24])
    assert "-9999 in 32 cells" in said(record)


def test_variables_and_bands_must_be_named(place):
    both = xr.Dataset({"pr": in_degrees(1_000, "mm"), "tas": in_degrees(288, "K")})
    both.to_netcdf(place.folder / "climate.nc")
    place.raster("two.tif", np.stack([np.full((8, 8), 5.0), np.full((8, 8), 1_000.0)]))
    for given_as, cause in (
        ("climate.nc", "'pr', 'tas'.*`layer`"),
        ({"path": "climate.nc", "layer": "tas"}, "'K'.*`units`"),
        ("two.tif", "2 bands.*band = 1"),
        ({"path": "two.tif", "band": 3}, "`band` is 3"),
        ({"path": "two.tif", "band": 2, "units": "furlongs"}, "no unit of rain"),
        ({"path": "two.tif", "unit": "mm"}, "Did you mean 'units'"),
        ({"path": "two.tif", "band": 2, "units": "m"}, "above 30,000 mm"),
    ):
        with pytest.raises(InputError, match=cause):
            loads(place, rainfall_mm=given_as)
    for given_as in ({"path": "climate.nc", "layer": "pr"}, {"path": "two.tif", "band": 2}):
        assert loads(place, rainfall_mm=given_as)["TSS_kg"] == close_to(TSS_KG)


def test_a_storm_in_thousandths_of_an_inch(place):
    place.raster("storm.tif", np.full((8, 8), 2_000, "i2"))
    assert '"0.001 in"' in said(loads(place, rainfall_mm=None, storm_mm="storm.tif"))
    rasterio.shutil.copy(place.folder / "storm.tif", place.folder / "se10yr24ha.asc", "AAIGrid")
    for storm in ({"path": "storm.tif", "units": "0.001 in"}, "se10yr24ha.asc"):
        assert loads(place, rainfall_mm=None, storm_mm=storm)["mean_rainfall_mm"] == 50.8


def test_the_summary_says_the_rainfall(place):
    assert "Mean rainfall used: 1,000 mm" in command("run", place.pipeline()).stdout


def test_workers_unpack_a_remote_archive(site, client):
    place = Place(site.folder)
    place.raster("map.tif", MAP)
    for depth_mm in (1_000, 500):  # the second replaces the first
        in_degrees(depth_mm, "mm").to_netcdf(site.folder / "rain.nc")
        url = f"{site.url}/{zipped(site.folder / 'rain.zip', site.folder / 'rain.nc')}"
        pipeline = place.pipeline(loads={"rainfall_mm": url}, output={"chunk": 4})
        assert stormgrid.run(pipeline, client).record["TSS_kg"] == close_to(TSS_KG * depth_mm / 1e3)


@pytest.mark.parametrize("kind", ["zip", "gz"])
def test_an_archive_past_the_limit_or_cut_short(place, monkeypatch, kind):
    file = place.raster("rain.tif", np.full((600, 600), 1_000, "f4"))
    name = gzipped(file) if kind == "gz" else zipped(place.folder / "rain.zip", file)
    with monkeypatch.context() as limits:
        limits.setattr(archives, "MOST_UNPACKED_BYTES", 100_000)
        limits.setattr("stormgrid.io.unpacking.MOST_UNPACKED_BYTES", 100_000)
        with pytest.raises(InputError, match=r"unpacks to over.*Unpack it"):
            loads(place, rainfall_mm=name)
    (place.folder / name).write_bytes((place.folder / name).read_bytes()[:700])
    with pytest.raises(InputError, match="damaged"):
        loads(place, rainfall_mm=name)


# Imperviousness


def test_percent_is_told_from_the_whole_file(place):
    percent = np.ones((8, 40), "u1")
    percent[:, 30:], percent[0, 0] = 60, 127
    place.raster("paving.tif", percent)
    record = loads(place, impervious="paving.tif")
    assert record["impervious"] == close_to(0.01)
    assert "127 in 1 cell" in said(record)
    place.raster("paving.tif", percent[1:, :8])
    assert 'units = "%"' in said(loads(place, impervious="paving.tif"))
    assert loads(place, impervious={"path": "paving.tif", "units": "%"})["impervious"] == close_to(
        0.01
    )


def test_a_nodata_tag_of_zero_is_doubted(place):
    place.raster("paving.tif", stripes(50, 0), nodata=0)
    record = loads(place, impervious="paving.tif")
    assert (record["impervious"], "nodata tag 0" in said(record)) == (close_to(0.25), True)
    assert loads(place, impervious={"path": "paving.tif", "nodata": 0})["coverage"] == close_to(0.5)


# Soils


def storm_on(place, soil_groups, **keys):
    return loads(place, **STORM, soil_groups=soil_groups, **keys)


def test_soils_in_every_form(place):
    place.raster("plain.tif", stripes(2, 4))
    place.raster("drained.tif", stripes(2, 3))
    undrained, drained = (storm_on(place, n)["TSS_kg"] for n in ("plain.tif", "drained.tif"))
    place.raster("hysogs.tif", stripes(2, 13))
    place.raster("ssurgo.tif", stripes(2, 7))
    place.raster("named.tif", stripes(3, 2))
    place.text(
        "named.tif.aux.xml",
        '<PAMDataset><PAMRasterBand band="1"><CategoryNames><Category/><Category>A</Category>'
        "<Category>C/D</Category><Category>B</Category></CategoryNames></PAMRasterBand></PAMDataset>",
    )
    layer([WEST, EAST], musym=["x", "y"], HydrolGrp=["b", "C / D"]).to_file(place.folder / "s.gpkg")
    units = layer([WEST, EAST], MUKEY=["101", "102"])
    units.to_file(place.folder / "portal.gpkg", layer="mupolygon")
    table = pd.DataFrame({"mukey": ["102", "101"], "hydgrpdcd": ["C/D", "B"]})
    pyogrio.write_dataframe(table, place.folder / "portal.gpkg", layer="muaggatt")
    for part in ("spatial", "tabular"):
        (place.folder / "NC1" / part).mkdir(parents=True)
    for name in ("soilmu_a_nc1", "soilsa_a_nc1"):
        units.to_file(place.folder / f"NC1/spatial/{name}.shp")
    rows = (f'{"|" * 17}"{group}"{"|" * 22}"{key}"' for key, group in table.to_numpy())
    place.text("NC1/tabular/muaggatt.txt", "\n".join(rows))
    shutil.make_archive(place.folder / "wss", "zip", place.folder, "NC1")
    for name in (
        "hysogs.tif",
        "ssurgo.tif",
        "named.tif",
        "s.gpkg",
        "portal.gpkg",
        "NC1",
        "wss.zip",
    ):
        record = storm_on(place, name)
        assert (record["TSS_kg"], "C/D" in said(record)) == (close_to(undrained), True), name
    assert storm_on(place, "wss.zip", dual_groups="drained")["TSS_kg"] == close_to(drained)
    assert storm_on(place, "B/D")["TSS_kg"] == storm_on(place, "D")["TSS_kg"]


def test_land_with_no_soil_group_is_named_and_can_be_filled(place):
    layer([WEST, EAST], hsg=[None, "D"]).to_file(place.folder / "soils.gpkg")
    record = storm_on(place, "soils.gpkg")
    assert "soils.gpkg has no value on 2.9 ha" in said(record)
    assert 'missing_soil_group = "D"' in said(record)
    filled = storm_on(place, "soils.gpkg", missing_soil_group="D")
    assert filled["TSS_kg"] == close_to(storm_on(place, "D")["TSS_kg"])
    with pytest.raises(InputError, match="holds 24, but soil groups"):
        storm_on(place, "map.tif")


# Maps, labels and other layers


def test_a_map_in_every_form(place):
    parcels = layer([WEST, EAST], code=[24, 41], use=["Shops", "Woods"])
    parcels.to_file(place.folder / "parcels.gpkg")
    parcels.to_crs(4326).to_file(place.folder / "parcels.geojson")
    years = place.raster("years.tif", np.stack([stripes(82, 82), MAP]))
    on_grid(MAP).rename("cover").to_dataset().to_netcdf(place.folder / "map.nc")
    wide = np.hstack([MAP, np.full((8, 4), -9_999)]).astype("i2")
    for land_use in (
        {"map": "parcels.gpkg", "column": "code"},
        {
            "map": {"path": "parcels.geojson", "column": "use"},
            "classes": {"Shops": 24, "Woods": 41},
        },
        {"map": {"path": zipped(place.folder / "years.zip", years), "band": 2}},
        {"map": "map.nc"},
        {"map": gzipped(place.raster("wide.tif", wide))},
    ):
        record = place.run(land_use=land_use).record
        assert record["TSS_kg"] == close_to(TSS_KG), land_use
    assert "-9999 in 32 cells" in said(record)
    lazy = stormgrid.estimate_loads({"path": parcels, "column": "code"}, "nlcd", 1_000)
    assert float(lazy["load"].sel(pollutant="TSS").sum()) * 0.01 == close_to(TSS_KG)


def test_a_tag_on_a_class_is_doubted(place):
    place.raster("map.tif", MAP, nodata=41)
    assert "nodata tag 41" in said(place.run().record)
    assert "nodata tag" not in said(place.run(land_use={"map": "map.tif", "nodata": 41}).record)


def test_labels_and_ancillary_layers_take_the_same_table(place):
    truth = stripes(24, 41, width=16, height=32)
    place.scene(truth)
    stack = place.raster("stack.tif", np.stack([truth, np.where(truth == 24, 5, 90)]).astype("i2"))
    name = zipped(place.folder / "stack.zip", stack)
    land_use = QUICK | {
        "labels": {"path": name, "band": 1},
        "ancillary": {"height": {"path": name, "band": 2}},
    }
    assert place.run(land_use=land_use).record["TSS_kg"] == close_to(16 * TSS_KG)


def test_a_header_is_found_though_the_environment_tells_gdal_not_to_look(tmp_path, monkeypatch):
    path, transform = tmp_path / "rain.bil", TRANSFORM @ Affine.scale(2)
    with rasterio.open(path, "w", "EHdr", 4, 4, 1, CRS, transform, "float32") as file:
        file.write(np.full((4, 4), 900, "float32"), 1)
    monkeypatch.setenv("GDAL_DISABLE_READDIR_ON_OPEN", "EMPTY_DIR")
    loads = stormgrid.estimate_loads(on_grid(MAP), "nlcd", path)
    np.testing.assert_allclose(loads.runoff + loads.retained, 900, rtol=1e-6)
