"""Write the reference of keys, commands and Python functions from the code."""

import inspect
import json
import re
import textwrap
from pathlib import Path
from typing import get_args, get_origin

import typer
from sphinx.pycode import ModuleAnalyzer

import stormgrid
from stormgrid.cli.main import app
from stormgrid.config.layers import CollectionConfig, LayerConfig
from stormgrid.config.loader import tables_of
from stormgrid.pipeline.settings import Pipeline
from stormgrid.stages.area.collections import RainCollectionConfig

NOTICE = "<!-- `make docs` writes this page from the code. Edit the text there. -->"
KEYS_INTRODUCTION = """\
A pipeline file is written in TOML. Its paths count from its own folder, and use forward slashes on
every system. One file may hold the sections of every command.

An unknown key is an error. A key that a run has no use for, such as `priors` with a saved `model`,
earns a warning that names it. Distances are metres on the ground, except for `resolution`."""
EXPLAINED_IN = {
    "area": "inputs/watersheds",
    "scenes": "inputs/scenes",
    "land_use": "inputs/labels",
    "land_use.steps": "methods/classifiers",
    "land_use.rules": "methods/classifiers",
    "land_use.imperviousness": "methods/imperviousness",
    "loads": "methods/loads",
    "monitoring": "methods/monitoring",
    "terrain": "methods/terrain",
    "priorities": "methods/priorities",
    "scenarios": "methods/treatment",
    "history": "methods/history",
    "impervious": "methods/impervious",
    "water": "methods/water",
    "report": "reference/report",
    "output": "reference/outputs",
}
SHARED_TABLES = {
    "Layers": (LayerConfig, "Any layer may be a path, or a table of these keys."),
    "Collections": (
        RainCollectionConfig,
        "`labels`, `map`, `rainfall_mm` and `dem` may each be a table of these keys, which names a "
        "STAC collection. The last two keys are for rainfall only.",
    ),
}


def table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    cells = ([" ".join(cell.split()).replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def meaning(section, key):
    """The text under the key, in the class that declares it."""
    if about := section.model_fields[key].description:
        return about
    owner = next(each for each in section.__mro__ if key in inspect.get_annotations(each))
    texts = ModuleAnalyzer.for_module(owner.__module__).find_attr_docs()
    return " ".join(texts[owner.__name__, key]).strip()


def default_of(field):
    if field.is_required():
        return "required"
    return "" if field.default in (None, (), {}) else f"`{json.dumps(field.default)}`"


def key_table(section):
    fields = section.model_fields.items()
    if "model" in section.model_fields:  # the sources of land use come first
        fields = sorted(fields, key=lambda pair: pair[0] not in ("labels", "model", "map"))
    rows = [(f"`{key}`", default_of(field), meaning(section, key)) for key, field in fields]
    return table(("Key", "Default", "Meaning"), rows)


def key_sections(parent, above=""):
    for key, section in sorted(tables_of(parent).items(), key=lambda pair: pair[0] == "scenarios"):
        if issubclass(section, LayerConfig | CollectionConfig):
            continue
        name, annotation = above + key, parent.model_fields[key].annotation
        is_list = get_origin(annotation) is tuple and section in get_args(annotation)
        yield f"{'###' if above else '##'} `{f'[[{name}]]' if is_list else f'[{name}]'}`"
        link = f"[Read more](../{EXPLAINED_IN[name]}.md)." if name in EXPLAINED_IN else ""
        if text := link if above else f"{meaning(parent, key)} {link}":
            yield text
        yield key_table(section)
        yield from key_sections(section, f"{name}.")


def keys_page():
    yield from ("# Pipeline keys", KEYS_INTRODUCTION, *key_sections(Pipeline))
    for title, (section, text) in SHARED_TABLES.items():
        yield from (f"## {title}", text, key_table(section))


def commands_page():
    yield "# Commands"
    yield "`stormgrid COMMAND --help` prints the same. [Scripts](scripts.md) has the exit statuses."
    for name, command in typer.main.get_command(app).commands.items():
        context = command.make_context(name, [], resilient_parsing=True)
        usage = " ".join(command.collect_usage_pieces(context))
        records = filter(None, (each.get_help_record(context) for each in command.params))
        examples = command.epilog.partition(": ")[2].replace("; ", "\n")
        yield from (f"## `stormgrid {name}`", command.help, f"Usage: `stormgrid {name} {usage}`")
        yield table(("Argument or flag", "Meaning"), [(f"`{a}`", text) for a, text in records])
        yield f"```console\n{examples}\n```"


def call_of(name, thing):
    signature = inspect.signature(thing)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    text = name + str(signature.replace(parameters=bare, return_annotation=signature.empty))
    return textwrap.fill(text, 88, subsequent_indent="    ", break_on_hyphens=False)


def docstring_parts(thing):
    """From NumPy's style of docstring."""
    summary, *parts = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing))
    yield summary.strip()
    for heading, text in zip(parts[::2], parts[1::2], strict=True):
        entries = re.findall(r"(?m)^(\S.*)\n((?: +.*\n?)+)", text)
        if heading == "Examples":
            yield f"```pycon\n{text.strip()}\n```"
        elif heading in ("Parameters", "Attributes", "Returns", "Raises") and entries:
            yield table((heading, "Meaning"), [(f"`{name}`", about) for name, about in entries])
        else:
            yield f"**{heading}.** {text.strip()}"


def python_page():
    yield from ("# Python functions", "[A guide](../guides/python.md) shows them working together.")
    for name in sorted(stormgrid.__all__, key=lambda name: (name[0].isupper(), name)):
        thing = getattr(stormgrid, name)
        yield f"## `stormgrid.{name}`"
        if not (inspect.isclass(thing) and issubclass(thing, Exception)):
            yield f"```text\n{call_of(name, thing)}\n```"
        yield from docstring_parts(thing)


def pages():
    """The text of each, by its path."""
    made = {"keys": keys_page(), "commands": commands_page(), "python": python_page()}
    folder = Path(__file__).with_name("reference")
    return {folder / f"{n}.md": "\n\n".join([NOTICE, *parts]) + "\n" for n, parts in made.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
