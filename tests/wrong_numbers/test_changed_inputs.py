"""A rerun sees a change to anything that it reads, however indirectly."""

import numpy as np
import pytest

from tests.synthetic import TRANSFORM, item_for, write_catalog
from tests.wrong_numbers.places import (
    PIXEL_HA,
    QUICK,
    TSS_KG_HA,
    bands_of,
    close_to,
    differences,
    result_in,
    stripes,
    time_kept,
)

MAP_HA = 32 * PIXEL_HA


def write_vrt(place, name, source):
    return place.text(
        name,
        f"""<VRTDataset rasterXSize="4" rasterYSize="8">
  <SRS>EPSG:32617</SRS>
  <GeoTransform>{", ".join(map(str, TRANSFORM.to_gdal()))}</GeoTransform>
  <VRTRasterBand dataType="Byte" band="1"><SimpleSource>
    <SourceFilename relativeToVRT="1">{source}</SourceFilename><SourceBand>1</SourceBand>
  </SimpleSource></VRTRasterBand>
</VRTDataset>""",
    )


def assert_a_rerun_sees_a_new_tile(place, land_use):
    """The classes stay the same, so that only their areas can give the change away."""
    for n_housing in (1, 3):
        place.raster("tile.tif", stripes(*[22] * n_housing, *[41] * (4 - n_housing), width=1))
        kg_ha = (n_housing * TSS_KG_HA[22] + (4 - n_housing) * TSS_KG_HA[41]) / 4
        assert place.run(land_use=land_use).record["TSS_kg"] == close_to(MAP_HA * kg_ha)


@pytest.mark.parametrize("name", ["inner.vrt", "outer.vrt"])
def test_the_source_of_a_vrt(place, name):
    write_vrt(place, "outer.vrt", write_vrt(place, "inner.vrt", "tile.tif"))
    assert_a_rerun_sees_a_new_tile(place, {"map": name})


def test_a_tile_of_a_catalog_map(place):
    write_catalog(place.folder, [item_for("tile", {"map": place.raster("tile.tif", stripes(22))})])
    assert_a_rerun_sees_a_new_tile(place, {"map": {"catalog": "stac.json"}})


def test_the_nodata_of_the_reference(place):
    labels = stripes(22, 41, 41)
    place.scene(labels)
    place.run("trained", land_use=QUICK)
    place.raster("truth.tif", stripes(22, 41, 82))
    land_use = {"model": "trained/model.json", "reference": "truth.tif"}
    for nodata, accuracy in ((None, 2 / 3), (82, 1)):
        record = place.run(land_use=land_use | {"nodata": nodata}).record
        assert record["reference"]["after_rules"]["overall_accuracy"] == pytest.approx(accuracy)


def test_a_table_whose_size_and_time_were_kept(place):
    place.raster("map.tif", stripes(1))
    loads = {"coefficients": place.text("table.csv", "code,runoff_coefficient,TSS\n1,0.5,100\n")}
    place.run(loads=loads)
    with time_kept(place.folder / "table.csv"):
        place.text("table.csv", "code,runoff_coefficient,TSS\n1,0.5,300\n")
    assert place.run(loads=loads).record["TSS_kg"] == close_to(MAP_HA * 1500)


def test_an_orthophoto_at_a_url(place, site):
    keys = place.photo() | {"image": f"{site.url}/ortho.tif"}
    place.map_impervious(impervious=keys)
    before = result_in(place.out)
    place.photo(seed=1)
    place.map_impervious(impervious=keys)
    place.map_impervious("fresh", impervious=keys | {"image": "ortho.tif"})
    fresh = result_in(place.folder / "fresh")
    assert "impervious.zarr/impervious" in differences(before, fresh)
    assert differences(result_in(place.out), fresh) == []


def test_a_remote_scene_whose_etag_changes(place, site):
    labels = stripes(22, 41, 41)
    write_catalog(place.folder, [site.serve(place.scene(labels))])
    place.run(land_use=QUICK)
    for name, values in bands_of(stripes(22, 22, 41)).items():
        place.raster(f"scene/{name}.tif", values, nodata=None if name == "qa_pixel" else 0)
    record = place.run(land_use=QUICK, update=True).record
    assert record["TSS_kg"] == close_to(MAP_HA * (2 * TSS_KG_HA[22] + TSS_KG_HA[41]))


def test_level_cutoffs_with_direct_and_update(place):
    """Forest yields 45 kg/ha, crops 216 and housing 461."""
    place.scene(stripes(41, 82, 22, width=8, height=16))
    for cutoffs, levels in (([100, 400], [1, 2, 3]), ([300, 400], [1, 1, 3])):
        loads = {"direct": ["TSS"], "levels": {"TSS": cutoffs}}
        place.run(land_use=QUICK, loads=loads, update=True)
        found = place.mosaic().direct_level.sel(pollutant="TSS")
        np.testing.assert_array_equal(found, stripes(*levels, width=8, height=16))
