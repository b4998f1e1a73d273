"""Change every key and every input file in turn. A rerun must give what a fresh folder gives.

To cover a new key, add a line to one of the `WALKS`:

    Set("loads.rain_days", 60)      give the key this value; None removes it
    Edit("loads.roads")             change the contents of the file that the key names
    Given({...})                    prepare the ground for the lines that follow

Changes accumulate within a walk. Each must alter the result, unless `same` says why it cannot.
An address holds list positions and names of your choice: "scenarios.0.steps.1.practice".
A new input file goes into `write_inputs`, and must differ with the seed.
"""

import copy
import json
import shutil
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import pytest
import shapely
from pyproj import Transformer

import stormgrid
from stormgrid.pipeline.settings import Pipeline, tables_of
from tests.stac_collections import write_rain_catalog
from tests.synthetic import (
    CLEAR,
    CLOUD,
    CRS,
    TRANSFORM,
    cube_of,
    item_for,
    layer,
    on_grid,
    pixel_box,
    to_toml,
    write_catalog,
    write_raster,
    write_scene,
)
from tests.wrong_numbers.places import differences, in_degrees, result_in, time_kept


@dataclass
class Set:
    address: str
    value: object
    along: dict = field(default_factory=dict)  # keys that the schema ties to this one
    same: str = ""


@dataclass
class Edit:
    address: str
    inner: str = ""  # a file that the named one leads to, such as a catalog's tile
    same: str = ""


@dataclass
class Given:
    values: dict


def file(address, name):
    """Other contents under the same name, and then another file."""
    return Edit(address), Set(address, f"other/{name}")


def raster_keys(address):
    """The keys of a layer that only a raster of several bands has a use for."""
    return (
        Given({address: {"path": "maps.tif", "band": 1}}),
        Set(f"{address}.band", 2),
        Set(f"{address}.nodata", 22),
        Set(f"{address}.units", "m", same="it earns a warning, as only rain and shares have units"),
    )


def collection(address):
    """The keys of a land-cover map that is found in a catalog."""
    return (
        Edit(f"{address}.catalog", inner="cover/2021-map.tif"),
        Set(f"{address}.asset", "draft"),
        Set(f"{address}.dates", "2019/2020"),
        Set(f"{address}.collection", "old"),
        Set(f"{address}.requester_pays", True, same=ONLY_BILLING),
        Set(f"{address}.catalog", "other/cover/stac.json"),
    )


ONLY_BILLING = "it says who pays for reading a bucket"
# These give a run's cost or repeat a setting. A change to them alone is no change of result.
INCIDENTAL = {
    f"run.json: {key}"
    for key in ("chunks", "tasks", "bytes_to_read", "peak_memory_bytes", "threshold", "found_by")
}
RAIN = {"catalog": "rain", "collection": "new", "asset": "a", "dates": "2019/2021", "units": "mm"}
NLCD = {"coefficients": "nlcd", "rainfall_mm": 1000}
FINISHED = {"land_use": {"map": "map.tif"}, "loads": NLCD}
QUICK = {"labels": "labels.tif", "method": "minimum_distance", "context": False}
TRAINED = {"scenes": {"catalog": "june-1.json"}, "land_use": QUICK, "loads": NLCD}
COVER = {"catalog": "cover/stac.json", "asset": "map"}
PHOTO = {"image": "ortho.tif", "labels": "labels.tif", "classes": [22], "method": "objects"}
PAVED_ZONES = {"labels": "zones.gpkg", "layer": "first", "column": "use", "classes": [22]}
POND = {"practice": "wet_pond", "treated_share": 0.5}
STEP, RULE = "scenarios.0.steps.0", "land_use.rules.0"

