"""The manual's examples run."""

import re
import runpy
import shlex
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
    for document in map(tomllib.loads, examples(page, "toml")):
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
