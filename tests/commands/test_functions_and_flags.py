"""The Python functions give what their commands print, and no flag is ignored."""

import tomllib

import pandas as pd
import pytest

import stormgrid
from tests.synthetic import Town, answer, command, layer, pixel_box

MATRIX = "map\\reference,a,b\na,42,8\nb,4,46\n"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    town = Town(tmp_path_factory.mktemp("finished"))
    (town.folder / "matrix.csv").write_text(MATRIX)
    return town, stormgrid.run(town.map_pipeline(), progress=False)


@pytest.fixture
def result(finished, monkeypatch):
    monkeypatch.chdir(finished[0].folder)
    return finished[1]


def test_the_functions_return_what_the_commands_print(result, capsys):
    assert isinstance(result, stormgrid.RunResult)
    compared = stormgrid.compare(result, result.path, progress=False)
    exported = stormgrid.export(result, layers=["runoff", "load"], pollutants="TP", progress=False)
    assessed = stormgrid.assess(result, "labels.tif", loads=[0, 3, 1, 2], progress=False)
    assert capsys.readouterr() == ("", "")
    assert compared == answer("compare", "out", "out")
    assert exported == answer("export", "out", "--layers", "runoff,load", "--pollutants", "TP")
    assert assessed == answer("assess", "out", "labels.tif", "--loads", "0,3,1,2")
    assert exported["files"] == ["runoff.tif", "load_TP.tif"]


def test_a_geodataframe_as_the_reference(finished, result):
    patch = layer([pixel_box(0, 0, 12, 12)], use=[finished[0].truth[0, 0]])
    figures = stormgrid.assess(result, patch)
    assert (figures["overall_accuracy"], sum(map(sum, figures["matrix"]))) == (1, 144)


def test_dataframes_as_tables(finished, result):
    figures = stormgrid.assess(matrix=pd.read_csv("matrix.csv"), areas=[10, 30])
    assert figures == answer("assess", "--matrix", "matrix.csv", "--areas", "10,30")
    stormgrid.assess(result, sample=40, out="table.csv")
    points = pd.read_csv("table.csv")
    figures = stormgrid.assess(result, points.assign(reference=points.stratum))
    assert (figures["overall_accuracy"], figures["areas"]["caveat"]) == (1, None)


def test_bad_arguments(result):
    planned = stormgrid.run("town.toml", dry_run=True)
    with pytest.raises(stormgrid.InputError, match="dry run"):
        stormgrid.export(planned)
    with pytest.raises(stormgrid.InputError, match="GeoDataFrame was given for a run"):
        stormgrid.compare(result.totals, result)
    with pytest.raises(stormgrid.InputError, match="Give a map and reference"):
        stormgrid.assess(result)
    with pytest.raises(stormgrid.InputError, match="--seed is -1"):
        stormgrid.assess(result, sample=40, seed=-1)
    with pytest.raises(stormgrid.InputError, match="for each of 'a', 'b'"):
        stormgrid.assess(matrix="matrix.csv", loads=[1])


@pytest.mark.parametrize(
    ("usual", "unused"),
    [
        ("assess out labels.tif", "--areas=1,2,3,4 --seed=0 --out=p.gpkg --layer=x"),
        ("assess --matrix matrix.csv", "--column=x --layer=x --nodata=0 --seed=1 --out=p.gpkg"),
        ("assess out --sample 40", "--column=x --layer=x --loads=1 --coefficients=nlcd --areas=1"),
        ("export out --layers runoff,tables", "--pollutants=TSS"),
        (
            "init --map labels.tif --rainfall-mm 900",
            "--dates=2020 --catalog=x --layer=x --labels-layer=x --column=x",
        ),
    ],
)
def test_a_flag_that_does_not_apply_is_warned_of(finished, result, usual, unused):
    warnings = answer(*usual.split(), *unused.split())["warnings"]
    assert all("is not used, because" in warning for warning in warnings)
    flags = [flag.partition("=")[0] for flag in unused.split()]
    assert sorted(warning.split("`")[1] for warning in warnings) == sorted(flags)
    if usual.startswith("init"):
        written = tomllib.loads((finished[0].folder / "pipeline.toml").read_text())
        assert written["land_use"] == {"map": "labels.tif"}


def test_a_table_that_gives_no_weights_is_warned_of(finished, result):
    (finished[0].folder / "cn.csv").write_text("name,curve_number,TSS\na,70,10\nb,90,50\n")
    log = command("assess", "--matrix", "matrix.csv", "--coefficients", "cn.csv").stderr
    assert "does not weight errors by 'TSS'" in log


def test_large_seeds_draw_other_points(result):
    for seed in (0, 2000):
        stormgrid.assess(result, sample=40, seed=seed, out=f"{seed}.csv")
    assert set(pd.read_csv("0.csv").longitude) != set(pd.read_csv("2000.csv").longitude)
