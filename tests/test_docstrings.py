"""The public docstrings are complete, and their examples run beside a synthetic town."""

import doctest
import inspect
import re

import pytest

import stormgrid
from tests.synthetic import Town


def public_objects():
    found = {}
    for name in stormgrid.__all__:
        value = getattr(stormgrid, name)
        if not (inspect.isclass(value) and issubclass(value, BaseException)):
            found[name] = value
    for method in ("fit", "predict", "predict_proba"):
        found[f"BayesNetClassifier.{method}"] = getattr(stormgrid.BayesNetClassifier, method)
    return found


PUBLIC = public_objects()


def sections(name):
    """The text under each heading of a NumPy-style docstring."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(PUBLIC[name]) or "", flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """stac.json, labels.tif, basins.gpkg, town.toml, and its finished run in out/."""
    town = Town(tmp_path_factory.mktemp("examples"))
    stormgrid.run(town.pipeline())
    return town.folder


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_and_the_result_are_described(name):
    found = sections(name)
    entries = re.findall(r"^[^\s:][^:\n]*", found.get("Parameters", ""), flags=re.M)
    described = set(re.findall(r"\w+", " ".join(entries)))
    assert described == set(inspect.signature(PUBLIC[name]).parameters) - {"self"}
    if not inspect.isclass(PUBLIC[name]):
        assert found.get("Returns", "").strip()


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, folder, monkeypatch):
    assert ">>>" in sections(name).get("Examples", "")
    monkeypatch.chdir(folder)
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]), globs={}, name=name, filename=None, lineno=0
    )
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    report = []
    result = doctest.DocTestRunner(verbose=False, optionflags=flags).run(example, out=report.append)
    assert result.attempted > 0
    assert result.failed == 0, "".join(report)
