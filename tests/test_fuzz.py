"""Whatever a file holds, its parser gives a result or a stormgrid error."""

import copy
import io
import json
import os
from contextlib import suppress

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stormgrid
from stormgrid import StormgridError
from stormgrid.accuracy.matrix_file import read_matrix
from stormgrid.catalog.mtl import parse_mtl
from stormgrid.catalog.usgs import Place
from stormgrid.commands.schema import schema_for
from stormgrid.config.loader import read_pipeline, tables_of
from stormgrid.io.class_names import read_class_names
from stormgrid.io.rasters import open_raster
from stormgrid.io.storage.aws_profiles import read_profile
from stormgrid.io.storage.bucket_settings import read_bucket_settings
from stormgrid.io.vectors import read_vector
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.loads.site.rain import parse_unit
from stormgrid.monitoring.sites import read_samples
from stormgrid.pipeline.settings import Pipeline
from stormgrid.stages.history.order import HISTORY_STAGES
from stormgrid.stages.order import RUN_STAGES
from stormgrid.terrain.outlets import read_outlets
from stormgrid.treatment.goal import Goal
from stormgrid.treatment.practices import load_practices
from stormgrid.water.field import read_field_samples
from tests.monitoring.test_samples import SITES, download
from tests.synthetic import Town, cube_of

many = settings(max_examples=int(os.environ.get("FUZZ_EXAMPLES", 150)))
PIECES = [
    *',;\t"\n%.-e=[]{}\\/<>#\0 ',
    "",
    "\r\n",
    "1e999",
    "nan",
    "9" * 5000,
    "٣",
    "²",
    "\ufeff",
    "code",
    "_cv",
]
ODD = st.sampled_from(
    [None, True, -1, 0, 3, 0.5, 10**30, -1e308, "", "x", "2020", "~x", "a\0", "http://[", "é" * 300]
)
VALUES = st.recursive(
    ODD,
    lambda v: (
        st.lists(v, max_size=4)
        | st.dictionaries(st.sampled_from(["path", "TSS", "1"]), v, max_size=2)
    ),
    max_leaves=4,
)


@st.composite
def damaged(draw, samples):
    data = draw(st.sampled_from(samples))
    data = data if isinstance(data, bytes) else data.encode()
    for _ in range(draw(st.integers(0, 4))):
        at = draw(st.integers(0, len(data)))
        piece = draw(st.sampled_from(PIECES).map(str.encode) | st.binary(max_size=3))
        data = data[:at] + piece + data[at + draw(st.sampled_from([0, 1, 3, len(piece), 40])) :]
    return data


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    return Town(tmp_path_factory.mktemp("fuzz"))


MTL = {
    "SUN_ELEVATION": 40,
    "DATE_ACQUIRED": "2020-06-01",
    "SCENE_CENTER_TIME": "15:00:00Z",
    "REFLECTANCE_MULT_BAND_4": 2e-5,
    "REFLECTANCE_ADD_BAND_4": -0.1,
}
MTLS = [
    "GROUP = RADIOMETRIC_RESCALING\n" + "".join(f"{k} = {v}\n" for k, v in MTL.items()),
    json.dumps({"FILE": {"RADIOMETRIC_RESCALING": MTL}}),
    '<?xml version="1.0" encoding="UTF-8"?><FILE><RADIOMETRIC_RESCALING>'
    + "".join(f"<{k}>{v}</{k}>" for k, v in MTL.items())
    + "</RADIOMETRIC_RESCALING></FILE>",
]


@many
@given(damaged(MTLS))
def test_mtl(data):
    with suppress(StormgridError):
        mtl = parse_mtl(data.decode(errors="replace"), "MTL")
        assert mtl.time is None or mtl.time.year > 0
        assert len(mtl.rescaling("REFLECTANCE", "4")) == 2


def small_workbook():
    book = openpyxl.Workbook()
    for row in (["code", "impervious", "TSS"], [1, 0.5, 20]):
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


TABLES = [
    "code,name,impervious,cn,Cu (µg/L),Cu_cv\n1,a,40%,80,12,0.3\n2,b,0,0,,\n",
    "lucode;rc_a;rc_b;rc_c;rc_d;is_connected;emc_n\n1;0,1;0,2;0,3;0,4;1;2,5\n",
    "map\\reference,a,b,area_ha\na,5,1,10\nb,2,9,20\ntotal,7,10,30\n",
    "name,reference_total,map_total,correct\na,5,6,4\nb,6,5,4\n",
    "lon\tlat\tdate\tvalue\n-78.5\t35.2\t13/6/2020\t1.5\n-78\t35\t1 Jun 2020\t2\n",
    small_workbook(),
]


@many
@given(damaged(TABLES))
def test_tables(town, data):
    (path := town.folder / "table.csv").write_bytes(data)
    with suppress(StormgridError):
        assert not (load_coefficients(path).concentration_mg_l < 0).any()
    with suppress(StormgridError):
        assert (read_matrix(str(path)).counts >= 0).all()
    with suppress(StormgridError):
        assert read_vector(path, "layer").geometry.is_valid.all()
    with suppress(StormgridError):
        assert read_field_samples(path, None)[1].value.notna().all()


OWN_TABLES = [
    "site,date,TP (µg/L),TSS,TSS_flag,rain (in),runoff (ft3)\n12,2023-06-01,<50,9,J,1,40\n",
    "site;date;pollutant;value;unit\n12;1.6.2023;TP;0,3;mg/L\n12;13.6.2023;TP;ND;mg/L\n",
    download({}),
    download({}, version=1),
    'practice,cost_per_acre,TP (%),TSS\npond,"$40,000",45,0.8\nswale,9,,\n',
    "name,lon,lat,drained_ha\na,-78.5,35.2,12\nb,-78,35,\n",
]