# Each is a command, the pipeline that it starts from, and the changes.
WALKS = {
    "area": (
        stormgrid.run,
        FINISHED,
        [
            Set("area.cell_size_m", 600),
            Set("area.bbox", in_degrees(pixel_box(2, 2, 36, 28))),
            Set("area.resolution", 60),
            Set("area.crs", "EPSG:32618"),
            Given({"area": {"watersheds": "zones.gpkg", "layer": "first"}}),
            *file("area.watersheds", "zones.gpkg"),
            Set("area.layer", "second"),
            Set("area.name_column", "alias"),
            Set("area.downstream_column", "into"),
            Set("area.downstream_column", "fork"),
            Set("output.layers", ["concentration"]),
            Set("output.path", "moved", same="it says where the result goes"),
            Set("output.chunk", 32, same="it changes speed and memory, never the map"),
        ],
    ),
    "imperviousness": (
        stormgrid.run,
        TRAINED,
        [
            Set("land_use.imperviousness", "vegetation"),
            Given({"land_use.imperviousness": {"labels": "paving.tif"}}),
            *file("land_use.imperviousness.labels", "paving.tif"),
            Set("land_use.imperviousness.units", "%"),
            Given({"land_use.imperviousness": {"labels": "maps.tif", "band": 1}}),
            Set("land_use.imperviousness.band", 2),
            Set("land_use.imperviousness.nodata", 82),
            Given({"land_use.imperviousness": PAVED_ZONES}),
            Set("land_use.imperviousness.classes", [41]),
            Set("land_use.imperviousness.column", "plan"),
            Set("land_use.imperviousness.layer", "second"),
        ],
    ),
    "finished map": (
        stormgrid.run,
        FINISHED,
        [
            *file("land_use.map", "map.tif"),
            Set("land_use.nodata", 82),
            Set("land_use.classes", {"41": 24}),
            Set("land_use.legend", "nlcd-1992"),
            Given({"land_use": {"map": COVER}}),
            *collection("land_use.map"),
        ],
    ),
    "rainfall collection": (
        stormgrid.run,
        FINISHED,
        [
            Given({"loads.rainfall_mm": RAIN}),
            Edit("loads.rainfall_mm.catalog", inner="rain/first.zarr/ppt/0.0.0"),
            Set("loads.rainfall_mm.asset", "b"),
            Set("loads.rainfall_mm.collection", "old"),
            Set("loads.rainfall_mm.dates", "2020"),
            Set("loads.rainfall_mm.variable", "wet"),
            Set("loads.rainfall_mm.units", "2 mm"),
            Set("loads.rainfall_mm.requester_pays", True, same=ONLY_BILLING),
            Set("loads.rainfall_mm.catalog", "other/rain"),
        ],
    ),
    "loads": (
        stormgrid.run,
        FINISHED,
        [
            Set("loads.levels", {"TSS": [50, 100]}),
            Set("loads.rainfall_mm", "rain.tif"),
            Edit("loads.rainfall_mm"),
            Set("loads.impervious", "paving.tif"),
            Edit("loads.impervious"),
            Set("loads.runoff", "simple"),
            Given(
                {"loads": NLCD | {"runoff": "curve_number", "rain_days": 20, "soil_groups": "B"}}
            ),
            Set("loads.rain_days", 40),
            Set("loads.soil_groups", "soil.tif"),
            Edit("loads.soil_groups"),
            Given({"loads.soil_groups": {"path": "dual.tif", "nodata": 2}}),
            Set("loads.dual_groups", "drained"),
            Set("loads.missing_soil_group", "C"),
            Given({"loads": NLCD | {"wet_days": 110, "soil_groups": "B"}}),
            Set("loads.wet_days", 60),
            Given({"loads": {"coefficients": "nlcd", "storm_mm": 50}}),
            Set("loads.storm_mm", "storm.tif"),
            Edit("loads.storm_mm"),
            Set("loads.coefficients", "table.csv"),
            Edit("loads.coefficients"),
            Set("loads.retention_radius_m", 70),
            Set("loads.roads", "road.gpkg"),
            Edit("loads.roads"),
            Given({"loads": NLCD | {"other_tables": [{"coefficients": "other/table.csv"}]}}),
            Edit("loads.other_tables.0.coefficients"),
            Set("loads.other_tables.0.coefficients", "nlcd"),
            Set("loads.other_tables.0.classes", {"41": 22}),
        ],
    ),
    "report": (
        stormgrid.run,
        FINISHED,
        [
            Set("report.title", "Our town", same="it changes only the page"),
            Set("report.pollutant", "TP"),
            Set("report.units", "us", same="the data files stay in SI"),
        ],
    ),
    "monitoring": (
        stormgrid.run,
        FINISHED
        | {"monitoring": {"samples": "storms.csv", "catchments": "zones.gpkg", "layer": "first"}},
        [
            *file("monitoring.samples", "storms.csv"),
            *file("monitoring.catchments", "zones.gpkg"),
            Set("monitoring.layer", "second"),
            Set("monitoring.downstream_column", "into"),
            Set("monitoring.name_column", "reversed"),
            Given(
                {
                    "scenarios": [{"name": "p", "steps": [dict(POND), dict(POND)]}],
                    "output.scenario": "p",
                }
            ),
            Set("scenarios.0.steps.1.untreated_only", True),
            Set(f"{STEP}.proposed", True),
        ],
    ),
    "flow": (
        stormgrid.run,
        FINISHED | {"terrain": {"dem": "rain.tif", "streams": "road.gpkg"}},
        [
            *file("terrain.dem", "rain.tif"),
            *file("terrain.streams", "road.gpkg"),
            Set("terrain.stream_ha", 0.05),
            Set("terrain.subbasin_ha", 1.5),
            Given({"terrain.subbasin_ha": None, "terrain.outlets": "outfalls.csv"}),
            *file("terrain.outlets", "outfalls.csv"),
            Set("terrain.outlet_column", "alias"),
            Set("terrain.snap_m", 200, same="each outlet already lies on a stream"),
            Given({"terrain.outlets": None, "terrain.outlet_column": None, "terrain.snap_m": None}),
            Given({"terrain.streams": None, "terrain.flow_direction": "d8.tif"}),
            *file("terrain.flow_direction", "d8.tif"),
            Given({"terrain": {"dem": COVER | {"collection": "new"}}}),
            *collection("terrain.dem"),
        ],
    ),
    "priorities": (
        stormgrid.run,
        FINISHED | {"priorities": {"pollutant": "TSS", "budget": 100_000}},
        [
            Set("priorities.budget", 200_000),
            Set("priorities.target", "5%", along={"priorities.budget": None}),
            Set("priorities.pollutant", "TP"),
            Set("priorities.treatable_share", 0.9),
            Set("priorities.practices", "practices.csv"),
            Edit("priorities.practices"),
        ],
    ),
    "existing facilities": (
        stormgrid.run,
        FINISHED | {"priorities": {"pollutant": "TSS", "budget": 1e12}},
        [
            Given({"priorities.existing": {"path": "zones.gpkg", "layer": "first"}}),
            *file("priorities.existing.path", "zones.gpkg"),
            Set("priorities.existing.layer", "second"),
        ],
    ),
    "scenarios": (
        stormgrid.run,
        FINISHED
        | {
            "scenarios": [
                {
                    "name": "plan",
                    "steps": [
                        {"polygons": "zones.gpkg", "layer": "first", "practice": "wet_pond"},
                        {"only": [82], "land_use": 24, "cost_per_ha": 500},
                    ],
                }
            ]
        },
        [
            Set("scenarios.0.name", "ponds"),
            *file(f"{STEP}.polygons", "zones.gpkg"),
            Set(f"{STEP}.layer", "second"),
            Set(f"{STEP}.practice", "sand_filter"),
            Set("output.scenario", "ponds"),
            Set(f"{STEP}.only", [22]),
            Set(f"{STEP}.treated_share", 0.5),
            Set(f"{STEP}.removal", {"TSS": 0.1}),
            Set(f"{STEP}.cost_per_ha", 9_000),
            Set("scenarios.0.steps.1.land_use", 23),
        ],
    ),
    "steps": (
        stormgrid.run,
        TRAINED | {"land_use": QUICK | {"steps": [{"classes": [22, 41], "inputs": ["nir08"]}]}},
        [
            Set("land_use.steps.0.name", "woods"),
            Set("land_use.steps.0.classes", [22, 82]),
            Set("land_use.steps.0.within", [41]),
            Set("land_use.steps.0.inputs", ["red"]),
            Set("land_use.steps.0.context", True),
            Set("land_use.steps.0.method", "kmeans"),
            Set("land_use.steps.0.clusters", 3),
        ],
    ),
    "rules": (
        stormgrid.run,
        FINISHED
        | {
            "land_use": {
                "map": "map.tif",
                "layers": {"zone": {"path": "zones.gpkg", "layer": "first", "column": "use"}},
                "rules": [{"then": 24, "when": ["zone > 30"]}],
            }
        },
        [
            Set(f"{RULE}.name", "infill"),
            Set(f"{RULE}.then", 23),
            Set(f"{RULE}.when", ["zone < 30"]),
            *file("land_use.layers.zone.path", "zones.gpkg"),
            Set("land_use.layers.zone.layer", "second"),
            Set("land_use.layers.zone.column", "plan"),
            Given({f"{RULE}.when": ["zone is 22"]}),
            Set("land_use.layers.zone.categorical", True, same="`is` matches the same values"),
            Set("land_use.neighbour_rule", True),
            *raster_keys("land_use.layers.zone"),
            Given(
                {
                    "land_use": {
                        "map": "map.tif",
                        "reference": {"path": "truth.gpkg", "layer": "first", "column": "use"},
                    }
                }
            ),
            *file("land_use.reference.path", "truth.gpkg"),
            Set("land_use.reference.layer", "second"),
            Set("land_use.reference.column", "plan"),
            Set("land_use.reference.categorical", True, same="a reference always holds classes"),
            *raster_keys("land_use.reference"),
        ],
    ),
    "scenes": (
        stormgrid.run,
        TRAINED | {"scenes": {"catalog": "stac.json"}, "land_use": {"model": "model.json"}},
        [
            Set("scenes.platforms", ["landsat-8"]),
            Given({"scenes": {"catalog": "stac.json"}}),
            Set("scenes.tiers", ["RT"]),
            Given({"scenes": {"catalog": "stac.json"}}),
            Set("scenes.max_cloud", 50),
            Set("scenes.collections", ["summer"]),
            Set("scenes.max_looks", 1),
            Set("scenes.match_histograms", True, along={"scenes.max_looks": None}),
            Set("scenes.composite", "clearest", along={"scenes.match_histograms": None}),
            Set("scenes.dates", "2020-06-10/2020-06-30"),
            Edit("scenes.catalog", inner="june-17/red.tif"),
            Edit("scenes.catalog", inner="june-17/qa_pixel.tif"),
            Edit("scenes.catalog", inner="june-17.json"),
            Set("scenes.catalog", "other/june-17.json"),
            Set("scenes.requester_pays", True, same=ONLY_BILLING),
            Set("scenes.skip_unreadable", True, same="without it, a damaged file gives no result"),
            *file("land_use.model", "model.json"),
            Set("loads.weighting", "probability"),
        ],
    ),
    "labels": (
        stormgrid.run,
        TRAINED,
        [
            *file("land_use.labels", "labels.tif"),
            Set("land_use.samples", 300),
            Set("land_use.inputs", ["red", "ndvi"]),
            Given({"land_use.labels": COVER}),
            *collection("land_use.labels"),
            Given(
                {
                    "land_use.labels": "truth.gpkg",
                    "land_use.layer": "first",
                    "land_use.column": "use",
                }
            ),
            Set("land_use.layer", "second"),
            Set("land_use.column", "plan"),
        ],
    ),
    "training": (
        stormgrid.run,
        TRAINED | {"land_use": QUICK | {"samples": 300, "inputs": ["red", "nir08"]}},
        [
            Set("land_use.method", "kmeans"),
            Set("land_use.clusters", 5),
            Given({"land_use.method": None, "land_use.clusters": None}),
            Set("land_use.structure", "naive"),
            Set("land_use.n_states", 6),
            Set("land_use.texture", False, same="no table of texture helps on these scenes"),
            Set("land_use.discretisation", "equal_width"),
            Set("land_use.priors", "equal"),
            Given(
                {
                    "land_use.ancillary": {
                        "zone": {"path": "zones.gpkg", "layer": "first", "column": "use"}
                    }
                }
            ),
            *file("land_use.ancillary.zone.path", "zones.gpkg"),
            Set("land_use.ancillary.zone.layer", "second"),
            Set("land_use.ancillary.zone.column", "plan"),
            Set("land_use.ancillary.zone.categorical", True),
            *raster_keys("land_use.ancillary.zone"),
            Set("loads.direct", ["TSS"]),
            Set("loads.direct_normalised", ["TSS"]),
            Set(
                "land_use.context", 3, along={"loads.direct": None, "loads.direct_normalised": None}
            ),
        ],
    ),
    "impervious": (
        stormgrid.map_impervious,
        {"impervious": PHOTO},
        [
            *file("impervious.image", "ortho.tif"),
            *file("impervious.labels", "labels.tif"),
            Set("impervious.classes", [22, 82]),
            Set("impervious.bands", ["red", "green", "blue", "-"]),
            Set("impervious.image_nodata", 1),
            Set("impervious.samples", 300),
            Set("impervious.priors", {"11": 1, "22": 50, "41": 1, "82": 1}),
            Set("impervious.nodata", 41, along={"impervious.priors": None}),
            Set("impervious.threshold", 300),
            Set("impervious.merge_coefficient", 0.3),
            Set("impervious.shadows", False),
            Given(
                {
                    "impervious.roads": "roads.gpkg",
                    "impervious.roads_layer": "first",
                    "impervious.road_width_m": 40,
                }
            ),
            *file("impervious.roads", "roads.gpkg"),
            Set("impervious.roads_layer", "second"),
            Set("impervious.road_width_m", 90),
            Set("impervious.method", "combined"),
        ],
    ),
    "impervious from a catalog": (
        stormgrid.map_impervious,
        {
            "impervious": PHOTO
            | {
                "image": "photos/stac.json",
                "labels": "truth.gpkg",
                "layer": "first",
                "column": "use",
            }
        },
        [
            Edit("impervious.image", inner="photos/2021-image.tif"),
            Set("impervious.dates", "2019/2020"),
            Set("impervious.collections", ["old"]),
            Set("impervious.requester_pays", True, same=ONLY_BILLING),
            Set("impervious.layer", "second"),
            Set("impervious.column", "plan"),
        ],
    ),
    "history of maps": (
        stormgrid.history,
        {"history": {"maps": {"2001": "map.tif", "2011": "labels.tif"}}, "loads": NLCD},
        [
            *file("history.maps.2001", "map.tif"),
            Set("history.maps.2005", "map.tif"),
            Set("history.baseline", 2005),
            Given({"history.maps.2005": None, "history.baseline": None}),
            Set("history.rainfall_mm", {"2001": "rain.tif", "2011": 900}),
            Edit("history.rainfall_mm.2001"),
            Set("history.impervious", {"2001": "paving.tif", "2011": "other/paving.tif"}),
            Edit("history.impervious.2011"),
        ],
    ),
    "history of scenes": (
        stormgrid.history,
        TRAINED | {"scenes": {"catalog": "years.json"}, "history": {"years": "2019/2020"}},
        [
            Set("history.years", "2018/2020"),
            Set("history.season", "06-01/06-30"),
            Edit("scenes.catalog", inner="2019/red.tif"),
            Edit("land_use.labels"),
        ],
    ),
    "water": (
        stormgrid.map_water,
        {"scenes": {"catalog": "lake.json"}},
        [
            Edit("scenes.catalog", inner="lake/green.tif"),
            Set("water.find", "index"),
            Set("water.threshold", 0.45),
            Set("water.samples", 300),
            Set("water.k", 5),
            Set("water.fraction", 0.6),
            Set("water.separation", 0.95),
            Set("water.assign", "projection"),
            Given(
                {"water": {"samples": 300, "field_samples": "field.csv", "value_column": "secchi"}}
            ),
            *file("water.field_samples", "field.csv"),
            Set("water.value_column", "turbidity"),
            Set("water.max_days", 10),
            Given({"water": {"samples": 300, "polygons": "zones.gpkg", "layer": "first"}}),
            *file("water.polygons", "zones.gpkg"),
            Set("water.layer", "second"),
        ],
    ),
}


