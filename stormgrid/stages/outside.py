"""Stages of other packages: finding them, and giving them their place among a command's own."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import entry_points
from inspect import get_annotations
from types import ModuleType
from typing import Any

import pandas as pd

from stormgrid.errors import InputError, StageError
from stormgrid.io.code_signatures import is_outside, packages_of, trouble_with_packages
from stormgrid.stages.base import Stage

ENTRY_POINTS = "stormgrid.stages"


def installed_stages() -> tuple[type[Stage], ...]:
    """Load the entry points. One that names a module only adds that module's derived layers."""
    found = []
    for point in sorted(entry_points(group=ENTRY_POINTS), key=lambda point: point.name):
        package = point.dist.name if point.dist else point.module
        try:
            loaded = point.load()
        except Exception as error:
            raise StageError(
                f"The package {package} adds {point.value} to stormgrid, which cannot be loaded "
                f"({type(error).__name__}: {error}). Mend that package, or uninstall it."
            ) from error
        if not isinstance(loaded, ModuleType):
            found.append(_checked(loaded, f"The entry point {point.value} of {package}"))
    return tuple(found)


def outside_stages(given: Iterable[type[Stage]] = ()) -> tuple[type[Stage], ...]:
    """The installed stages, and then any that the caller gives."""
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    own = (_checked(kind, "`stages`") for kind in listed)
    return tuple(dict.fromkeys([*installed_stages(), *own]))


def with_outside(
    command: str, built_in: Sequence[type[Stage]], outside: Sequence[type[Stage]]
) -> tuple[type[Stage], ...]:
    """Put each outside stage that serves the command before the provider of its `before`."""
    stages = list(built_in)
    for kind in (kind for kind in outside if command in kind.commands):
        places = [at for at, each in enumerate(stages) if kind.before in each.provides]
        if not places:
            raise StageError(
                f"{kind.__name__} is to stand before the stage that provides "
                f"{kind.before.__name__}, and `{command}` has none. Change its `before`."
            )
        stages.insert(places[0], kind)
    return tuple(stages)


def _checked(kind: Any, subject: str) -> type[Stage]:
    if not (isinstance(kind, type) and issubclass(kind, Stage)):
        raise StageError(
            f"{subject} gives {repr(kind)[:100]}, which is no stage. "
            "Give a subclass of stormgrid.extend.Stage: the class itself."
        )
    for name in ("sections", "needs", "uses", "awaits", "provides", "revises", "may_write"):
        if not isinstance(getattr(kind, name), tuple | list):
            raise StageError(f"{kind.__name__}.{name} must be a tuple. Add a comma: (one,).")
    if get_annotations(kind).keys() - {*vars(Stage), *kind.__dataclass_fields__}:
        raise StageError(f"{kind.__name__} has fields. Put @dataclass(frozen=True) above it.")
    if not set(kind.commands) <= {"run", "history"}:
        raise StageError(
            f'{kind.__name__}.commands is {kind.commands!r}. Give ("run",), ("history",) or both.'
        )
    if "history" in kind.commands and kind.before is not Stage.before:
        raise StageError(
            f"{kind.__name__} has a `before`, but in a history an outside stage can only follow "
            'the loads. Remove `before`, or "history" from its `commands`.'
        )
    return kind


def check_default_cluster(codes: Iterable[Any]) -> None:
    """Refuse a lazy result whose outside code the default Dask client's workers could not run."""
    distributed, packages = sys.modules.get("distributed"), packages_of(codes)
    if not (distributed and packages):
        return
    try:
        client = distributed.default_client()
    except ValueError:  # there is none
        return
    for worker, trouble in client.run(trouble_with_packages, packages).items():
        if trouble:
            raise InputError(f"On the worker {worker}: {trouble}")


@contextmanager
def keeping_record_sound(
    stage: Stage, record: dict[str, Any], own_keys: set[str]
) -> Iterator[None]:
    """Make what an outside stage adds to run.json plain, and keep it from replacing the rest.

    `own_keys` are those that outside stages have added so far, and gains any new ones.
    """
    before = dict(record) if is_outside(type(stage)) else None
    yield
    for key, value in list(record.items()) if before is not None else ():
        if before is None or (key in before and before[key] is value):
            continue
        if key in before and key not in own_keys:
            record[key] = before[key]
            raise StageError(
                f"{type(stage).__name__} replaces {key!r} in the record. Rename its key."
            )
        own_keys.add(key)
        record[key] = json.loads(pd.Series([value]).to_json(orient="values", double_precision=15))[
            0
        ]
