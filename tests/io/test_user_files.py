"""Files as people save them."""

import shutil
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely

import stormgrid
from stormgrid import InputError, StormgridWarning
from stormgrid.accuracy.matrix_file import read_matrix
from stormgrid.io.vectors import read_vector
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.water.field import read_field_samples
from tests.synthetic import answer, layer, pixel_box

TABLES = {
    "coefficients": (
        [["Code", "Name", "Impervious", "Cu (µg/L)"], [7, "forêt", 0.25, 12.5]],
        lambda path: load_coefficients(path).concentration_mg_l.tolist(),
        [[0.0125]],
    ),
    "matrix": (
        [["map\\reference", "a", "é"], ["a", 5, 1], ["é", 2, 9]],
        lambda path: read_matrix(str(path)).counts.tolist(),
        [[5, 1], [2, 9]],
    ),
    "points": (
        [["LONGITUDE", " Latitude ", "basin"], [-78.5, 35.25, "0302"]],
        lambda path: [(p.geometry.x, p.basin) for p in read_vector(path, "layer").itertuples()],
        [(-78.5, "0302")],
    ),
    "field": (
        [["lon", "lat", "Sample Date", "Secchi"], [-78.5, 35.25, "2020-06-01", 1.5]],
        lambda path: read_field_samples(path, None)[1].value.tolist(),
        [1.5],
    ),
}


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize(
    ("separator", "encoding"),
    [(",", "utf-8-sig"), ("\t", "utf-16"), (";", "cp1252"), (None, "xlsx")],
)
def test_every_table_has_the_same_reader(tmp_path, kind, separator, encoding):
    (header, *body), read, expected = TABLES[kind]
    rows = [["Données 2020"], [], header, [""] * len(header), *body]
    path = tmp_path / ("table.csv" if separator else "table.xlsx")
    if separator:
        text = "\r\n".join(separator.join(map(str, row)) for row in rows)
        path.write_bytes((text.replace(".", ",") if separator == ";" else text).encode(encoding))
    else:
        workbook(path, notes=[["See the next sheet"]], data=rows)
    assert read(path) == expected


def test_a_workbooks_percent_cells_and_its_second_table(tmp_path):
    rows = [["code", "impervious (%)", "TSS"], [1, 0.42, 1.234], [2, 30, 5]]
    book = workbook(path := tmp_path / "table.xlsx", new=rows, old=rows)
    with pytest.raises(InputError, match="sheets 'new', 'old'"):
        load_coefficients(path)
    book["old"].sheet_state, book["new"]["B2"].number_format = "hidden", "0%"
    book.save(path)
    table = load_coefficients(path)
    assert (table.impervious.tolist(), table.concentration_mg_l.tolist()) == (
        [0.42, 0.3],
        [[1.234, 5]],
    )


@pytest.mark.parametrize("inner", ["", "My basins/shape/"])
def test_a_zipped_shapefile_keeps_its_leading_zeros(town, inner):
    (parts := town.folder / "parts" / inner).mkdir(parents=True)
    layer([pixel_box(0, 10, 50, 90)], huc12=["030202010801"]).to_file(parts / "wbd.shp")
    shutil.make_archive(town.folder / "wbd", "zip", town.folder / "parts")
    with zipfile.ZipFile(town.folder / "wbd.zip", "a") as archive:
        archive.writestr("__MACOSX/._wbd.shp", b"junk")
    stormgrid.run(town.map_pipeline(area={"watersheds": "wbd.zip"}))
    assert "\n030202010801," in (town.out / "watersheds.csv").read_text()
    answer("export", town.out, "--layers", "tables")
    assert (
        openpyxl.load_workbook(town.out / "export/tables.xlsx")["watersheds"]["A2"].value
        == "030202010801"
    )


def test_several_layers_z_values_and_an_invalid_ring(town):
    (a, b), (c, d) = np.reshape(pixel_box(0, 10, 40, 50).bounds, (2, 2))
    bow_tie = shapely.Polygon([(a, b, 9), (c, d, 9), (c, b, 9), (a, d, 9)])
    layer([bow_tie], name=["tie"]).to_file(town.basins, layer="odd")
    with pytest.raises(InputError, match="several layers: 'basins', 'odd'"):
        stormgrid.run(town.map_pipeline())
    with pytest.warns(StormgridWarning, match="1 invalid shapes"):
        stormgrid.run(town.map_pipeline(area={"layer": "odd"}))
    assert pd.read_csv(town.out / "watersheds.csv").area_ha[0] == pytest.approx(
        800 * 0.09, rel=0.002
    )


@pytest.mark.parametrize("dates", ["2020", "2020-06-01", "[2020-06-01]", "2020-06-01T15:30:00Z"])
def test_bare_dates_in_a_pipeline(town, dates):
    path = town.pipeline()
    path.write_text(path.read_text().replace("[scenes]", f"[scenes]\ndates = {dates}"))
    assert len(stormgrid.run(path, dry_run=True).record["scenes"]) == 1


@pytest.mark.parametrize(
    "written", [r'"data\gis\basins.gpkg"', r"'data\gis\basins.gpkg'", r'"data\basins.gpkg"']
)
def test_a_backslash_path_is_shown_mended(town, written):
    path = town.pipeline()
    path.write_text(path.read_text().replace('"basins.gpkg"', written))
    with pytest.raises(InputError, match=written[1:-1].replace("\\", "/")):
        stormgrid.run(path)


@pytest.mark.parametrize(
    "heading",
    [
        "Cu_ppb",
        "Cu \uff08µg/L\uff09",
        "Cu ugL",
        "Cu_ug_per_L",
        "Cu ugL-1",
        "Cu [µg l⁻¹]",
        "Cu (mg/m³)",
        "Cu (mcg per litre)",
        "Cu, UG/L",
    ],
)
def test_a_unit_however_it_is_spelt(tmp_path, heading):
    (tmp_path / "t.tsv").write_text(
        f"OBJECTID\tcode\timpervious\t{heading}\n1\t7\t0.5\t20\n", "utf-8"
    )
    table = load_coefficients(tmp_path / "t.tsv")
    assert (table.pollutants, table.concentration_mg_l.item()) == (("Cu",), 0.02)
