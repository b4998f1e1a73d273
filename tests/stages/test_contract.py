"""Stages are held to what they declare, and a script's own stages join a run."""

from dataclasses import dataclass
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import stormgrid
from stormgrid import extend
from stormgrid.commands.schema import schema_for
from stormgrid.engine.cache_keys import cache_key
from stormgrid.stages.order import RUN_STAGES
from stormgrid.stages.plan import check_order
from tests.stages.history.growing_town import GrowingTown
from tests.synthetic import command


def stage(name="Mine", **members):
    return dataclass(frozen=True)(type(name, (extend.Stage,), members))


def planning(action):
    return classmethod(lambda cls, plan: (action(plan), cls())[1])


class Clashing(extend.Section):
    in_table = "output"

    chunk: int = 1


@pytest.mark.parametrize(
    ("members", "complaint"),
    [
        (
            {"plan": planning(lambda plan: plan[extend.LoadModel])},
            "LoadModel.*Add it to its `needs`",
        ),
        ({"plan": planning(lambda plan: plan.section(extend.LayersConfig))}, "its `sections`"),
        (
            {"needs": (extend.Totals,)},
            "later stage TotalsStage provides. Declare it under `awaits`",
        ),
        ({"awaits": (int,)}, "int, which no stage of this command provides"),
        (
            {"awaits": (extend.Totals,), "plan": planning(lambda plan: plan.get(extend.Totals))},
            "while it is planned",
        ),
        (
            {"provides": (extend.Domain,), "plan": planning(lambda p: p.provide(p[extend.Domain]))},
            "which an earlier stage has provided",
        ),
        ({"sections": (Clashing,)}, "both have the key `chunk`"),
        ({"may_write": ("watersheds.csv",)}, "Two stages write watersheds.csv"),
        ({"may_write": "mine.csv"}, "must be a tuple"),
    ],
)
def test_a_broken_contract_is_named_before_anything_is_written(town, members, complaint):
    with pytest.raises(extend.StageError, match=complaint):
        stormgrid.run(town.map_pipeline(), stages=[stage(**members)], progress=False)
    assert not town.out.exists()


def test_the_order_of_stormgrids_own_stages_is_checked():
    first, *middle, last = RUN_STAGES
    with pytest.raises(extend.StageError, match="later stage"):
        check_order([last, first, *middle])


def test_a_pipeline_cannot_name_code(town):
    path = town.map_pipeline(stages=["os:getcwd"])
    assert "There is no section or key 'stages'" in command("run", path).stderr
    with pytest.raises(extend.StageError, match="which is no stage"):
        stormgrid.run(town.map_pipeline(), stages=["os:getcwd"])


def smoothing(factor):
    """A stage as a notebook would define it, with a key, and a step that has a halo."""

    class SmoothConfig(extend.Section):
        in_table = "output"

        smooth: bool = False

    @dataclass(frozen=True)
    class Smooth(extend.Step):
        halo = 1

        @property
        def variables(self):
            return {"wettest": extend.quantity("", "mm", total=extend.Total("wettest", "mean"))}

        def __call__(self, block):
            wettest = ndimage.maximum_filter(block.arrays["runoff"], 3, mode="nearest") * factor
            return {"wettest": block.cropped(wettest)}

        def summarise(self, chunk):
            return {"n": np.array(chunk.arrays["wettest"].size)}

    @dataclass(frozen=True)
    class SmoothStage(extend.Stage):
        commands, sections, needs = ("run", "history"), (SmoothConfig,), (extend.Mosaic,)

        @classmethod
        def halo(cls, plan, grid):
            return 1

        @classmethod
        def plan(cls, plan):
            return cls() if plan.section(SmoothConfig).smooth else None

        def steps(self, plan):
            return [Smooth()]

        def run(self, run):
            mosaic = run.plan[extend.Mosaic]
            mosaic = mosaic.of_year(2004) if "years" in run.record else mosaic
            run.record["n"] = int(mosaic.total("n"))

        def report(self, run, page):
            page.add_section("<b>Wet</b>", table={"<i>": [np.nan, 1234.5]})

    return SmoothStage


def test_a_scripts_stage_is_stored_totalled_and_redone_when_it_changes(town, client):
    pipeline = town.map_pipeline(output={"smooth": True, "chunk": 32})
    result = stormgrid.run(pipeline, client, stages=[smoothing(1)], progress=False)
    mosaic = town.mosaic()
    expected = ndimage.maximum_filter(mosaic.runoff, 3, mode="nearest")
    np.testing.assert_array_equal(mosaic.wettest, expected)
    assert result.record["n"] == expected.size
    assert result.record["wettest"] == pytest.approx(expected.mean(), rel=1e-4)
    page = (town.out / "report.html").read_text()
    assert "&lt;b&gt;Wet" in page and "<td>no data</td>" in page and "<td>1,234</td>" in page

    again = stormgrid.run(pipeline, stages=[smoothing(1)], update=True, progress=False)
    assert again.record["changed"] is False
    edited = stormgrid.run(pipeline, stages=[smoothing(2)], update=True, progress=False)
    assert edited.record["wettest"] == pytest.approx(2 * result.record["wettest"])
    assert "smooth" not in schema_for().model_fields["output"].annotation.model_fields


