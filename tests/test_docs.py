"""The manual's examples run."""

import json
import re
import runpy
import shlex
import shutil
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
import typer
import xarray as xr
from matplotlib.image import imread

import stormgrid
from stormgrid.catalog.profiles import Profile
from stormgrid.cli.main import app
from stormgrid.commands.demo.api import run_demo
from stormgrid.config.loader import read_pipeline, tables_of
from stormgrid.io.storage.bucket_settings import read_bucket_settings
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.pipeline.settings import Pipeline
from tests.stages.history.growing_town import GrowingTown
from tests.synthetic import command, write_raster

ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    "README.md",
    *sorted(str(page.relative_to(ROOT)) for page in (ROOT / "docs").rglob("*.md")),
]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_readmes_pipeline_and_the_python_page(town, monkeypatch):
    monkeypatch.chdir(town.folder)
    Path("city.toml").write_text(examples("README.md", "toml")[0])
    Path("page.py").write_text("\n".join(examples("docs/guides/python.md", "python")))
    names = runpy.run_path("page.py")
    assert names["totals"].TSS_kg.round().tolist() == names["result"].totals.TSS_kg.round().tolist()


def test_the_outputs_page_loads_a_run_and_its_export(town, monkeypatch):
    monkeypatch.chdir(town.folder)
    stormgrid.export(stormgrid.run(town.map_pipeline()), tile=64)
    Path("page.py").write_text("\n".join(examples("docs/reference/outputs.md", "python")))
    names = runpy.run_path("page.py")
    for loaded in (names["layers"].runoff, names["joined"].sel(band="runoff")):
        assert loaded.squeeze().to_numpy() == pytest.approx(names["mosaic"].runoff.to_numpy())


def test_the_example_table(tmp_path):
    (tmp_path / "table.csv").write_text(examples("docs/inputs/coefficients.md", "csv")[0])
    assert load_coefficients(tmp_path / "table.csv").pollutants == ("TSS", "Cu")


def keys_of(section):
    nested = [key for table in tables_of(section).values() for key in keys_of(table)]
    return [*section.model_fields, *nested]


def test_the_reference_has_every_key_command_and_public_name():
    """If it fails, run `make docs`."""
    keys, commands, python = (
        (ROOT / f"docs/reference/{name}.md").read_text() for name in ("keys", "commands", "python")
    )
    assert [k for k in keys_of(Pipeline) if f"`{k}`" not in keys and f"{k}]" not in keys] == []
    assert [n for n in typer.main.get_command(app).commands if f" {n}`" not in commands] == []
    assert [name for name in stormgrid.__all__ if f"stormgrid.{name}`" not in python] == []


def follow(page, done=()):
    """Do as a page says, in the working folder. What it shows as output must be printed."""
    printed, text = "", (ROOT / "docs" / page).read_text()
    for block in re.finditer(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        language, content = block.groups()
        if language == "toml":
            adds, name = re.match(r"# (Add to )?(\S+)", content).groups()
            with Path(name).open("a" if adds else "w") as file:
                file.write(f"\n{content}")
        elif language == "csv":
            Path(re.findall(r"`(\w+\.csv)`", text[: block.start()])[-1]).write_text(content)
        elif language == "sh":
            for line in (line for line in content.splitlines() if line not in done):
                result = command(*shlex.split(line)[1:])
                assert result.exit_code == 0, result.stderr
                printed = result.stdout
        elif language == "text" and content.endswith("...\n") and printed:
            assert_shows(printed, content.removesuffix("...\n"))
    return printed


def assert_shows(printed, shown):
    """Another processor may move the last digits, and reorder places that nearly tie."""
    number = r"\d[\d,]*(?:\.\d+)?"
    for line in map(str.strip, shown.splitlines()):
        words = (
            re.escape(part).replace("\\ ", r"\s+")
            for part in re.split(number, " ".join(line.split()))
        )
        found = re.search(f"({number})".join(words), printed)
        assert found, line
        if not re.match(r"r\d", line):
            both = found.groups(), re.findall(number, line)
            got, expected = ([float(each.replace(",", "")) for each in own] for own in both)
            assert got == pytest.approx(expected, rel=0.15, abs=1), line


@pytest.fixture(scope="module")
def raleigh(tmp_path_factory):
    """The tutorial's demo, from the wheel that `make test` has fetched."""
    if not (wheels := ROOT / ".venv/demo-wheel").is_dir():
        pytest.skip("`make test` fetches the demo's wheel")
    home = tmp_path_factory.mktemp("tutorial")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("STORMGRID_CACHE", str(home / "cache"))
        patch.setenv("PIP_FIND_LINKS", wheels.as_uri())
        result = command("demo", home / "raleigh")
    assert result.exit_code == 0, result.stderr
    return SimpleNamespace(folder=home / "raleigh", printed=result.stdout)


def test_the_demo_maps_all_of_raleigh_and_then_works_offline(raleigh, tmp_path, monkeypatch):
    first = json.loads((raleigh.folder / "run.json").read_text())
    mosaic, cube = (xr.open_zarr(raleigh.folder / f"{name}.zarr") for name in ("mosaic", "cube"))
    mapped = mosaic.land_use.notnull()
    assert int(mapped.sum()) == first["mapped_pixels"] == 183_418
    assert int((mapped & cube.swir22.isnull()).sum()) == 48_326
    assert [int(row["row_code"]) for row in first["join"]] == [22, 82, 71, 52, 41, 11, 31]
    assert imread(raleigh.folder / "loads.png").std() > 0.1

    monkeypatch.setenv("STORMGRID_CACHE", str(raleigh.folder.parent / "cache"))
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))
    moved = shutil.copytree(raleigh.folder, tmp_path / "copy")
    assert stormgrid.run(moved / "pipeline.toml").record["TSS_kg"] == first["TSS_kg"]
    assert run_demo(moved).record["TSS_kg"] == first["TSS_kg"]


