"""Reading water samples. All the tables here are synthetic."""

import csv
import io
import zipfile

import openpyxl
import pandas as pd
import pytest

from stormgrid.errors import InputError, recording_warnings
from stormgrid.monitoring.sites import read_samples

SITES = ["Mill Creek", "12", "1.2", "USGS-0100"]
POLLUTANTS = ["TSS", "TP", "TN", "NO2_3", "BOD", "Zn", "soluble_P", "fecal_coliform"]
DAY = "2023-06-01"


@pytest.fixture
def read(tmp_path):
    def read(content, pollutants=POLLUTANTS, sites=SITES):
        path = tmp_path / "samples"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with recording_warnings(quietly=True) as warnings:
            return read_samples(path, sites, pollutants), " ".join(warnings)

    return read


def found(samples):
    rows = samples.concentrations.itertuples()
    return [(row.pollutant, pytest.approx(row.value, rel=1e-3), row.censored) for row in rows]


def one_storm(headings, *rows):
    return "\n".join([f"watershed,date,{headings}", *(f"Mill Creek,{DAY},{row}" for row in rows)])


@pytest.mark.parametrize(
    ("heading", "pollutant", "value"),
    [
        ("TP", "TP", 2),
        ("TP (µg/L)", "TP", 0.002),
        ("TP_ug_L", "TP", 0.002),
        ("Total Phosphorus (TP) [mg P/L]", "TP", 2),
        ("Phosphorus (mg/L as PO4)", "TP", 0.6523),
        ("zinc (total recoverable) (ppb)", "Zn", 0.002),
        ("NO2+NO3", "NO2_3", 2),
        ("dissolved NOx as NO3 (mg/L)", "NO2_3", 0.4518),
        ("BOD5", "BOD", 2),
        ("Total Suspended Solids", "TSS", 2),
        ("Phosphorus (dissolved)", "soluble_P", 2),
        ("Fecal Coliform (MPN/100 mL)", "fecal_coliform", 2),
    ],
)
def test_headings(read, heading, pollutant, value):
    samples, warnings = read(one_storm(heading, "2"))
    assert found(samples) == [(pollutant, value, 0)]
    assert not warnings


def test_pollutants_are_spelt_as_in_the_coefficient_table(read):
    samples, _ = read(one_storm("TN,TP,BOD", "1,2,3"), ["n", "p", "BOD5"])
    assert found(samples) == [("n", 1, 0), ("p", 2, 0), ("BOD5", 3, 0)]


@pytest.mark.parametrize(
    ("cell", "value", "censored"),
    [
        ("<0.05", 0.05, -1),
        ('"< 0,05"', 0.05, -1),
        ("0.05 U", 0.05, -1),
        ("ND (0.05)", 0.05, -1),
        (">24000", 24000, 1),
        ("0.3 J", 0.3, 0),
        ("E0.3", 0.3, 0),
        ("3E-2", 0.03, 0),
    ],
)
def test_cells(read, cell, value, censored):
    assert found(read(one_storm("TP,Zn", f"{cell},"))[0]) == [("TP", value, censored)]


@pytest.mark.parametrize("cell", ["ND", "BDL", "0"])
def test_a_non_detect_without_a_limit_is_below_the_lowest_known(read, cell):
    samples, warnings = read(f"site,date,TP\n12,{DAY},{cell}\n12,2023-07-01,0.2\n1.2,{DAY},0.4")
    assert found(samples) == [("TP", 0.4, 0), ("TP", 0.2, -1), ("TP", 0.2, 0)]
    assert "no limit, on line 2" in warnings


def test_a_column_of_qualifiers_censors_its_pollutant(read):
    samples, _ = read(one_storm("TP_flag,TP,Zn", "<,0.1,0.2"))
    assert found(samples) == [("TP", 0.1, -1), ("Zn", 0.2, 0)]


def test_sites_match_loosely_only_where_that_is_unambiguous(read):
    table = "outfall,date,TP\n" + "\n".join(f"{s},{DAY},1" for s in ("MILLCREEK", "0012", "1.2"))
    assert list(read(table)[0].concentrations["site"]) == ["1.2", "12", "Mill Creek"]
    with pytest.raises(InputError, match="line 2"):
        read(f"site,date,TP\n12.0,{DAY},1", sites=["012", "12"])


@pytest.mark.parametrize(
    ("cells", "value", "censored"),
    [(("1", "3"), 2, 0), (("<1", "<3"), 2, -1), (("<1", "3.5"), 2, 0), (("1", ">3"), 2, 1)],
)
def test_samples_of_one_storm_are_averaged(read, cells, value, censored):
    assert found(read(one_storm("TP", *cells))[0]) == [("TP", value, censored)]