@many
@given(damaged(OWN_TABLES))
def test_samples_practices_and_outlets(town, data):
    (path := town.folder / "table.csv").write_bytes(data)
    with suppress(StormgridError):
        values = read_samples(path, SITES, ["TP", "TSS"]).concentrations.value
        assert values.between(0, np.inf, inclusive="neither").all()
    with suppress(StormgridError):
        practices = load_practices(path)
        assert np.isfinite(practices.cost_per_ha).all()
        assert not (practices.removal["TP"] > 1).any()
    with suppress(StormgridError):
        assert read_outlets(path).name.is_unique


@many
@given(damaged(["$40,000", "2.5 million", "20%", "300 lb", "0.1 mm", "kg m-2 s-1", "030202011102"]))
def test_amounts_units_and_codes(data):
    text = data.decode(errors="replace")
    with suppress(StormgridError):
        assert 0 <= Goal.of(text, None, "TP").budget < np.inf
    with suppress(StormgridError):
        goal = Goal.of(None, text, "TP")
        assert 0 < (goal.load or goal.share) < np.inf
    with suppress(StormgridError):
        assert Place.of({"huc": text}).codes[0].isascii()
    assert (unit := parse_unit(text)) is None or 0 < unit[0] < np.inf


SETTINGS = [
    '["s3://city"]\nprofile = "minio"\nendpoint = "https://minio.example.org"\nanonymous = true\n',
    "[default]\nregion = us-west-2\naws_access_key_id = a\naws_secret_access_key = b\n",
    '<qgis><paletteEntry value="22" label="Houses"/><paletteEntry value="41" label="Wood"/></qgis>',
]


@many
@given(damaged(SETTINGS))
def test_settings_and_styles(town, data):
    (path := town.folder / "labels.qml").write_bytes(data)
    with suppress(StormgridError):
        assert all("://" in bucket for bucket in read_bucket_settings(str(path)))
    with suppress(StormgridError):
        files = dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"), str(path))
        assert read_profile(None, files) is not None
    names = read_class_names(open_raster(town.labels, "map"))
    path.unlink()
    assert all(isinstance(code, int) and name for code, name in names.items())


PIPELINE = """[scenes]
catalog = "stac.json"
dates = ["2020-05-01/2020-09-30", 2021]
[land_use]
labels = 'labels.tif'
rules = [{ then = 11, when = ["ndvi > 0.3"] }]
[loads]
coefficients = "nlcd"
rainfall_mm = 1e3
[history]
years = ["1985/2020", 2022]
season = "11-01/02-29"
"""


@many
@given(damaged([PIPELINE]))
def test_pipeline_text(town, data):
    (path := town.folder / "fuzzed.toml").write_bytes(data)
    with suppress(StormgridError):
        assert read_pipeline(path, schema_for(RUN_STAGES)).output.chunk > 0
    with suppress(StormgridError):
        history = read_pipeline(
            path, schema_for(HISTORY_STAGES, always_there=("land_use",))
        ).history
        assert all(first <= last for first, last in map(history.period_of, history.years))


KEYS = [
    (name, key) for name, section in tables_of(Pipeline).items() for key in section.model_fields
]


@many
@given(st.sampled_from(KEYS), VALUES)
def test_pipeline_values(town, place, value):
    document = {
        "scenes": {"catalog": town.catalog},
        "land_use": {"labels": town.labels},
        "loads": {"coefficients": "nlcd", "rainfall_mm": 1000},
        "impervious": {"image": "a.tif", "labels": "b.tif", "classes": [1]},
        "output": {"path": town.out},
    }
    with_the_key = {
        "monitoring": {"samples": pd.DataFrame({"site": ["west"], "date": "2020-06-01", "TP": 1})},
        "terrain": {"dem": town.labels},
        "priorities": {} if place[1] == "target" else {"budget": 1},
        "history": {"maps": dict.fromkeys((2001, 2011), town.labels)},
    }
    if place[0] == "monitoring":
        document["area"] = {"watersheds": town.basins}
    document.setdefault(place[0], with_the_key.get(place[0], {}))[place[1]] = value
    command = stormgrid.history if place[0] == "history" else stormgrid.run
    with suppress(StormgridError):
        assert command(document, dry_run=True, progress=False).record["pixels"] > 0


@pytest.fixture(scope="module")
def trained(town):
    cube = cube_of(town.item).load()
    methods = "bayes_net", "parallelepiped"
    models = (
        stormgrid.train(cube, town.labels, samples=500, n_states=3, method=m) for m in methods
    )
    return cube[{"x": slice(20), "y": slice(20)}], [
        json.loads(json.dumps(m.to_dict())) for m in models
    ]


@many
@given(st.data())
def test_model(town, trained, data):
    cube, documents = trained
    owner = document = copy.deepcopy(documents[data.draw(st.integers(0, 1))])
    while True:
        key = data.draw(
            st.sampled_from(list(owner if isinstance(owner, dict) else range(len(owner))))
        )
        if not (
            isinstance(owner[key], dict | list) and owner[key] and data.draw(st.integers(0, 3))
        ):
            break
        owner = owner[key]
    if data.draw(st.integers(0, 4)):
        owner[key] = data.draw(VALUES)
    else:
        del owner[key]
    (path := town.folder / "model.json").write_text(json.dumps(document))
    with suppress(StormgridError):
        model = stormgrid.load_model(path)
        assert len(model.per_pixel().explain()) == len(model.inputs)
        assert stormgrid.classify(cube, model).land_use.compute(scheduler="synchronous").size == 400