# The inputs

SHAPE = 32, 40
CODES = np.uint8([11, 22, 41, 82])
KINDS = (np.add.outer(np.arange(4) * 2, np.arange(5)) % 4).repeat(8, 0).repeat(8, 1)
WATER_BIT = 1 << 7


def write_inputs(folder, seed):
    """One synthetic place. Every file differs with the seed, and most keep their size."""
    rng = np.random.default_rng(seed)
    folder.mkdir()
    for name in ("map", "labels"):
        write_raster(folder / f"{name}.tif", land_use(rng))
    write_raster(folder / "rain.tif", rng.uniform(800, 1200, SHAPE).astype("f4"))
    write_raster(folder / "storm.tif", rng.uniform(40, 80, SHAPE).astype("f4"))
    write_raster(folder / "paving.tif", rng.random(SHAPE, "f4"))
    write_raster(folder / "soil.tif", rng.integers(1, 5, SHAPE, np.uint8))
    write_raster(folder / "dual.tif", np.uint8([2, 11, 12, 13])[KINDS])
    write_raster(folder / "maps.tif", np.stack([land_use(own) for own in rng.spawn(2)]))
    write_raster(folder / "ortho.tif", photo(rng), photometric="minisblack")
    rows = [f"{code},0.{at + 1},{int(code == 22)},{100 + seed}" for at, code in enumerate(CODES)]
    (folder / "table.csv").write_text("\n".join(["code,impervious,is_connected,TSS", *rows]))
    (folder / "storms.csv").write_text(f"watershed,date,TSS\nb,2020-05-01,{200 + seed}\n")
    longitude, latitude, *_ = in_degrees(pixel_box(10.5 + 3 * seed, 10, 20, 15.5))
    (folder / "outfalls.csv").write_text(f"name,alias,lon,lat\na,b,{longitude},{latitude}\n")
    (folder / "practices.csv").write_text(f"practice,cost_per_ha,TP\npond,{900 + seed},60%\n")
    write_vectors(folder, rng)
    write_scenes(folder, rng, seed)
    write_lake(folder, rng)
    write_editions(folder / "cover", lambda: {"map": land_use(rng), "draft": land_use(rng)})
    colours = {"eo:bands": [{"common_name": name} for name in ("red", "green", "blue", "nir")]}
    write_editions(folder / "photos", lambda: {"image": photo(rng)}, {"image": colours})
    write_raster(folder / "d8.tif", rng.choice(np.uint8([1, 2, 4]), SHAPE))
    for path in folder.rglob("*.json"):  # so that the folder can be copied
        path.write_text(path.read_text().replace(json.dumps(str(path.parent))[:-1], '".'))