def test_the_papers_pipelines_run_on_raleigh(raleigh, tmp_path):
    (tmp_path / "stormgrid-demo").symlink_to(raleigh.folder)
    pipelines = shutil.copytree(ROOT / "pipelines", tmp_path / "pipelines")
    for name in ("stefanov", "abellera"):
        record = stormgrid.run(pipelines / f"{name}.toml").record
        assert all(rule["changed_ha"] > 0 for rule in record["rules"])
        after = record["reference"]["after_rules"]
        assert after["load_weighted"]["TSS"]["overall_accuracy"] > after["overall_accuracy"] > 0.5
    record = stormgrid.run(pipelines / "park.toml").record
    assert record["by_row"]["overall_accuracy"] > record["overall_accuracy"]
    for scheme in ("levels", "normalised_levels"):
        direct = record[scheme]["TSS"]["direct"]
        assert direct["overall_accuracy"] > direct["majority_baseline"]
    assert len({row["layer"] for row in record["level_shares"]}) == 4


def test_the_tutorial(raleigh, monkeypatch):
    monkeypatch.chdir(raleigh.folder.parent)
    assert_shows(raleigh.printed, examples("docs/tutorial.md", "text")[0].removesuffix("...\n"))
    follow("tutorial.md", done=["stormgrid demo raleigh"])
    assert "<h1>Cutting phosphorus in Raleigh" in Path("plan/report.html").read_text()
    assert Path("plan/export/load_TP.tif").exists()


def test_the_guides(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    town = GrowingTown(tmp_path)
    for year in (2001, 2011, 2019):
        write_raster(tmp_path / f"cover_{year}.tif", town.truth(year))
    for name in ("own-watershed", "own-samples", "what-to-treat", "cluster"):
        follow(f"guides/{name}.md")
    assert len(town.table("monitoring")) == 4
    assert town.table("priorities").cost.sum() == pytest.approx(500_000)
    assert (town.table("scenarios").TSS_kg_removed > 0).all()
    assert "Nothing is new" in follow("guides/scheduled-update.md")
    follow("guides/change-over-time.md")
    for folder in ("out", "years"):
        assert pd.read_csv(f"{folder}/trends.csv").TP_kg_change.sum() > 0


@pytest.mark.parametrize("path", sorted((ROOT / "pipelines").glob("*.toml")), ids=lambda p: p.stem)
def test_the_example_pipelines_are_valid(path):
    assert read_pipeline(path, Pipeline).output.path


@pytest.mark.parametrize("page", PAGES)
def test_keys_flags_and_links(page):
    for text in examples(page, "toml"):
        if text.startswith('["s3://'):
            assert read_bucket_settings(text)
            continue
        document = tomllib.loads(text)
        if "build-system" in document:  # a package's own file
            continue
        if "url" in document:
            Profile.model_validate(document)
            continue
        document = {"land_use": document} if "labels" in document else document
        if "land_use" in document and "model" not in document["land_use"]:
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
