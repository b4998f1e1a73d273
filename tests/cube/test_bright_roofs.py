"""Roofs that the cloud mask flags on every date, in synthetic scenes."""

import numpy as np
import pytest
from scipy import ndimage

import stormgrid
from tests.synthetic import CLEAR, CLOUD, cube_of, write_catalog, write_scene
from tests.wrong_numbers.places import QUICK, Place, bands_of

SHAPE = 150, 170
DILATED, SHADOW = 21762, 23888
GROUND, BRIGHT = 9_000, 40_000


def patch(top, left, size):
    inside = np.zeros(SHAPE, bool)
    inside[top : top + size, left : left + size] = True
    return inside


def flags(cloud):
    return np.select([cloud, ndimage.maximum_filter(cloud, 7)], [CLOUD, DILATED], CLEAR)


def season(folder, roofs, clouds):
    """One scene for each map of real cloud, which alone is BRIGHT."""
    items = []
    for day, cloud in enumerate(clouds, 1):
        layers = np.uint16([np.where(cloud, BRIGHT, GROUND), flags(roofs | cloud)])
        bands = dict(zip(("red", "qa_pixel"), layers, strict=True))
        items.append(write_scene(folder, f"day-{day}", bands, date=f"2020-06-{day:02}"))
    return items


def composite(items, **options):
    return cube_of(*items, mask_and_scale=False, **options).isel(time=0).compute()


NONE, ROOF = patch(0, 0, 0), patch(60, 62, 3)


def test_a_roof_is_used_on_the_dates_when_the_ground_round_it_is_clear(tmp_path):
    clouds = [patch(40, 40, 50), patch(62, 63, 8), NONE, NONE, patch(100, 100, 30)]
    cube = composite(season(tmp_path, ROOF, clouds), composite="clearest")
    assert (cube.red == GROUND).all()
    assert (cube.clear_looks.values[patch(57, 59, 9)] == 3).all()


@pytest.mark.parametrize(
    ("roofs", "clouds"),
    [
        (ROOF, [NONE] * 2),  # too few dates to tell
        (NONE, [patch(30, 30, 70)] * 5),  # a cloud that sits on a hill
        (NONE, [patch(top, left, 20) for top in (43, 60) for left in (45, 62)]),  # by chance
    ],
)
def test_what_may_be_cloud_stays_out(tmp_path, roofs, clouds):
    cube = composite(season(tmp_path, roofs, clouds))
    expected = sum(flags(roofs | cloud) == CLEAR for cloud in clouds)
    assert (expected == 0).any()
    np.testing.assert_array_equal(cube.clear_looks, expected)


def test_the_chunk_changes_nothing(tmp_path):
    rng = np.random.default_rng(0)
    roofs = rng.random(SHAPE) < 0.003
    fields = ndimage.gaussian_filter(rng.normal(size=(6, *SHAPE)), (0, 8, 8))
    items = season(tmp_path, roofs, fields > np.quantile(fields, 0.88))
    whole = composite(items)
    assert set(whole.red.values[roofs]) == {0, GROUND}  # some are told from cloud, and some not
    assert not (whole.red == BRIGHT).any()
    assert composite(items, chunk=37).equals(whole)


def test_the_bands_of_a_wholly_cloudy_date_are_not_read(tmp_path):
    cube = cube_of(*season(tmp_path, ROOF, [~NONE, NONE, NONE, NONE]))
    (tmp_path / "day-1/red.tif").unlink()
    assert (cube.clear_looks == 3).all()


@pytest.mark.filterwarnings("ignore::stormgrid.errors.StormgridWarning")
def test_flagged_roofs_cost_no_load(tmp_path):
    labels = np.where(patch(40, 40, 50), 24, 41).astype(np.uint8)
    roofs = patch(45, 45, 4) | patch(70, 50, 6) | patch(55, 75, 5)

    def totals(name, cloud):
        place = Place(tmp_path / name)
        place.raster("labels.tif", labels)
        bands = bands_of(labels) | {"qa_pixel": flags(cloud).astype(np.uint16)}
        days = [f"2020-06-0{day}" for day in (1, 2, 3)]
        write_catalog(place.folder, [write_scene(place.folder, d, bands, date=d) for d in days])
        return stormgrid.run(place.pipeline(land_use=QUICK), progress=False).totals

    assert totals("flagged", roofs).equals(totals("clean", NONE))


def test_remote_scenes_give_the_same(tmp_path, site):
    items = season(tmp_path, ROOF | patch(20, 100, 4), [patch(40, 40, 50), NONE, NONE, NONE])
    local = composite(items)
    assert (local.red == GROUND).all()
    assert composite([site.serve(item) for item in items], chunk=64).equals(local)