def land_use(rng):
    return np.where(rng.random(SHAPE) < 0.05, rng.choice(CODES, SHAPE), CODES[KINDS])


def photo(rng):
    colours = np.array([[90, 110, 130, 60], [150, 120, 120, 90], [100, 140, 90, 170], [140] * 4])
    image = colours.T[:, KINDS] + rng.normal(0, 25, (4, *SHAPE))
    image[:, 10:14, 9:15] /= 5  # a shadow
    image[:, 20:22, 20:22] = 1
    return image.clip(1, 255).astype(np.uint8)


def write_vectors(folder, rng):
    for name in ("first", "second"):
        corners = [(x, y) for x in (1, 14, 27) for y in (1, 17)] + rng.uniform(0, 3, (6, 2))
        zones = layer(
            [pixel_box(x, y, x + 10, y + 12) for x, y in corners],
            name=list("abcdef"),
            alias=list("uvwxyz"),
            into=[*"vwxyz", ""],
            fork=[*"zzzzz", ""],
            reversed=list("fedcba"),
            use=rng.permutation([22, 22, 41, 41, 82, 82]),
            plan=rng.permutation([22, 22, 22, 41, 41, 82]),
        )
        zones.to_file(folder / "zones.gpkg", layer=name)
        ends = [TRANSFORM @ (x, rng.uniform(0, 32)) for x in (0, 40)]
        layer([shapely.LineString(ends)]).to_file(folder / "roads.gpkg", layer=name)
        if name == "first":
            shutil.copy(folder / "roads.gpkg", folder / "road.gpkg")
    shutil.copy(folder / "zones.gpkg", folder / "truth.gpkg")


