"""Names in vector files, whatever their code page. All files are synthetic."""

import json
import sqlite3
import zipfile
from contextlib import closing

import geopandas as gpd
import pytest
import shapely

from stormgrid import InputError
from stormgrid.errors import recording_warnings
from stormgrid.io.vectors import read_vector

SQUARE = shapely.box(10, 50, 11, 51)


def read(path, layer=None):
    with recording_warnings(quietly=True) as said:
        frame = read_vector(path, "watershed layer", layer)
    return frame.drop(columns="geometry").to_dict("list"), said


def shapefile(folder, field, names, actual, cpg=None, ldid=0):
    path = folder / "basins.shp"
    frame = gpd.GeoDataFrame({field: names}, geometry=[SQUARE] * len(names), crs=4326)
    frame.to_file(path, encoding=actual)
    path.with_suffix(".cpg").unlink(missing_ok=True)
    if cpg:
        path.with_suffix(".cpg").write_text(cpg)
    dbf = bytearray(path.with_suffix(".dbf").read_bytes())
    dbf[29] = ldid
    path.with_suffix(".dbf").write_bytes(dbf)
    return path


@pytest.mark.parametrize("actual", ["UTF-8", "CP1252"])
@pytest.mark.parametrize(("cpg", "ldid"), [(None, 0), (None, 87), ("UTF-8", 0), ("1252", 0)])
@pytest.mark.parametrize("zipped", [False, True])
def test_a_western_shapefile(tmp_path, actual, cpg, ldid, zipped):
    names = ["Cañada Honda", "Cœur d\u2019Alène", "Mill Creek", "Bogotá"]
    path = shapefile(tmp_path, "région", names, actual, cpg, ldid)
    if zipped:
        with zipfile.ZipFile(path := tmp_path / "download.zip", "w") as archive:
            for part in tmp_path.glob("basins.*"):
                archive.write(part, f"data/{part.name}")
    columns, said = read(path)
    assert columns == {"région": names}
    assert bool(said) == (actual == "CP1252" and cpg != "1252" and not ldid)


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("CP1251", ["Верхняя Волга", "Нижний приток", "Река Москва"]),
        ("CP1250", ["Łódź", "Białka"]),
        ("CP850", ["Cañada", "Río Frío"]),
        ("CP932", ["多摩川の上流", "荒川の下流", "さくら川"]),
    ],
)
def test_another_code_page_is_guessed_aloud_and_settled_by_a_cpg_file(tmp_path, page, names):
    columns, said = read(path := shapefile(tmp_path, "name", names, page))
    assert columns == {"name": names}
    assert ".cpg" in said[0]
    path.with_suffix(".cpg").write_text(page.removeprefix("CP"))
    assert read(path) == ({"name": names}, [])


def test_utf8_outranks_a_stated_code_page(tmp_path):
    assert read(shapefile(tmp_path, "name", ["Ока"], "UTF-8", "1251")) == ({"name": ["Ока"]}, [])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
def test_geojson(tmp_path, encoding):
    values = {"rivière": "Rhône", "area": 2.5, "empty": None}
    feature = {"type": "Feature", "properties": values, "geometry": SQUARE.__geo_interface__}
    document = {"type": "FeatureCollection", "name": "régions", "features": [feature]}
    path = tmp_path / "basins.geojson"
    path.write_text(json.dumps(document, ensure_ascii=False), encoding=encoding)
    for layer in (None, "régions"):
        columns, said = read(path, layer)
        assert (columns["rivière"], columns["area"]) == (["Rhône"], [2.5])
        assert bool(said) == (encoding == "cp1252")


def test_a_geopackage_with_latin_1_in_its_values_fields_and_layers(tmp_path):
    path = tmp_path / "basins.gpkg"
    frame = gpd.GeoDataFrame({"aQo": ["PeQa", "Dvořák"]}, geometry=[SQUARE] * 2, crs=4326)
    for layer in ("roads", "caQadas"):
        frame.to_file(path, layer=layer, SPATIAL_INDEX="NO")
    with closing(sqlite3.connect(path)) as database:
        database.execute("VACUUM")
    data = path.read_bytes()
    for word in (b"aQo", b"PeQa", b"caQadas"):
        data = data.replace(word, word.replace(b"Q", b"\xf1"))
    path.write_bytes(data)
    with pytest.raises(InputError, match=r"several layers.*cañadas"):
        read(path)
    assert read(path, "cañadas")[0] == {"año": ["Peña", "Dvořák"]}


@pytest.mark.parametrize("suffix", ["gpkg", "fgb", "gml", "geojson"])
def test_sound_text_is_kept_and_garbled_text_is_mended(tmp_path, suffix):
    names = ["SÃO JOÃO", "黄河", "Peñón".encode().decode("cp1252")]
    path = tmp_path / f"basins.{suffix}"
    gpd.GeoDataFrame({"name": names}, geometry=[SQUARE] * 3, crs=4326).to_file(path)
    columns, said = read(path)
    assert set(columns["name"]) == {"SÃO JOÃO", "黄河", "Peñón"}
    assert len(said) == 1
