"""Published figures, through the command."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio

import stormgrid
from tests.synthetic import answer, command, write_raster


def assessed(tmp_path, text, *options):
    (tmp_path / "matrix.csv").write_text(text)
    return answer("assess", "--matrix", tmp_path / "matrix.csv", *options)


@pytest.mark.parametrize(
    ("name", "expected"), [("naive", (0.7328, 0.6331)), ("mwst", (0.7677, 0.6726))]
)
def test_parks_matrices(shared, name, expected):
    path = shared / f"tables/park-matrix-{name}.csv"
    found, table = answer("assess", "--matrix", path), pd.read_csv(path, index_col=0)
    assert (found["overall_accuracy"], found["kappa"]) == pytest.approx(expected, abs=5e-5)
    assert found["producers_accuracy"][0] == table.iloc[0, 0] / table.iloc[0].sum()


def test_stefanovs_totals(shared):
    path = shared / "tables/stefanov-class-totals.csv"
    found, table = answer("assess", "--matrix", path), pd.read_csv(path)
    assert (found["overall_accuracy"], found["kappa"]) == pytest.approx((0.8522, 0.8385), abs=5e-5)
    for key in ("users_accuracy", "producers_accuracy", "conditional_kappa"):
        np.testing.assert_allclose(
            found[key], table[f"{key.removesuffix('_accuracy')}_pct"] / 100, atol=6e-5
        )


@pytest.mark.parametrize(
    ("rows", "expected"), [("a,42,8\nb,4,46", (0.88, 0.76)), ("b,3,47\nA,46,4", (0.93, 0.86))]
)
def test_zhou_and_wangs_matrices(tmp_path, rows, expected):
    found = assessed(tmp_path, f",a,b\n{rows}\n")
    assert (found["overall_accuracy"], found["kappa"]) == pytest.approx(expected)


def test_abelleras_weights(tmp_path):
    text = "map\\reference,w,l,m,h\nw,5,1,0,0\nl,0,5,2,0\nm,0,0,5,0\nh,1,0,0,5\n"
    found = assessed(tmp_path, text, "--loads", "0,0.71,4.82,7.23")["load_weighted"]["load"]
    table = [[1, 0.9, 0.33, 0], [0.9, 1, 0.61, 0.1], [0.33, 0.61, 1, 0.67], [0, 0.1, 0.67, 1]]
    np.testing.assert_allclose(found["neighbours"]["weights"], table, atol=5e-3)
    assert found["linear"]["weights"][1][2] == pytest.approx(0.43, abs=5e-3)
    assert found["neighbours"]["overall_accuracy"] == pytest.approx(
        (20 + 0.9 + 2 * 0.61) / 24, abs=1e-3
    )


def test_linear_weighted_kappa_matches_scikit_learn(tmp_path):
    from sklearn.metrics import cohen_kappa_score

    mapped, true = np.random.default_rng(0).integers(4, size=(2, 200))
    found = assessed(tmp_path, pd.crosstab(mapped, true).to_csv(), "--loads", "0,1,2,3")
    assert found["load_weighted"]["load"]["linear"]["kappa"] == pytest.approx(
        cohen_kappa_score(mapped, true, weights="linear")
    )


def test_olofssons_example(tmp_path):
    rows = "d,66,0,5,4,18000\ng,0,55,8,12,13500\nf,1,0,153,11,288000\nn,2,1,9,313,580500\n"
    found = assessed(tmp_path, f"map\\reference,d,g,f,n,area_ha\n{rows}")["areas"]
    np.testing.assert_allclose(found["area"], [21_158, 11_686, 285_770, 581_386], atol=1)
    np.testing.assert_allclose(found["area_ci95"], [6_158, 3_756, 15_510, 16_282], atol=1)
    expected = {
        "users_accuracy": [0.88, 0.7333, 0.9273, 0.9631],
        "users_accuracy_ci95": [0.074, 0.1008, 0.0397, 0.0205],
        "producers_accuracy": [0.7487, 0.8472, 0.9345, 0.9616],
        "producers_accuracy_ci95": [0.2133, 0.2544, 0.0343, 0.0184],
        "overall_accuracy": 0.9465,
        "overall_accuracy_ci95": 0.0185,
    }
    for key, value in expected.items():
        np.testing.assert_allclose(found[key], value, atol=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("map,a,b\na,1,2\nc,3,4", "the rows 'a', 'c'"),
        ("map,a,b\na,1,-2\nb,3,4", "line 2"),
        ("map,a,b\na,0,0\nb,0,0", "only zeros"),
    ],
)
def test_bad_matrices(tmp_path, text, message):
    (tmp_path / "matrix.csv").write_text(text)
    result = command("assess", "--matrix", tmp_path / "matrix.csv")
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.parametrize("name", ["points.gpkg", "points.csv"])
def test_drawing_labelling_and_assessing_points(town, name):
    wrong = np.where(np.indices(town.shape)[0] < 20, np.uint8(41), town.truth)
    write_raster(town.folder / "wrong.tif", wrong)
    stormgrid.run(town.map_pipeline("wrong.tif"))
    path = town.folder / name
    assert sum(answer("assess", town.out, "--sample", 400, "--out", path)["strata"].values()) == 400
    assert command("assess", town.out, "--sample", 400, "--out", path).exit_code == 2

    points = gpd.read_file(path)
    if is_table := name.endswith("csv"):
        places = gpd.GeoSeries.from_xy(points.longitude, points.latitude, crs=4326).to_crs(32617)
    with rasterio.open(town.labels) as file:
        places = (places if is_table else points).get_coordinates().to_numpy()
        points["reference"] = [str(value[0]) for value in file.sample(places)]
    points.to_csv(path, index=False) if is_table else points.to_file(path)

    found = answer("assess", town.out, path, "--coefficients", "nlcd")
    areas, true_ha = found["areas"], np.unique(town.truth, return_counts=True)[1] * 0.09
    assert areas["caveat"] is None
    assert (np.abs(areas["area"] - true_ha) < 1.5 * np.array(areas["area_ci95"])).all()
    assert found["load_weighted"]["TSS"]["linear"]["overall_accuracy"] > found["overall_accuracy"]
    assert "only if" in answer("assess", town.labels, path)["areas"]["caveat"]
    whole = answer("assess", town.out, town.labels)
    assert whole["overall_accuracy"] == (wrong == town.truth).mean()
    assert "only if" in command("assess", town.out, town.labels).stdout