def write_scenes(folder, rng, seed):
    """Four scenes of one year and one of another, and a model that was trained on the first."""
    items = []
    for name, date, cloud, group in (
        ("june-1", "2020-06-01", 1, "summer"),
        ("june-17", f"2020-06-{17 + seed}", 5, "summer"),
        ("july", "2020-07-03", 80, "summer"),
        ("autumn", "2020-09-21", 9, "autumn"),
        ("2019", "2019-06-01", 3, "summer"),
    ):
        means = np.array([[5_000, 9_000, 6_000, 8_000], [5_000, 8_000, 12_000, 10_000]])
        counts = means[:, KINDS] + rng.normal(10 * cloud, 900, (2, *SHAPE))
        qa = np.where(rng.random(SHAPE) < 0.03, CLOUD, CLEAR)
        bands = dict(zip(("red", "nir08", "qa_pixel"), np.uint16([*counts, qa]), strict=True))
        item = write_scene(folder, name, bands, date=date, **{"eo:cloud_cover": cloud})
        if name == "july":
            item["properties"] |= {"platform": "landsat-8", "landsat:collection_category": "RT"}
        items.append(item | {"collection": group})
    write_catalog(folder, items).rename(folder / "years.json")
    write_catalog(folder, items[:4])
    options = {"method": "maximum_likelihood", "context": False}
    stormgrid.train(cube_of(items[0]), on_grid(CODES[KINDS]), **options).save(folder / "model.json")