@pytest.mark.parametrize(
    ("row", "value", "censored"), [(",1,0.5", 1.5, 0), ("4,1,0.5", 4, 0), (",<1,0.1", 1.1, -1)]
)
def test_total_nitrogen_is_summed_where_it_was_not_measured(read, row, value, censored):
    assert found(read(one_storm("TN,TKN,NOx", row), ["TN"])[0]) == [("TN", value, censored)]


def test_dissolved_metal_and_nitrate_alone_stand_for_nothing_else(read):
    samples, warnings = read(one_storm("TP,Zn (dissolved),nitrate,pH", "1,2,3,7"))
    assert found(samples) == [("TP", 1, 0)]
    assert "'Zn (dissolved)', 'pH', which is not used" in warnings
    assert "'NO3', which is not used" in warnings


def test_the_long_form(read):
    rows = ("Zinc,total,50,ug/L,U", "Zinc,dissolved,9,ug/L,", "rain,,1,in,", "runoff,,2,L,")
    samples, _ = read(one_storm("parameter,fraction,result,units,qualifier", *rows))
    assert found(samples) == [("Zn", 0.05, -1)]
    assert samples.storms[["rain_mm", "runoff_m3"]].to_numpy().tolist() == [[25.4, 0.002]]


@pytest.mark.parametrize(
    ("heading", "column", "value"),
    [
        ("runoff (in)", "runoff_mm", 25.4),
        ("runoff_m3", "runoff_m3", 1),
        ("Runoff volume (ft³)", "runoff_m3", 0.0283168),
        ("volume (gallons)", "runoff_m3", 0.00378541),
        ("runoff (acre-feet)", "runoff_m3", 1233.48),
    ],
)
def test_rain_and_runoff(read, heading, column, value):
    samples, warnings = read(one_storm(f"rain_in,{heading}", "0.5,1"))
    assert samples.storms[["rain_mm", column]].iloc[0].tolist() == pytest.approx(
        [12.7, value], rel=1e-5
    )
    assert ("more runoff than rain on line 2" in warnings) == (column == "runoff_mm")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (f"site,date,TP\nMil Creek,{DAY},1", "line 2, has 'Mil Creek'.*Did you mean 'Mill Creek'"),
        ("site,date,TP\n12,soon,1", "line 2, has 'soon'"),
        (one_storm("TP", "-9"), "line 2, has '-9'.*negative"),
        (one_storm("TP", "0.3 R"), "line 2, has '0.3 R'"),
        (one_storm("TP (mg/kg)", "1"), "'mg/kg', which is not a known unit"),
        (one_storm("TP mg/kg", "1"), "'mg/kg', which is not a known unit"),
        (one_storm("pollutant,value,unit", "TP,1,lb"), "line 2, has 'TP' in 'lb'"),
        (one_storm("TP,rain", "1,2"), "'rain', with no unit"),
        (one_storm("TP,units", "1,ug/L"), "could apply to any pollutant"),
        (one_storm("TP,phosphorus", "1,2"), "mean the same"),
        (one_storm("pH", "7"), "has no result"),
    ],
)
def test_bad_tables_are_refused(read, table, message):
    with pytest.raises(InputError, match=message):
        read(table)


# Each field's heading in WQX 2.2 and 3.0, and its cell unless a test gives another.
PORTAL = {
    "station": ("MonitoringLocationIdentifier", "Location_Identifier", "USGS-0100"),
    "name": ("MonitoringLocationName", "Location_Name", ""),
    "date": ("ActivityStartDate", "Activity_StartDate", DAY),
    "activity": ("ActivityTypeCode", "Activity_TypeCode", "Sample-Routine"),
    "medium": ("ActivityMediaName", "Activity_Media", "Water"),
    "event": ("HydrologicEvent", "Activity_HydrologicEvent", "Storm"),
    "what": ("CharacteristicName", "Result_Characteristic", "Phosphorus"),
    "fraction": ("ResultSampleFractionText", "Result_SampleFraction", "Total"),
    "form": ("MethodSpeciationName", "Result_MethodSpeciation", ""),
    "value": ("ResultMeasureValue", "Result_Measure", "1.234"),
    "unit": ("ResultMeasure/MeasureUnitCode", "Result_MeasureUnit", "mg/l"),
    "status": ("ResultStatusIdentifier", "Result_MeasureStatusIdentifier", "Accepted"),
    "condition": ("ResultDetectionConditionText", "Result_ResultDetectionCondition", ""),
    "limit": ("DetectionQuantitationLimitMeasure/MeasureValue", "DetectionLimit_MeasureA", "20"),
    "limit_unit": (
        "DetectionQuantitationLimitMeasure/MeasureUnitCode",
        "DetectionLimit_MeasureUnitA",
        "ug/l",
    ),
}


