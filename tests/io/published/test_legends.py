"""Maps in published legends, and maps that name their own classes. All are synthetic."""

import json
import warnings
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import rasterio.shutil

import stormgrid
from stormgrid.commands.init.api import write_starter
from stormgrid.commands.init.sections import InitOptions
from stormgrid.errors import InputError, recording_warnings
from stormgrid.io.class_names import names_in_asset, read_class_names
from stormgrid.io.rasters import open_raster
from stormgrid.landuse.clues import Clues
from stormgrid.landuse.legend import Legend
from stormgrid.loads.coefficients import BUILT_IN, load_coefficients
from stormgrid.loads.crosswalk import make_crosswalk, rows_of_legend
from stormgrid.loads.legends import LEGENDS, known_legend
from tests.synthetic import CRS, TRANSFORM

CORINE = {2: "Discontinuous urban fabric", 23: "Broad-leaved forest", 24: "Coniferous forest"}
AS_NLCD = [22, 41, 42]
HOUSING = "developed_low_intensity"


def write_map(path, codes, **tags):
    values = np.tile(np.repeat(np.array(codes, "uint16"), 4), (4, 1))
    size = {"height": 4, "width": values.shape[1], "count": 1, "dtype": "uint16"}
    with rasterio.open(path, "w", crs=CRS, transform=TRANSFORM, **size) as file:
        file.write(values, 1)
        file.update_tags(**tags)
    return path


def beside(path, inner):
    text = f'<PAMDataset><PAMRasterBand band="1">{inner}</PAMRasterBand></PAMDataset>'
    path.with_name(f"{path.name}.aux.xml").write_text(text)
    return path


def categories(path, names):
    listed = "".join(f"<Category>{names.get(at, '')}</Category>" for at in range(max(names) + 1))
    return beside(path, f"<CategoryNames>{listed}</CategoryNames>")


def attribute_table(path, names):
    fields = "".join(
        f'<FieldDefn index="{at}"><Name>{name}</Name><Type>{kind}</Type></FieldDefn>'
        for at, (name, kind) in enumerate([("VALUE", 0), ("Class_Names", 2)])
    )
    rows = "".join(
        f'<Row index="{at}"><F>{code}</F><F>{name}</F></Row>'
        for at, (code, name) in enumerate(names.items())
    )
    return beside(path, f"<GDALRasterAttributeTable>{fields}{rows}</GDALRasterAttributeTable>")


def erdas(path, names):
    attribute_table(path, dict.fromkeys(range(max(names)), "") | names)
    rasterio.shutil.copy(path, path.with_suffix(".img"), driver="HFA")
    return path.with_suffix(".img")


def esri(path, names):
    frame = pd.DataFrame({"Value": list(names), "Count": 16, "LABEL3": list(names.values())})
    pyogrio.write_dataframe(frame, f"{path}.vat.dbf", driver="ESRI Shapefile")
    return path


def qgis(path, names):
    entries = "".join(f'<paletteEntry value="{k}" label="{name}"/>' for k, name in names.items())
    path.with_suffix(".qml").write_text(f"<qgis>{entries}</qgis>")
    return path


def legend_tag(path, names):
    return write_map(path, list(names), legend="\n".join(f"{k}  {v}" for k, v in names.items()))


def run(path, **keys):
    out = path.parent / "out"
    loads = {"coefficients": "nlcd", "rainfall_mm": 1000}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        land_use = {"map": path, **keys}
        stormgrid.run({"land_use": land_use, "loads": loads, "output": {"path": out}})
    return json.loads((out / "run.json").read_text())


def joined(codes, classes=None, names=None, stated=None, **clues):
    table, clues = load_coefficients("nlcd"), Clues(names or {}, **clues)
    with recording_warnings(quietly=True) as said:
        made = make_crosswalk(Legend(tuple(codes)), table, classes, clues=clues, stated=stated)
    return [None if row is None else int(table.codes[row]) for row in made.rows], " ".join(said)


