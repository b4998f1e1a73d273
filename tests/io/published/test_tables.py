"""Tables in the layouts of other tools. All figures are invented."""

import numpy as np
import pytest
import rasterio
from affine import Affine
from odc.geo.geobox import GeoBox

import stormgrid
from stormgrid import InputError
from stormgrid.accuracy.matrix_file import read_matrix
from stormgrid.commands.summary import show_result
from stormgrid.errors import recording_warnings
from stormgrid.grid.coordinates import describe_crs
from stormgrid.grid.target import Region
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.monitoring.sites import read_samples
from stormgrid.water.field import read_field_samples
from stormgrid.zonal.zones import planning_cells

PLACE = Affine(100, 0, 500_000, 0, -100, 4_000_000)


def saved(folder, text):
    (folder / "table.csv").write_text(text, encoding="utf-8")
    return folder / "table.csv"


def load(folder, text):
    with recording_warnings(quietly=True) as said:
        return load_coefficients(saved(folder, text)), " ".join(said)


def run(folder, table, loads="rainfall_mm = 500", out="out"):
    """Over 12 ha of class 5 and 4 ha of class 7."""
    saved(folder, table)
    profile = {"width": 4, "height": 4, "count": 1, "dtype": "uint8", "transform": PLACE}
    with rasterio.open(folder / "map.tif", "w", crs="EPSG:6933", **profile) as file:
        file.write(np.tile(np.uint8([5, 5, 5, 7]), (1, 4, 1)))
    (folder / "run.toml").write_text(
        '[land_use]\nmap = "map.tif"\n[loads]\ncoefficients = "table.csv"\nsoil_groups = "C"\n'
        f'{loads}\n[output]\npath = "{out}"\n'
    )
    return stormgrid.run(folder / "run.toml")


def test_a_retention_device_takes_up_runoff_as_in_invest(tmp_path):
    table = (
        "lucode,rc_a,rc_b,rc_c,rc_d,pe_a,pe_b,pe_c,pe_d,emc_p\n"
        "5,0.6,0.7,0.9,0.9,0,0,0,0,2\n7,-2,-2,-1.5,-1,2,2,2,1,2\n"
    )
    record = run(tmp_path, table).record
    assert record["runoff_m3"] == pytest.approx((12 * 0.9 - 4 * 1.5) * 5_000)
    assert record["p_kg"] == pytest.approx(48)
    with pytest.raises(InputError, match="Leave an unknown one blank"):
        load(tmp_path, table.replace("-1.5", "-9999"))


def test_a_table_without_pollutants_gives_volumes(tmp_path, capsys):
    result = run(tmp_path, "lucode,rc_a,rc_b,rc_c,rc_d\n5,0,0,0.5,1\n7,0,0,0.25,1\n")
    assert result.totals["runoff_m3"].sum() == pytest.approx(35_000)
    assert not [name for name in result.totals if "_kg" in name]
    assert "35,000 m³" in (result.path / "report.html").read_text(encoding="utf-8")
    show_result(result)
    assert "35,000" in capsys.readouterr().out


def test_qnspects_table_runs_by_its_curve_numbers_and_its_gaps_stay_gaps(tmp_path):
    table = (
        "lc_value,lc_name,cn_a,cn_b,cn_c,cn_d,c_factor,lead,atrazine\n"
        "5,Paved,100,100,100,100,0.2,0.5,2\n7,No Data,0,0,0,0,0,0,0\n"
    )
    record = run(tmp_path, table, "storm_mm = 40").record
    assert record["pollutants"] == ["lead", "atrazine"]
    assert (record["mapped_ha"], record["lead_kg"]) == pytest.approx((12, 2.4))


def test_opennspects_curve_numbers_may_be_fractions(tmp_path):
    text = "Value,Name,CN-A,CN-B,CN-C,CN-D,CoverFactor,W_WL,TSS\n3,Town,0.7,0.8,0.85,0.9,0.1,0,9\n"
    table, _ = load(tmp_path, text)
    assert (table.codes, table.names, table.pollutants) == (("3",), ("Town",), ("TSS",))
    np.testing.assert_allclose(table.curve_number, [[70, 80, 85, 90]])


@pytest.mark.parametrize(
    "heading",
    [
        *("TN_kg_ha", "TSS (kg/ha/yr)", "TP_lb_ac_yr", "Zn_mg_kg", "area_ha", "Area (acres)"),
        *("usle_p", "root_depth", "Kc", "mannings_n", "pH", "TSS_load", "tree cover (%)", "Count"),
    ],
)
def test_another_quantity_is_no_pollutant(tmp_path, heading):
    table, said = load(tmp_path, f"code,impervious,TSS,{heading}\n1,0.5,80,3\n")
    assert table.pollutants == ("TSS",)
    assert heading in said


