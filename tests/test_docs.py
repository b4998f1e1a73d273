"""The manual's examples run."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import typer

import stormgrid
from stormgrid.catalog.profiles import Profile
from stormgrid.cli.main import app
from stormgrid.commands.schema import Pipeline
from stormgrid.config.loader import tables_of
from stormgrid.io.storage.bucket_settings import read_bucket_settings
from stormgrid.loads.coefficients import load_coefficients
from tests.synthetic import command

ROOT = Path(__file__).resolve().parents[1]
PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_readmes_pipeline_and_the_python_page(town, monkeypatch):
    monkeypatch.chdir(town.folder)
    Path("city.toml").write_text(examples("README.md", "toml")[0])
    Path("page.py").write_text("\n".join(examples("docs/python.md", "python")))
    names = runpy.run_path("page.py")
    assert names["totals"].TSS_kg.round().tolist() == names["result"].totals.TSS_kg.round().tolist()


def apply_diff(diff, folder):
    header, _, hunks = diff.partition("\n")
    path = folder / header.removeprefix("--- ")
    for hunk in hunks.split("@@\n"):
        lines = hunk.splitlines(keepends=True)
        old, new = ("".join(line[1:] for line in lines if line[0] != sign) for sign in "+-")
        assert path.read_text().count(old) == 1, old
        path.write_text(path.read_text().replace(old, new))


def test_adding_a_stage_and_a_layer(town):
    folder, page = town.folder, "docs/architecture.md"
    for name in ("stormgrid", "catalogs"):
        shutil.copytree(ROOT / name, folder / name)
    (folder / "stormgrid/stages/hotspots.py").write_text(examples(page, "python")[0])
    for diff in examples(page, "diff"):
        apply_diff(diff, folder)
    (folder / "city.toml").write_text(
        'land_use.map = "labels.tif"\n'
        'loads = { coefficients = "nlcd", rainfall_mm = 1000 }\n'
        'output = { hotspot_kg_ha = 200, layers = ["paved_rain"] }\n'
    )
    # Python looks in the working folder first, and so imports the copy.
    script = "import stormgrid; stormgrid.run('city.toml', progress=False)"
    subprocess.run([sys.executable, "-c", script], cwd=folder, check=True)

    totals, hotspots = (pd.read_csv(folder / f"out/{n}.csv") for n in ("watersheds", "hotspots"))
    assert 0 < len(hotspots) < len(totals)
    assert hotspots.watershed.tolist() == totals.watershed[totals.TSS_kg_ha > 200].tolist()
    paved_m2 = totals.impervious * totals.mapped_ha * 10_000  # under one metre of rain
    assert totals.paved_rain_m3.tolist() == pytest.approx(paved_m2.tolist(), rel=1e-4)


def test_the_example_table(tmp_path):
    (tmp_path / "table.csv").write_text(examples("docs/loads.md", "csv")[0])
    assert load_coefficients(tmp_path / "table.csv").pollutants == ("TSS", "Cu")


def keys_of(section):
    nested = [key for table in tables_of(section).values() for key in keys_of(table)]
    return [*section.model_fields, *nested]


def test_every_key_and_public_name_is_in_the_manual():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    keys = keys_of(Pipeline)
    assert [key for key in keys if f"`{key}`" not in manual and f"{key}]" not in manual] == []
    assert [name for name in stormgrid.__all__ if f"stormgrid.{name}" not in manual] == []


def test_the_walk_through(town, monkeypatch):
    monkeypatch.chdir(town.folder)
    blocks = re.findall(
        r"```(\w+)\n(.*?)```", (ROOT / "docs/walkthrough.md").read_text(), re.DOTALL
    )
    for language, text in blocks:
        if language == "toml":
            Path("city.toml").write_text(Path("city.toml").read_text() + text)
        for line in text.splitlines() if language == "sh" else ():
            result = command(*shlex.split(line)[1:])
            assert result.exit_code == 0, result.stderr
    assert (pd.read_csv("out/scenarios.csv").TSS_kg_removed > 0).all()
    assert town.record()["computed_chunks"] == {"cube": 0, "mosaic": 1}
    assert Path("out/export/load_TSS.tif").exists()


@pytest.mark.parametrize("page", PAGES)
def test_keys_flags_and_links(page):
    for text in examples(page, "toml"):
        if text.startswith('["s3://'):
            assert read_bucket_settings(text)
            continue
        document = tomllib.loads(text)
        if "url" in document:
            Profile.model_validate(document)
            continue
        document = {"land_use": document} if "labels" in document else document
        if "land_use" in document:
            document["land_use"].setdefault("labels", "labels.tif")
        Pipeline.model_validate(document)
    commands = typer.main.get_command(app).commands
    for name, rest in re.findall(r"(?m)^\S*stormgrid (\w+)(.*)", "".join(examples(page, "sh"))):
        assert commands[name].make_context(name, shlex.split(rest, comments=True)).args == []
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", (ROOT / page).read_text()):
        target = (ROOT / page).parent / file if file else ROOT / page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
