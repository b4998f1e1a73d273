"""Warn of the keys that a pipeline gives, and that none of its planned stages holds."""

from collections import defaultdict
from collections.abc import Iterable

from stormgrid.config.section import Section
from stormgrid.errors import warn
from stormgrid.stages.plan import Plan


def warn_of_unused_keys(plan: Plan) -> None:
    """A key that no stage of the command knows is another command's, and passes."""
    held = [
        type(value)
        for stage in plan.stages
        for value in vars(stage).values()
        if isinstance(value, Section)
    ]
    planned = set(map(type, plan.stages))
    idle = [kind for kind in plan.stage_types if kind not in planned and kind.serves]
    for name, table in plan.pipeline:
        if not isinstance(table, Section):
            continue
        used = _keys(table, held)
        by_purpose = defaultdict(list)
        for key in (key for key in _given_keys(table) if key not in used):
            owners = [kind for kind in idle if key in _keys(table, kind.sections)]
            if owners:
                by_purpose[owners[-1].serves].append(key)
        if by_purpose and not used:
            warn(f"[{name}] is not used: it serves only {next(iter(by_purpose))}.")
            continue
        for purpose, keys in by_purpose.items():
            named = ", ".join(f"`{key}`" for key in keys)
            warn(f"Under [{name}], this run does not use {named}. That serves only {purpose}.")


def _keys(table: Section, parts: Iterable[type[Section]]) -> set[str]:
    return {key for part in parts if isinstance(table, part) for key in part.model_fields}


def _given_keys(table: Section) -> list[str]:
    """The keys that the user wrote, but for those that repeat a default of off or empty."""
    defaults = {key: about.default for key, about in type(table).model_fields.items()}
    return [
        key
        for key in table.given(*defaults)
        if defaults[key]
        or not isinstance(getattr(table, key), bool | tuple | dict)
        or getattr(table, key)
    ]
