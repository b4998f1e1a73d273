import numpy as np
import pytest
import xarray as xr
from affine import Affine
from pyproj import Transformer

from stormgrid import InputError, StormgridWarning
from stormgrid.cube import composite
from tests.synthetic import CLEAR, CLOUD, CRS, LEFT, TOP, TRANSFORM, cube_of, write_scene


def row(folder, name, red, qa, **about):
    return write_scene(
        folder, name, {"red": np.uint16([red]), "qa_pixel": np.uint16([qa])}, **about
    )


def test_a_blank_margin_does_not_hide_its_neighbour(tmp_path):
    """Pitfall 2. The two count as one look, so the third date has half the say."""
    first = row(tmp_path, "a", [10, 10, 0], [CLEAR, CLEAR, 1])
    second = row(tmp_path, "b", [0, 10, 10], [1, CLEAR, CLEAR])
    later = row(tmp_path, "c", [30] * 3, [CLEAR] * 3, date="2020-06-17")
    cube = cube_of(first, second, later).squeeze()
    assert (cube.red.values.tolist(), cube.clear_looks.values.tolist()) == ([20] * 3, [2] * 3)


def test_the_clearest_scene_comes_first(tmp_path):
    hazy = row(tmp_path, "a", [9, 9], [CLEAR, CLEAR], **{"eo:cloud_cover": 40})
    clear = row(tmp_path, "b", [5, 5], [CLEAR, CLOUD], date="2020-07-01", **{"eo:cloud_cover": 3})
    assert cube_of(hazy, clear, composite="clearest").red.values.tolist() == [[[5, 9]]]


def test_a_date_range_without_scenes_is_refused(tmp_path):
    with pytest.raises(InputError, match="2021-01-01/2021-12-31"):
        cube_of(row(tmp_path, "a", [1], [CLEAR]), dates=["2020", "2021"])


def test_histogram_matching_removes_a_seam(tmp_path):
    ground = np.random.default_rng(0).integers(8_000, 12_000, (60, 100)).astype(np.uint16)
    brighter = (ground[:, 40:] * 1.1 + 300).astype(np.uint16)
    west = write_scene(tmp_path, "a", {"red": ground[:, :60]})
    shifted = TRANSFORM @ Affine.translation(40, 0)
    east = write_scene(tmp_path, "b", {"red": brighter}, transform=shifted, date="2020-06-08")
    plain, matched = (
        cube_of(east, west, match_histograms=m, chunk=32).red[0] for m in (False, True)
    )
    assert abs(plain - ground).max() > 1_000
    assert abs(matched - ground).max() < 10


@pytest.mark.parametrize(
    ("crs", "other", "x", "y"),
    [
        (CRS, "EPSG:32618", LEFT, TOP),
        ("EPSG:32655", "EPSG:32756", 770_000, -3_900_000),
        ("EPSG:32601", "EPSG:32660", 340_000, 6_700_000),
    ],
)
def test_scenes_in_two_zones_land_in_their_true_places(tmp_path, crs, other, x, y):
    far_x, far_y = Transformer.from_crs(crs, other, always_xy=True).transform(x + 3_000, y)
    spot = np.ones((40, 40), np.uint16)
    spot[19:22, 19:22] = 9
    near = write_scene(
        tmp_path, "a", {"red": spot * 0 + 1}, crs=crs, transform=Affine(30, 0, x, 0, -30, y)
    )
    corner = Affine(30, 0, far_x - 615, 0, -30, far_y + 615)
    red = cube_of(near, write_scene(tmp_path, "b", {"red": spot}, crs=other, transform=corner)).red
    assert red.size < 200 * 200
    assert red.sel(x=x + 3_000, y=y, method="nearest") == 9


def test_a_deep_stack_is_composited_in_parts_with_a_warning(tmp_path, monkeypatch):
    """Pitfall 19."""
    rng = np.random.default_rng(0)
    items = [
        write_scene(
            tmp_path,
            f"s{day}",
            {"red": rng.integers(0, 9, (20, 30), np.uint16)},
            date=f"2020-06-{day}",
        )
        for day in range(10, 20)
    ]
    whole = cube_of(*items).load()
    monkeypatch.setattr(composite, "STACK_BYTES", 2_000)
    with pytest.warns(StormgridWarning, match="A median of 10 dates"):
        xr.testing.assert_identical(cube_of(*items).load(), whole)
