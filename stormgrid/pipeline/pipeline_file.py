"""Read a pipeline file, and turn its first mistake into one message."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from stormgrid.errors import InputError, suggestion
from stormgrid.io.files import read_text, redact, require_file
from stormgrid.pipeline.settings import SECTIONS, Settings

_MOST_MB = 2


def read_settings(pipeline: str | Path | Mapping[str, Any]) -> Settings:
    if isinstance(pipeline, Mapping):
        document, folder, subject = dict(pipeline), Path.cwd(), "The pipeline"
    else:
        path = require_file(pipeline, "pipeline file")
        document, folder, subject = _parse(path), path.parent, path.name
    try:
        return Settings.model_validate(document, context={"folder": folder})
    except ValidationError as error:
        # A misspelt key also shows up as a missing one, and the spelling is the cause.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        raise InputError(redact(f"{subject}: {_explain(first)}")) from None


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, "pipeline file", _MOST_MB)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:200] if place else ""
        fix = f"Correct the line: {line}" if line else "Correct it."
        if "\\" in line:
            fix = "Write paths with forward slashes: " + line.replace("\\", "/")
        elif re.search("[\u201c\u201d\u2018\u2019]", line):
            fix = f'Use straight quotes (") in the line: {line}'
        raise InputError(redact(f"{path.name} is not valid TOML: {error}. {fix}")) from None


def _explain(error: Any) -> str:
    section, key = (*map(str, error["loc"]), "", "")[:2]
    if error["type"] == "extra_forbidden":
        return _unknown(section, key)
    if error["type"] == "missing":
        return f"[{section}] needs `{key}`. Add it." if key else f"Add the section [{section}]."
    if error["type"] == "model_type":
        return f"`{section}` must be a section. Write [{section}] on a line above its keys."
    rule = error["msg"].removeprefix("Value error, ").replace("Input should", "It must")
    if not key:
        return f"[{section}]: {rule}" if section else rule
    return f"[{section}] {key} = {repr(error['input'])[:200]}. {rule.rstrip('.')}."


def _unknown(section: str, key: str) -> str:
    name = key or section
    unknown = f"[{section}] has no key {key!r}." if key else f"There is no section or key {name!r}."
    if homes := [home for home, kind in SECTIONS.items() if name in kind.model_fields]:
        return f"{unknown} Move it under [{homes[0]}]."
    return f"{unknown} {suggestion(name, SECTIONS[section].model_fields if key else SECTIONS)}"