@pytest.mark.parametrize("store", [categories, attribute_table, erdas, esri, qgis, legend_tag])
def test_names_are_read_wherever_they_are_kept(tmp_path, store):
    path = store(write_map(tmp_path / "map.tif", list(CORINE)), CORINE)
    assert read_class_names(open_raster(path, "map")) == CORINE


@pytest.mark.parametrize("store", [categories, esri])
def test_names_are_read_inside_a_zip(tmp_path, store):
    raster = open_raster(store(write_map(tmp_path / "map.tif", list(CORINE)), CORINE), "map")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for file in tmp_path.glob("map.*"):
            archive.write(file, file.name)
    assert (
        read_class_names(replace(raster, href=f"/vsizip/{{{tmp_path}/all.zip}}/map.tif")) == CORINE
    )


def test_names_in_flags_and_in_stac(tmp_path):
    path = write_map(tmp_path / "map.tif", [1], flag_values="{1,2}", flag_meanings="sea town")
    assert read_class_names(open_raster(path, "map")) == {1: "sea", 2: "town"}
    assert names_in_asset({"classification:classes": [{"value": 1, "name": "sea"}]}) == {1: "sea"}
    assert names_in_asset({"file:values": [{"values": [1], "summary": "sea"}]}) == {1: "sea"}


@pytest.mark.parametrize("key", LEGENDS)
def test_every_class_has_a_row_in_every_table_and_names_tell_the_legend(key):
    known = known_legend(key)
    legend = Legend(tuple(known.rows))
    for table in map(load_coefficients, BUILT_IN):
        assert None not in make_crosswalk(legend, table, stated=key).rows
    assert joined(known.rows, names=known.names) == joined(known.rows, stated=key)


@pytest.mark.parametrize(
    ("codes", "given", "rows", "remark"),
    [
        ([22], {}, [22], ""),
        ([11, 22, 41, 82, 99], {"classes": {99: 24}}, [11, 22, 41, 82, 24], ""),
        ([1, 2, 22, 82], {"classes": {1: 24, 2: 41}}, [24, 41, 22, 82], ""),
        ([90, 95], {}, [90, 95], "WorldCover"),
        ([11, 12, 21], {}, [11, 12, 21], "C-CAP"),
        ([11, 12, 21], {"file_name": "nc_2016_ccap.tif"}, [43, 52, 11], "C-CAP"),
        ([90, 95], {"codes": (10, 50, 90, 95)}, [95, 90], "WorldCover"),
        ([112, 311, 512, 999], {}, [22, 41, 11, None], "CORINE"),
        ([21, 23, 41, 85], {"classes": {85: 21}}, [22, 24, 41, 21], "NLCD 1992"),
        ([21], {"names": {21: "Low Intensity Residential"}}, [22], ""),
        ([11, 21], {"names": {11: "Mixed Forest", 21: "Open Water"}}, [43, 11], ""),
        ([71, 81], {"names": {71: "Herbaceous", 81: "Hay/Pasture"}}, [71, 81], ""),
        ([2, 23, 24], {"stated": "corine"}, AS_NLCD, ""),
        ([2, 23, 24], {"stated": "NLCD", "classes": {2: 22}}, [22, 23, 24], ""),
    ],
)
def test_a_legend_is_told_from_what_the_map_holds(codes, given, rows, remark):
    given = dict(given)
    table, clues = load_coefficients("nlcd"), Clues(given.pop("names", {}))
    clues = replace(clues, codes=given.pop("codes", ()), file_name=given.pop("file_name", ""))
    with recording_warnings(quietly=True) as said:
        made = make_crosswalk(Legend(tuple(codes)), table, clues=clues, **given)
    assert [None if row is None else int(table.codes[row]) for row in made.rows] == rows
    assert remark in said[0] if remark else not said


@pytest.mark.parametrize(
    ("codes", "given", "cause"),
    [
        ([2, 23, 24], {"classes": {2: HOUSING}}, 'legend = "corine"'),
        ([1, 2, 3, 11, 21], {"classes": {1: 24, 2: 22, 3: 82}}, "NLCD does not have"),
        ([10, 20, 30], {}, 'legend = "worldcover"'),
        ([11, 21], {"names": {11: "Residential", 21: "Cropland"}}, "calls 11 'Residential'"),
        ([11, 21], {"stated": "own"}, "no code is joined"),
        ([11], {"stated": "corrine"}, "Did you mean 'corine'"),
    ],
)
def test_codes_of_an_unknown_legend_are_refused(codes, given, cause):
    with pytest.raises(InputError, match=cause):
        joined(codes, **given)