def write_lake(folder, rng):
    """Land in the first kind of patch, and three kinds of water that shade into each other."""
    means = np.array([[800, 700, 740, 800], [3_000, 200, 250, 290]])
    green, nir = means[:, KINDS] + rng.normal(0, 18, (2, *SHAPE))
    qa = np.where((KINDS > 0) & (rng.random(SHAPE) < 0.95), CLEAR | WATER_BIT, CLEAR)
    bands = dict(zip(("green", "nir08", "qa_pixel"), np.uint16([green, nir, qa]), strict=True))
    (folder / "lake.json").write_text(json.dumps(write_scene(folder, "lake", bands)))
    to_degrees = Transformer.from_crs(CRS, 4326, always_xy=True).transform
    lines = ["longitude,latitude,date,secchi,turbidity"]
    for at, column in enumerate(range(9, 31, 3)):
        longitude, latitude = to_degrees(*(TRANSFORM @ (column + 0.5, 4.5)))
        secchi, turbidity = rng.integers(10, 99, 2)
        lines.append(f"{longitude},{latitude},2020-06-0{at + 1},{secchi},{turbidity}")
    (folder / "field.csv").write_text("\n".join(lines))


def write_editions(folder, make_assets, fields=None):
    """A catalog of three years, of which the first is in a collection of its own."""
    items = []
    for year, group in ((2019, "old"), (2020, "new"), (2021, "new")):
        files = {
            key: write_raster(folder / f"{year}-{key}.tif", values, photometric="minisblack")
            for key, values in make_assets().items()
        }
        items.append(item_for(str(year), files, f"{year}-06-01", fields) | {"collection": group})
    write_catalog(folder, items)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """The inputs, with another version of each in `other`, and a third in `edited`."""
    folder = tmp_path_factory.mktemp("walk") / "inputs"
    for seed, name in enumerate(["", "other", "edited"]):
        write_inputs(folder / name, seed)
        write_rain_catalog(folder / name / "rain", seed)
    return folder


