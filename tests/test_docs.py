"""The manual's examples run."""

import re
import runpy
from pathlib import Path

import stormgrid
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.pipeline.settings import Settings, tables_of

ROOT = Path(__file__).resolve().parents[1]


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
    keys = keys_of(Settings)
    assert [key for key in keys if f"`{key}`" not in manual and f"{key}]" not in manual] == []
    assert [name for name in stormgrid.__all__ if f"stormgrid.{name}" not in manual] == []
