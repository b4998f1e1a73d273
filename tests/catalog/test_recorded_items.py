"""Real items of the public catalogs. Their links are rewritten to stand-ins on loopback."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
from affine import Affine

import stormgrid
from stormgrid import InputError
from stormgrid.catalog.scenes import to_scenes
from stormgrid.catalog.static import read_json
from tests.synthetic import BANDS, cube_of, item_for, write_raster

STAC = Path(__file__).resolve().parents[3] / "shared/data/stac"
NOT_ITEMS = ("root", "collection_", "queryables", "S2", "CMIP", "earth-search_sentinel", "HLS.S")
FILES = [
    str(path.relative_to(STAC))
    for path in sorted(STAC.rglob("*.json"))
    if not {"mtl", "other-collections"} & set(path.parts) and not path.name.startswith(NOT_ITEMS)
]
REFUSED = {"landsat-c2-l1-pc.json": "MSS sensor", "proj-example.json": "none of the bands"}
RED = ("red", "SR_B4", "SR_B4.TIF")
NUMBERS = {"oli": "234567", "tm": "123457"}


def landsat_features(name):
    document = read_json(str(STAC / name))
    return [f for f in document.get("features", [document]) if not f["id"].startswith("S2")]


def stand_in(site, feature):
    """A catalog of the item alone, with a sparse image on its stated grid behind each link."""
    stated = feature["properties"] | next(
        (feature["assets"][k] for k in RED if k in feature["assets"]), {}
    )
    code = stated.get("proj:code") or f"EPSG:{stated.get('proj:epsg') or 32610}"
    height, width = stated.get("proj:shape", (9, 9))
    transform = Affine(*stated.get("proj:transform", (30, 0, 15, 0, -30, 15))[:6])
    dtype = "uint8" if feature["id"].startswith("LE07_L1") else "uint16"
    place = {"crs": "EPSG:32601" if code == "EPSG:3271" else code, "transform": transform}
    image = site.folder / "image.tif"
    rasterio.open(
        image, "w", "GTiff", width, height, 1, dtype=dtype, tiled=True, sparse_ok=True, **place
    ).close()
    for asset in (a for a in feature["assets"].values() if "href" in a):
        name = asset["href"].rpartition("/")[2]
        asset["href"] = f"{site.url}/{name}"
        asset.pop("alternate", None)
        if not (site.folder / name).is_symlink():
            (site.folder / name).symlink_to(STAC / "mtl" / name if "MTL" in name else image)
    (site.folder / "item.json").write_text(json.dumps(feature))
    return site.folder / "item.json", (height, width), transform


@pytest.mark.parametrize("name", FILES or ["absent"])
def test_each_landsat_item_resolves_or_is_refused(shared, site, name):
    for feature in landsat_features(name):
        catalog, shape, transform = stand_in(site, feature)
        items, product = stormgrid.search(catalog), feature["id"]
        if reason := REFUSED.get(Path(name).name):
            with pytest.raises(InputError, match=reason):
                to_scenes(items)
            continue
        (scene,) = to_scenes(items)
        assert (scene.grid.shape, scene.grid.affine) == (shape, transform)
        files = {
            band: raster.href.upper().replace("_SMALL", "") for band, raster in scene.bands.items()
        }
        if "_ST" in name:
            assert list(files) == ["lwir"]
        elif product[0] == "L":
            numbers = NUMBERS["oli" if product[3] in "89" else "tm"]
            assert [files[band][-6:] for band in BANDS] == [f"B{n}.TIF" for n in numbers]
        if "_L2" in product:
            for band, raster in scene.bands.items():
                expected = (0.00341802, 149) if band == "lwir" else (0.0000275, -0.2)
                assert (raster.encoding.scale, raster.encoding.offset) == expected
                assert raster.encoding.nodata == 0
        elif "_L1" in product:
            assert scene.quantity == "top-of-atmosphere reflectance"
        elif product.startswith("HLS"):
            assert (tuple(files)[:6], scene.bands["red"].encoding.scale) == (BANDS, 0.0001)
        assert scene.masks


def test_usgs_reflectance_and_temperature_items_make_one_scene(shared, site):
    product = "usgs-landsatlook/LT05_L2SP_010067_19860424_20200918_02_T2"
    features = [landsat_features(f"{product}_{kind}_stac.json")[0] for kind in ("ST", "SR")]
    items = [stormgrid.search(stand_in(site, feature)[0])[0] for feature in features]
    (scene,) = to_scenes(items)
    assert set(scene.bands) == {*BANDS, "lwir"}


def test_requester_pays_is_refused_before_any_read(shared):
    """Pitfall 11."""
    items = stormgrid.search(STAC / "earth-search/LC08_L2SP_033032_20231008_02_T1.json")
    with pytest.raises(InputError, match="requester_pays = true"):
        stormgrid.load_cube(items)
    red = to_scenes(items, requester_pays=True)[0].bands["red"]
    assert red.access.options(red.href)["AWS_REQUEST_PAYER"] == "requester"


@pytest.mark.parametrize("name", [name for name in FILES if "antimeridian" in name] or ["absent"])
def test_scenes_on_the_antimeridian(shared, name):
    """Pitfall 10."""
    with pytest.raises(InputError, match="misses"):
        stormgrid.search(STAC / name, [-0.5, 51, 0.5, 52])
    with pytest.raises(InputError, match="antimeridian"):
        stormgrid.search(STAC / name, [179.9, 51, -179.9, 52])
    assert stormgrid.search(STAC / name, [179.8, 50, 180, 63])


@pytest.mark.parametrize(
    ("properties", "fields"),
    [({"proj:epsg": 32617}, {}), ({"proj:code": "EPSG:32617"}, {}), ({}, {"proj:epsg": 32617})],
)
def test_each_spelling_of_the_crs(town, properties, fields):
    """Pitfall 6. The file has no CRS, so only the item can supply it."""
    files = {"red": write_raster(town.folder / "bare.tif", np.uint8([[7, 8]]), crs=None)}
    cube = cube_of(item_for("a", files, fields={"red": fields}, **properties))
    assert (cube.rio.crs.to_epsg(), cube.red.values.tolist()) == (32617, [[[7, 8]]])
    with pytest.raises(InputError, match="no coordinate reference system"):
        cube_of(item_for("a", files))
