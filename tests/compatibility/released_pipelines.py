"""A spread of pipelines on the synthetic town, and the figures that are kept of each.

`format-1-runs/` holds what the release of format 1 wrote for them: `numbers.json`, the models, and
one whole output folder.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from affine import Affine

from tests.synthetic import TRANSFORM, Town, layer, pixel_box, write_raster

STORED = Path(__file__).with_name("format-1-runs")
TABLE = """code,name,impervious,rc_a,rc_b,rc_c,rc_d,pe_a,pe_b,pe_c,pe_d,is_connected,TSS,TSS_cv,P
11,water,0,0,0,0,0,0,0,0,0,0,0,0,0
22,housing,0.4,0.3,0.35,0.4,0.5,0.2,0.1,0.05,0.02,1,120,0.2,0.4
41,forest,0,0.02,0.05,0.1,0.15,0.4,0.3,0.2,0.1,0,40,0.3,0.1
82,crops,0,0.1,0.15,0.2,0.3,0.3,0.2,0.1,0.05,0,200,0.5,1.1
"""
RULES = [
    {"name": "verges", "then": 24, "when": ["distance to road < 70"]},
    {"name": "marsh", "then": 90, "when": ["class is 41", "distance to 11 <= 130"]},
]
SCENARIOS = [
    {"name": "ponds", "steps": [{"polygons": "site.gpkg", "practice": "wet_pond", "only": [22]}]},
    {"name": "paved", "steps": [{"polygons": "site.gpkg", "land_use": 24}]},
]
NURP_ROWS = {"11": "water", "22": "residential", "41": "open", "82": "open"}
# How each saved model was trained.
MODELS = {
    "network": {"land_use": {"inputs": ["red", "ndvi", "variance"]}, "loads": {"direct": "TSS"}},
    "gaussian": {"land_use": {"inputs": ["red", "blue"], "method": "maximum_likelihood"}},
}


def saved(model, **keys):
    return {"labels": None, "samples": None, "model": str(STORED / f"{model}.json"), **keys}


def finished(**keys):
    return {"labels": None, "samples": None, "map": "labels.tif", **keys}


PIPELINES = {
    "network": {
        "land_use": saved("network"),
        "loads": {"rainfall_mm": "rain.tif", "direct": "TSS"},
        "output": {"layers": ["level", "normalised_level", "concentration", "avoided_load"]},
    },
    "weighted": {
        "area": None,
        "land_use": saved("gaussian", context=False),
        "loads": {"weighting": "probability"},
        "output": {"layers": ["probability"]},
    },
    "rules": {
        "land_use": saved("network", rules=RULES, layers={"road": "road.gpkg"}, neighbour_rule=True)
    },
    "scenarios": {
        "land_use": finished(),
        "scenarios": SCENARIOS,
        "loads": {"other_tables": [{"coefficients": "nurp", "classes": NURP_ROWS}]},
    },
    "applied": {"land_use": finished(), "scenarios": SCENARIOS, "output": {"scenario": "paved"}},
    "retention": {
        "land_use": finished(),
        "loads": {
            "coefficients": "table.csv",
            "soil_groups": "soil.tif",
            "retention_radius_m": 100,
            "roads": "road.gpkg",
        },
    },
    "storm": {
        "land_use": finished(),
        "loads": {
            "rainfall_mm": None,
            "storm_mm": 60,
            "runoff": "curve_number",
            "soil_groups": "soil.tif",
        },
    },
    "measured": {"land_use": finished(), "loads": {"impervious": "paving.tif", "runoff": "simple"}},
}


def town_with_inputs(folder):
    town, rng = Town(folder), np.random.default_rng(0)
    in_degrees = Affine(0.001, 0, -78.80, 0, -0.001, 35.78)
    rain = rng.uniform(800, 1200, (60, 60)).astype("f4")
    write_raster(folder / "rain.tif", rain, crs="EPSG:4326", transform=in_degrees)
    write_raster(folder / "soil.tif", rng.integers(1, 5, town.shape, np.uint8))
    finer = TRANSFORM @ Affine.scale(0.5)
    write_raster(folder / "paving.tif", rng.integers(0, 101, (192, 240), np.uint8), transform=finer)
    road = shapely.LineString([TRANSFORM @ (3, 10.2), TRANSFORM @ (110.4, 90)])
    layer([road]).to_file(folder / "road.gpkg")
    layer([pixel_box(20.5, 10, 80, 70.25)]).to_file(folder / "site.gpkg")
    (folder / "table.csv").write_text(TABLE)
    return town


def pipeline_file(town, name):
    sections = PIPELINES[name]
    scenes = {"scenes": None} if "map" in sections["land_use"] else {}
    output = {"path": name, "chunk": 64, **sections.get("output", {})}
    return town.pipeline(**sections | scenes | {"output": output})


def figures_of(folder):
    """Each layer's count of values and two sums, and each table's first rows."""
    figures = {}
    for name, values in xr.open_zarr(folder / "mosaic.zarr").load().items():
        values = values.astype(float)
        by_place = values * (values.x - values.x.min()) * (values.y - values.y.min())
        figures[name] = [int(values.count()), float(values.sum()), float(by_place.sum())]
    for path in sorted(folder.glob("*.csv")):
        first_rows = pd.read_csv(path).head(8).to_json(orient="split", double_precision=8)
        figures[path.name] = json.loads(first_rows)
    return figures