def test_in_a_history_its_step_runs_on_each_year(tmp_path):
    town = GrowingTown(tmp_path, years=())
    pipeline = town.map_pipeline(output={"smooth": True, "chunk": 16})
    result = stormgrid.history(pipeline, stages=[smoothing(1)], progress=False)
    for year in (2000, 2004):
        runoff = stormgrid.estimate_loads(tmp_path / f"{year}.tif", "nlcd", 1000).runoff
        expected = ndimage.maximum_filter(runoff, 3, mode="nearest")
        np.testing.assert_allclose(town.store().wettest.sel(year=year), expected)
    assert result.record["n"] == expected.size and result.totals.wettest.notna().all()


def test_a_run_takes_a_model_in_place_of_its_file(town):
    trained = stormgrid.run(town.pipeline(land_use={"context": False}), progress=False)
    pipeline = {
        "area": {"watersheds": town.basins},
        "scenes": {"catalog": town.catalog},
        "land_use": {"model": stormgrid.load_model(town.out / "model.json")},
        "loads": {"coefficients": "nlcd", "rainfall_mm": 1000},
        "output": {"path": town.folder / "again"},
    }
    applied = stormgrid.run(pipeline, progress=False)
    assert applied.totals.TSS_kg.tolist() == trained.totals.TSS_kg.tolist()
    assert applied.record["settings"]["land_use"]["model"] == "(a Model of 4 classes)"


def stepping(call, name="mine", column="mine", **members):
    variables = {name: extend.quantity("", "1", total=extend.Total(column))}
    step = dataclass(frozen=True)(
        type("MyStep", (extend.Step,), {"variables": variables, "__call__": call})
    )
    return stage(steps=lambda self, plan: [step()], **members)


def copying(self, block):
    return dict.fromkeys(self.variables, block.arrays["runoff"])


@pytest.mark.parametrize(
    ("kind", "complaint"),
    [
        (stepping(copying, column="TSS_kg"), "TSS_kg, which the totals have already"),
        (stepping(copying, column="area_ha"), "area_ha, which the totals have already"),
        (stepping(copying, name="runoff"), "a layer called runoff"),
        (stepping(lambda self, block: {}), "with the keys"),
        (stepping(lambda self, block: {"mine": np.ones((2, 2))}), r"the shape \(2, 2\)"),
        (stepping(lambda self, block: block.arrays["runoff"].__imul__(2)), "read-only"),
        (stepping(copying, halo=classmethod(lambda *_: 1)), "none of its steps has one"),
        (stage(finish=lambda self, run: run.folder.write("sources.csv", b"")), "its `may_write`"),
        (stage(finish=lambda self, run: run.record.update(period="x")), "replaces 'period'"),
    ],
)
def test_outside_code_cannot_change_a_runs_own_figures_by_mistake(town, kind, complaint):
    with pytest.raises((extend.StageError, ValueError), match=complaint):
        stormgrid.run(town.map_pipeline(), stages=[kind], progress=False)


def test_numpy_numbers_and_gaps_are_recorded_as_plain_data(town):
    figures = {"share": np.float32(0.5), "gap": np.nan, "counts": np.arange(2)}
    kind = stage(finish=lambda self, run: run.record.update(mine=figures))
    stormgrid.run(town.map_pipeline(), stages=[kind], progress=False)
    assert town.record()["mine"] == {"share": 0.5, "gap": None, "counts": [0, 1]}


@pytest.mark.parametrize(
    "named",
    [
        "pd.Series([{}])",
        "SimpleNamespace(k={})",
        "np.poly1d([{}])",
        "partial(max, {})",
        "cache(lambda: {})",
        "np.vectorize(lambda x: x * {})",
        "type('Own', (), dict(k={}))()",
    ],
)
def test_a_notebooks_edit_changes_the_cache_key_whatever_it_names(named):
    def key(value):
        cell = {"__name__": "__main__", "pd": pd, "np": np, "partial": partial, "cache": cache}
        cell["SimpleNamespace"] = SimpleNamespace
        exec(f"named = {named.format(value)}\ndef layer(): return named", cell)
        return cache_key(cell["layer"])

    assert key(1) != key(2)
