import numpy as np
import openpyxl
import pandas as pd
import pytest

from stormgrid import InputError
from stormgrid.landuse.legend import Legend
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.loads.crosswalk import make_crosswalk

CLEAN = "code,name,impervious,TSS,Cu\n1,café,0.42,1200.5,0.095\n2,park,0,,0.055\n"


def table_from(folder, content):
    path = folder / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_coefficients(path)


def assert_clean(table):
    assert (table.codes, table.names, table.pollutants) == (
        ("1", "2"),
        ("café", "park"),
        ("TSS", "Cu"),
    )
    np.testing.assert_allclose(table.runoff_coefficient, [0.394, 0.1])
    np.testing.assert_allclose(table.concentration_mg_l, [[1200.5, np.nan], [0.095, 0.055]])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", ",checked by\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        "My coefficients, 2024\n\n" + CLEAN.replace("\n", ",,\n,,,,\n") + "Source: our survey\n",
        CLEAN.replace("0.42", "42%").replace("1200.5", '"1,200.5"').replace(",,", ",n/a,"),
        " Code ,NAME,Impervious (%),TSS (mg/L),Cu (µg/L),TSS_cv\n"
        "01,café,42,1200.5,95,0.3\n2.0,park,0,,55,\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    assert_clean(table_from(tmp_path, content))


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet()
    sheet.append(CLEAN.split("\n")[0].split(","))
    sheet.append([1, "café", 0.42, 1200.5, 0.095])
    sheet.append([2, "park", 0, None, 0.055])
    book.save(tmp_path / "table.xlsx")
    assert_clean(load_coefficients(tmp_path / "table.xlsx"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "2,again,0,1,1\n", "class '2' twice"),  # pitfall 27
        (CLEAN.replace("0.42", "42"), "line 2.*from 0 to 1"),
        (CLEAN.replace("0.055", "-1"), "line 3.*0 or more"),
        (CLEAN.replace("0.055", "<5"), "line 3.*not a number"),
        (CLEAN.replace("0.42", "0,42"), "under no heading"),
        (CLEAN.replace("0.42", ""), "line 2, is incomplete"),
        (CLEAN.replace("Cu", "turbidity (NTU)"), "masses"),
        (CLEAN.replace("Cu", "E. coli (mg/L)"), "counted"),
        (CLEAN.replace("Cu", "tss"), "column 'tss' twice"),
        ("code;impervious;TSS\n1;0;1,234\n", "decimal or thousands"),
        ("a,b\n1,2\n", "no header row"),
        ("", "no header row"),
    ],
)
def test_a_bad_table_is_explained(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        table_from(tmp_path, content)


def test_santa_monica_is_parks_table_with_a_water_row(shared):
    table = load_coefficients("santa-monica")
    park = pd.read_csv(shared / "tables/santa-monica-coefficients.csv")
    assert table.names == (*park.name, "water")
    assert table.pollutants == tuple(park.columns[4:])
    found = np.vstack([table.impervious, table.runoff_coefficient, table.concentration_mg_l]).T
    np.testing.assert_array_equal(found, np.vstack([park.iloc[:, 2:], np.zeros(12)]))


def test_nlcd_is_model_my_watersheds_table(shared):
    table, checked = load_coefficients("nlcd"), set()
    text = (shared / "reference/coefficients.md").read_text()
    for line in text[text.index("| 11 water") : text.index("TSS differs")].strip().split("\n"):
        label, *values = line.strip("| ").split(" | ")
        codes = {"41-43": "41 42 43", "90,": "90 95"}.get(label.split()[0], label.split()[0])
        for code in codes.split():
            row = table.codes.index(code)
            assert table.concentration_mg_l[:, row].tolist() == list(map(float, values[:4]))
            checked.add(code)
    assert checked == set(table.codes)
    assert table.impervious[2:6].tolist() == [0.2, 0.38, 0.65, 0.85]
    np.testing.assert_allclose(table.runoff_coefficient, [0, *(0.7 * table.impervious[1:] + 0.1)])


def test_bare_numbers_never_join_a_table_without_a_standard_legend():
    table = load_coefficients("santa-monica")
    with pytest.raises(InputError, match=r"classes 5, 6 have no row.*\[land_use.classes\]"):
        make_crosswalk(Legend((5, 6)), table)
    with pytest.raises(InputError, match="no row"):
        make_crosswalk(Legend(("05", "water")), table)
    assert make_crosswalk(Legend((5, 6)), table, {"5": "Open", 6: 8}).row_names == ["open", "water"]
    by_name = make_crosswalk(Legend(("R-1", "Single Family")), table, {"r-1": "single_family"})
    assert (by_name.rows, by_name.matched_by) == ((0, 0), ("classes", "name"))


def test_unknown_rows_and_tables_get_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'industrial'"):
        make_crosswalk(Legend((1,)), load_coefficients("santa-monica"), {1: "industry"})
    with pytest.raises(InputError, match="Did you mean 'nlcd'"):
        load_coefficients("ncld")