def test_a_run_shows_the_names_and_follows_a_change_to_them(tmp_path):
    path = esri(write_map(tmp_path / "map.tif", [11, 21]), {11: "Mixed Forest", 21: "Open Water"})
    assert [(r["map_name"], r["row_code"]) for r in run(path)["join"]] == [
        ("Mixed Forest", "43"),
        ("Open Water", "11"),
    ]
    before = (tmp_path / "out/watersheds.csv").read_text()
    esri(path, {11: "Open Water", 21: "Developed, Open Space"})
    assert [r["row_code"] for r in run(path)["join"]] == ["11", "21"]
    assert (tmp_path / "out/watersheds.csv").read_text() != before


def test_a_legends_own_gap_stays_a_gap_when_the_run_is_used_again(tmp_path):
    run(write_map(tmp_path / "map.tif", [2, 23, 48]), legend="corine")
    runoff = stormgrid.estimate_loads(tmp_path / "out", "nlcd", 1000)["runoff"].to_numpy()
    np.testing.assert_allclose(runoff[0, ::4], [366, 100, np.nan], rtol=1e-5)


def test_python_and_assess_read_the_legend_as_a_run_does(tmp_path):
    def load(path, **keys):
        return float(stormgrid.estimate_loads(path, "nlcd", 1000, **keys)["load"].sum())

    same, bare = write_map(tmp_path / "same.tif", AS_NLCD), write_map(tmp_path / "b.tif", [*CORINE])
    named = attribute_table(write_map(tmp_path / "named.tif", list(CORINE)), CORINE)
    assert load(named) == load(bare, legend="corine") == load(same)
    with pytest.raises(InputError, match="corine"):
        load(bare, classes={2: HOUSING})
    with pytest.raises(InputError, match="corine"):
        stormgrid.assess(bare, bare, coefficients="nlcd", progress=False)
    for path, legend in ((named, None), (bare, "corine")):
        figures = stormgrid.assess(path, bare, coefficients="nlcd", legend=legend, progress=False)
        assert "TSS" in figures["load_weighted"]


def test_a_model_keeps_what_its_labels_names_told():
    rows = rows_of_legend(Legend((23, 24)), Clues(CORINE), None)
    assert make_crosswalk(Legend((23, 24)), load_coefficients("nsqd"), stored=rows).row_names == [
        "deciduous_forest",
        "evergreen_forest",
    ]


def test_init_lists_every_label_with_its_name(tmp_path):
    names = {1: "Town", 2: "Farmland", 3: "Lake", 11: "Oak forest", 21: "Sediment"}
    path = categories(write_map(tmp_path / "map.tif", list(names)), names)
    with pytest.warns(match="calls 11 'Oak forest'"):
        record = write_starter(tmp_path / "p.toml", InitOptions(map=str(path), rainfall_mm="900"))
    assert (record["guessed"][11], record["need_a_row"]) == ("mixed_forest", [1])
    assert all(name in (tmp_path / "p.toml").read_text() for name in names.values())


def test_only_takes_the_users_own_label(tmp_path):
    path = write_map(tmp_path / "map.tif", [1, 2, 3])

    def load(only, classes):
        scenario = {"name": "ponds", "steps": [{"only": [only], "removal": {"TSS": 0.5}}]}
        made = stormgrid.estimate_loads(path, "nlcd", 1000, classes=classes, scenario=scenario)
        return float(made["load"].sum())

    apart, shared = {1: HOUSING, 2: 41, 3: 11}, {1: HOUSING, 2: HOUSING, 3: 11}
    assert load(1, apart) == load(HOUSING, apart)
    with pytest.raises(InputError, match=f'only = ."{HOUSING}"'):
        load(1, shared)
    with pytest.raises(InputError, match="The rows are"):
        load(8, apart)
