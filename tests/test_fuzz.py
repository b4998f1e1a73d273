"""Whatever a file holds, its parser gives a result or a stormgrid error."""

import copy
import io
import json
import os
from contextlib import suppress

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stormgrid
from stormgrid import StormgridError
from stormgrid.accuracy.matrix_file import read_matrix
from stormgrid.catalog.mtl import parse_mtl
from stormgrid.commands.schema import Pipeline, RunPipeline
from stormgrid.config.loader import read_pipeline, tables_of
from stormgrid.io.vectors import read_vector
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.water.field import read_field_samples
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


PIPELINE = """[scenes]
catalog = "stac.json"
dates = ["2020-05-01/2020-09-30", 2021]
[land_use]
labels = 'labels.tif'
rules = [{ then = 11, when = ["ndvi > 0.3"] }]
[loads]
coefficients = "nlcd"
rainfall_mm = 1e3
"""


@many
@given(damaged([PIPELINE]))
def test_pipeline_text(town, data):
    (path := town.folder / "fuzzed.toml").write_bytes(data)
    with suppress(StormgridError):
        assert read_pipeline(path, RunPipeline).output.chunk > 0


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
    document.setdefault(place[0], {})[place[1]] = value
    with suppress(StormgridError):
        assert stormgrid.run(document, dry_run=True, progress=False).record["pixels"] > 0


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