def test_a_plain_column_is_a_pollutant_unless_the_table_serves_other_models(tmp_path):
    assert load(tmp_path, "lucode,cn,diuron\n1,80,3\n")[0].pollutants == ("diuron",)
    shared = "lucode,cn,usle_c,diuron\n1,80,0.1,3\n"
    assert load(tmp_path, shared)[0].pollutants == ()
    assert load(tmp_path, shared.replace("diuron", "diuron (mg/L)"))[0].pollutants == ("diuron",)


@pytest.mark.parametrize(
    "head",
    [
        "code,impervious_pct,Zn_ug,Ecoli_cfu_100ml,TN_mgN_L",
        "code,impervious (%),Zn_ppb,Ecoli,TN\n,-,-,-,-",
        "code,% impervious,Zn (ug/L),Ecoli_MPN,TN (mg/L as N)",
        "code,impervious,Zn,Ecoli,TN\n,%,µg/L,CFU/100 mL,mg/L",
        "code,impervious,Zn_ug,Ecoli,TN\nUnits,(%),[ppb],MPN/100mL,-",
    ],
)
def test_units_in_a_heading_or_under_it(tmp_path, head):
    table, said = load(tmp_path, f"{head}\n1,40,150,2000,3\n")
    assert (table.pollutants, table.impervious[0], said) == (("Zn", "Ecoli", "TN"), 0.4, "")
    np.testing.assert_allclose(table.stated_concentrations.ravel(), [0.15, 2000, 3])


def test_a_unit_is_not_overlooked_within_a_heading(tmp_path):
    table, _ = load(tmp_path, "code,impervious,Zn_ug_l_mean\n1,0,50\n")
    assert (table.pollutants, table.concentration_mg_l[0, 0]) == (("Zn_mean",), 0.05)
    with pytest.raises(InputError, match="umol_l"):
        load(tmp_path, "code,impervious,TN_umol_l\n1,0,50\n")


def test_two_units_for_one_column_are_refused(tmp_path):
    with pytest.raises(InputError, match="names another"):
        load(tmp_path, "code,impervious,Zn (mg/L)\n,,ug/L\n1,0,5\n")


@pytest.mark.parametrize("label", ["Total,", ",TOTALS:", "99,Grand total", ",Average", ","])
def test_a_row_of_totals_is_no_class(tmp_path, label):
    text = f"code,name,impervious,TSS\n1,Total Oil depot,0.9,10\n2,average,0.4,5\n{label},1.3,15\n"
    assert load(tmp_path, text)[0].codes == ("1", "2")


def test_units_and_totals_in_the_other_tables(tmp_path):
    text = "site,date,Zn\n,yyyy-mm-dd,ug/L\nA,2021-05-03,250\nMean,,250\n"
    found = read_samples(saved(tmp_path, text), ["A"], ["Zn"]).concentrations
    assert found["value"].tolist() == [0.25]
    text = "site,lon,lat,date,chl\n,degrees,degrees,,ug/L\nA,10,50,2021-05-03,7\nTotal,,,,7\n"
    assert read_field_samples(saved(tmp_path, text), "chl")[1]["value"].tolist() == [7]
    text = "map\\reference,a,b,area\n,pixels,pixels,ha\na,5,1,30\nb,2,6,9\nGrand Total,7,7,39\n"
    matrix = read_matrix(saved(tmp_path, text))
    assert (matrix.counts.tolist(), matrix.area_unit) == ([[5, 1], [2, 6]], "ha")


def test_a_box_round_most_of_the_globe_does_not_cross_the_antimeridian():
    assert Region.of_bbox((-179, -10, 179, 10)).bbox == (-179, -10, 179, 10)


def test_a_crs_without_a_code_is_named():
    wkt = rasterio.CRS.from_proj4("+proj=laea +lat_0=12 +lon_0=7 +datum=WGS84").to_wkt()
    assert describe_crs(wkt) == "a custom Lambert Azimuthal Equal Area projection"
    assert describe_crs(wkt.replace("unknown", "County_Grid", 1)) == "County Grid"
    assert describe_crs("EPSG:32617") == "EPSG:32617"


def test_a_cell_is_no_smaller_than_a_pixel():
    grid = GeoBox((20, 20), PLACE, "EPSG:32617")
    with pytest.raises(InputError, match=r"pixel, which is 100 m.*1000"):
        planning_cells(grid, 1)
    assert len(planning_cells(grid, 1000).names) == 4