# The walk


def parts_of(address):
    return [int(part) if part.isdigit() and len(part) < 4 else part for part in address.split(".")]


def value_at(pipeline, address):
    return reduce(lambda table, part: table[part], parts_of(address), pipeline)


def after(pipeline, change):
    """The pipeline once a change is made."""
    if isinstance(change, Edit):
        return pipeline
    values = (
        change.values
        if isinstance(change, Given)
        else change.along | {change.address: change.value}
    )
    pipeline = copy.deepcopy(pipeline)
    for address, value in values.items():
        *above, key = parts_of(address)
        table = pipeline
        for part in above:
            table = table[part] if isinstance(part, int) else table.setdefault(part, {})
        if value is None:
            del table[key]
        else:
            table[key] = copy.deepcopy(value)
    return pipeline


def edit(folder, name):
    """Give a file the contents of its version in `edited`, and keep its time."""
    with time_kept(folder / name):
        shutil.copyfile(folder / "edited" / name.removeprefix("other/"), folder / name)


def outcome(command, folder, pipeline, out=None):
    output = {"path": "out", **pipeline.get("output", {})} | ({"path": out} if out else {})
    (folder / "pipeline.toml").write_text(to_toml(pipeline | {"output": output}))
    command(folder / "pipeline.toml", progress=False)
    return result_in(folder / output["path"])


