"""No public name, argument, flag or pipeline key may go. `interface.txt` lists them all."""

import inspect
from pathlib import Path

import typer

import stormgrid
from stormgrid import extend
from stormgrid.cli.main import app
from stormgrid.landuse.model import Model
from stormgrid.pipeline.records import RunResult
from stormgrid.pipeline.settings import Pipeline, tables_of

LISTED = Path(__file__).with_name("interface.txt")


def arguments(name, function):
    """A positional argument must keep its place too."""
    for at, given in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if given.kind == given.KEYWORD_ONLY else at
        yield f"argument {name} {given.name} {place}"


def python_names():
    for name in stormgrid.__all__:
        yield f"name {name}"
        found = getattr(stormgrid, name)  # users do not call Model, so its fields may change
        if not (inspect.isclass(found) and issubclass(found, Exception | Model)):
            yield from arguments(name, found)
    yield from (f"name extend.{name}" for name in extend.__all__)
    for owner in (extend.Stage, extend.Step, extend.Block, extend.Mosaic):
        own = {*vars(owner), *inspect.get_annotations(owner)}
        yield from (f"member {owner.__name__}.{name}" for name in own if name[0] != "_")
    members = {
        Model: ("accuracy", "explain", "method", "network", "per_pixel", "save", "to_pgmpy"),
        RunResult: ("path", "record", "totals"),
        stormgrid.BayesNetClassifier: ("fit", "predict", "predict_proba"),
    }
    for owner, names in members.items():
        present = (n for n in names if hasattr(owner, n) or n in owner.__annotations__)
        yield from (f"member {owner.__name__}.{name}" for name in present)


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command {name}"
        yield from (
            f"flag {name} {flag}" for p in command.params for flag in p.opts if flag[0] == "-"
        )


def keys(section=Pipeline, above=""):
    yield from (f"key {above}{key}" for key in section.model_fields)
    for key, table in tables_of(section).items():
        yield from keys(table, f"{above}{key}.")


def interface():
    return {*python_names(), *flags(), *keys()}


def test_nothing_is_gone():
    assert set(LISTED.read_text().splitlines()) - interface() == set()


def test_what_is_new_is_listed():
    """Add it to the file, which makes it a promise."""
    assert interface() - set(LISTED.read_text().splitlines()) == set()
