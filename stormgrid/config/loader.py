"""Read a pipeline file, and turn its first mistake into one message."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import ValidationError

from stormgrid.config.section import Section
from stormgrid.errors import InputError, nearest, suggestion
from stormgrid.io.storage.files import read_text, require_file
from stormgrid.io.storage.urls import is_url, redact

_MOST_MB = 2
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]{0,99}+"|'[^'\n]{0,99}+')[ \t]*+){51}""")
_Kind = TypeVar("_Kind", bound=Section)


def read_pipeline(pipeline: str | Path | Mapping[str, Any], kind: type[_Kind]) -> _Kind:
    folder: str | Path
    if isinstance(pipeline, Mapping):
        document, folder, subject = dict(pipeline), Path.cwd(), "The pipeline"
    elif is_url(str(pipeline)):
        document = _parse(pipeline)
        folder = str(pipeline)
        subject = redact(str(pipeline))
    else:
        path = require_file(pipeline, "pipeline file")
        document, folder, subject = _parse(path), path.parent, path.name
    return validate(document, kind, subject, folder)


def validate(
    document: Mapping[str, Any], kind: type[_Kind], subject: str, folder: str | Path | None = None
) -> _Kind:
    """Check keys against a section. Paths count from `folder`, or else the working folder."""
    try:
        return kind.model_validate(document, context={"folder": folder or Path.cwd()})
    except ValidationError as error:
        # A misspelt key also shows up as a missing one, and the spelling is the cause.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        raise InputError(redact(f"{subject}: {_explain(first, kind)}")) from None


def _parse(path: str | Path) -> dict[str, Any]:
    text = read_text(path, "pipeline file", _MOST_MB)
    if _DEEP_KEY.search(text):  # tomllib's memory grows with the square of a key's depth
        raise InputError(
            f"{Path(path).name} has a key with over 50 dots. Check that it is the right file."
        )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:200] if place else ""
        fix = f"Correct the line: {line}" if line else "Correct it."
        if "\\" in line:
            fix = "Write paths with forward slashes: " + line.replace("\\", "/")
        elif "\xa0" in line:
            fix = f"Use plain spaces, and not non-breaking ones, in the line: {line}"
        elif re.search("[\u201c\u201d\u2018\u2019]", line):
            fix = f'Use straight quotes (") in the line: {line}'
        raise InputError(redact(f"{Path(path).name} is not valid TOML: {error}. {fix}")) from None


def _explain(error: Any, root: type[Section]) -> str:
    owner, table, key = _place(error["loc"], root)
    if error["type"] == "extra_forbidden":
        return _unknown(owner, table, key, root)
    if error["type"] == "missing":
        return f"{table} needs `{key}`. Add it." if table else f"Add the section [{key}]."
    if error["type"] == "model_type" and not table:
        return f"`{key}` must be a section. Write [{key}] on a line above its keys."
    rule = error["msg"].removeprefix("Value error, ").replace("Input should", "It must")
    rule = re.sub(r"a valid dictionary( or instance of \w+)?", "a table of keys", rule)
    rule = rule.replace("a valid tuple", "a list")
    if not table:
        return f"[{key}]: {rule}" if key else rule
    if not key:
        return f"{table}: {rule}"
    return f"{table} {key} = {repr(error['input'])[:200]}. {rule.rstrip('.')}."


def _place(location: tuple[str | int, ...], root: type[Section]) -> tuple[type[Section], str, str]:
    """The innermost table of an error's location, how the file names it, and the key in it."""
    owner = root
    names = [part for part in location if isinstance(part, str) and not part.startswith("~")]
    depth = 0
    while depth < len(names) - 1 and names[depth] in tables_of(owner):
        has_named_tables = get_origin(owner.model_fields[names[depth]].annotation) is dict
        owner = tables_of(owner)[names[depth]]
        depth += 2 if has_named_tables else 1
    table = f"[{'.'.join(names[:depth])}]" if depth else ""
    return owner, table, ".".join(names[depth:])


def _unknown(owner: type[Section], table: str, key: str, root: type[Section]) -> str:
    unknown = f"{table} has no key {key!r}." if table else f"There is no section or key {key!r}."
    if homes := [home for home, kind in tables_of(root).items() if key in kind.model_fields]:
        if not table or nearest(key, owner.model_fields) is None:
            return f"{unknown} Move it under [{homes[0]}]."
        return f"{unknown} {suggestion(key, owner.model_fields)} Or move it under [{homes[0]}]."
    return f"{unknown} {suggestion(key, owner.model_fields)}"


def tables_of(section: type[Section]) -> dict[str, type[Section]]:
    """The keys whose values may be tables, or lists of tables, and what those hold."""

    def inside(annotation: Any) -> list[type[Section]]:
        if isinstance(annotation, type) and issubclass(annotation, Section):
            return [annotation]
        return [found for part in get_args(annotation) for found in inside(part)]

    found = {key: inside(field.annotation) for key, field in section.model_fields.items()}
    return {key: kinds[0] for key, kinds in found.items() if kinds}