def download(*rows, version=0, separator=","):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator)
    writer.writerow(field[version] for field in PORTAL.values())
    writer.writerows([row.get(key, field[2]) for key, field in PORTAL.items()] for row in rows)
    return text.getvalue()


@pytest.mark.parametrize("version", [0, 1])
@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ({}, ("TP", 1.234, 0)),
        ({"medium": "water.", "value": "\uff11.5"}, ("TP", 1.5, 0)),
        ({"unit": "mg/l PO4"}, ("TP", 0.4025, 0)),
        ({"fraction": "Filtered field and/or lab"}, ("soluble_P", 1.234, 0)),
        ({"value": "", "unit": "", "condition": "Not Detected"}, ("TP", 0.02, -1)),
        ({"value": "0"}, ("TP", 0.02, -1)),
        ({"condition": "Present Above Quantification Limit"}, ("TP", 1.234, 1)),
        (
            {"what": "Nitrogen, mixed forms (NH3), (NH4), organic, (NO2) and (NO3)"},
            ("TN", 1.234, 0),
        ),
        (
            {"what": "Nitrate + Nitrite", "fraction": "Dissolved", "form": "as NO3"},
            ("NO2_3", 0.2788, 0),
        ),
        ({"what": "Total suspended solids", "fraction": "Suspended"}, ("TSS", 1.234, 0)),
        ({"what": "Fecal Coliform", "unit": "#/100ml"}, ("fecal_coliform", 1.234, 0)),
    ],
)
def test_portal_results(read, row, expected, version):
    samples, warnings = read(download(row, version=version))
    assert found(samples) == [expected]
    assert not warnings


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ({"station": "USGS-0200"}, "of other stations"),
        ({"what": "pH"}, "of other characteristics"),
        ({"fraction": "Suspended"}, "of other fractions"),
        ({"medium": "Sediment"}, "of media other than water"),
        ({"activity": "Quality Control Sample-Field Blank"}, "of quality control"),
        ({"status": "Rejected"}, "rejected or contaminated"),
        ({"event": "Routine sample"}, "not marked as taken in a storm"),
        ({"unit": "lb/day"}, "in the unit 'lb/day'"),
        ({"unit": ""}, "with no unit"),
        ({"value": "-1"}, "with a negative or unreadable value"),
        ({"date": "2023-13-45"}, "with an unreadable date"),
    ],
)
def test_portal_rows_that_are_left_out(read, row, reason):
    samples, warnings = read(download({}, {"value": "9"} | row))
    assert found(samples) == [("TP", 1.234, 0)]
    assert f"1 {reason} (line 3)" in warnings


def test_portal_stations(read):
    rows = ({"station": "CITY-0012"}, {"station": "CITY-7", "name": "MILL CREEK"})
    assert list(read(download(*rows))[0].concentrations["site"]) == ["12", "Mill Creek"]
    with pytest.raises(InputError, match="none is among the watersheds"):
        read(download({"station": "CITY-12"}, {"station": "STATE-12"}))


def test_a_download_without_storms_warns_and_one_without_results_is_refused(read):
    assert "base flow" in read(download({"event": ""}))[1]
    with pytest.raises(InputError, match="no result that can be used: 1 rejected"):
        read(download({"status": "Rejected"}))


def test_a_download_may_be_zipped_a_workbook_or_a_frame(read):
    zipped, workbook, book = io.BytesIO(), io.BytesIO(), openpyxl.Workbook()
    with zipfile.ZipFile(zipped, "w") as archive:
        archive.writestr("result.tsv", download({}, separator="\t"))
    for row in csv.reader(io.StringIO(download({}))):
        book.active.append(row)
    book.save(workbook)
    frame = pd.read_csv(io.StringIO(download({})))
    assert found(read(zipped.getvalue())[0]) == [("TP", 1.234, 0)]
    assert found(read(workbook.getvalue())[0]) == [("TP", 1.234, 0)]
    assert found(read_samples(frame, SITES, POLLUTANTS)) == [("TP", 1.234, 0)]


def test_a_download_may_have_more_cells_than_other_tables(read):
    header, row = download({}).splitlines()
    wide = [header + ",other" * 600, *[row + "," * 600] * 2_000]
    assert found(read("\n".join(wide))[0]) == [("TP", 1.234, 0)]