@pytest.mark.parametrize("name", WALKS)
def test_a_rerun_gives_what_a_fresh_folder_gives(name, inputs, tmp_path):
    command, pipeline, changes = WALKS[name]
    folder = shutil.copytree(inputs, tmp_path / "inputs")
    before, problems = outcome(command, folder, pipeline), []
    for at, change in enumerate(changes):
        pipeline = after(pipeline, change)
        if isinstance(change, Edit):
            edit(folder, change.inner or value_at(pipeline, change.address))
        try:
            rerun = outcome(command, folder, pipeline)
        except stormgrid.StormgridError as error:
            pytest.fail("\n".join([*problems, f"{change}: {error}"]))
        if isinstance(change, Given):
            before = rerun
            continue
        fresh = outcome(command, folder, pipeline, f"fresh-{at}")
        if stale := differences(rerun, fresh):
            problems.append(f"{change}: the rerun differs from a fresh run in {stale}")
            shutil.rmtree(folder / pipeline.get("output", {}).get("path", "out"))
            outcome(command, folder, pipeline)  # so that the next change is judged alone
        altered = [name for name in differences(before, fresh) if name not in INCIDENTAL]
        if change.same and altered:
            problems.append(f"{change}: it should alter nothing, but altered {altered}")
        if not change.same and not altered:
            problems.append(f"{change}: it altered nothing, so it proves nothing")
        before = fresh
    assert not problems, "\n".join(problems)


# Nothing is left out


def schema_keys(section=Pipeline, above=""):
    """The keys that hold values. One that holds a table is covered by that table's keys."""
    tables = tables_of(section)
    for key in section.model_fields:
        if key in tables:
            yield from schema_keys(tables[key], f"{above}{key}.")
        else:
            yield above + key


def schema_key(address):
    """The address without its list positions and freely chosen names."""
    section, kept = Pipeline, []
    for part in address.split("."):
        if section and part in section.model_fields:
            kept.append(part)
            section = tables_of(section).get(part)
    return ".".join(kept)


def keys_with(kind):
    changes = (change for *_, changes in WALKS.values() for change in changes)
    return {schema_key(change.address) for change in changes if isinstance(change, kind)}


def texts_in(value, address=""):
    if isinstance(value, str):
        yield address, value
    elif isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from texts_in(inner, f"{address}.{key}")


def test_every_key_is_changed():
    missing = sorted(set(schema_keys()) - keys_with(Set))
    assert not missing, f"Add a `Set` to one of the WALKS in this file for each of {missing}."


def test_every_file_is_edited(inputs):
    naming_files = set()
    for _, pipeline, changes in WALKS.values():
        for change in [Given({}), *changes]:
            pipeline = after(pipeline, change)
            naming_files |= {
                schema_key(address)
                for address, text in texts_in(pipeline)
                if (inputs / text).exists()
            }
    missing = sorted(naming_files - keys_with(Edit))
    assert not missing, f"Add an `Edit` to one of the WALKS in this file for each of {missing}."
