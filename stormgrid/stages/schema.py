"""The pipeline file's schema, which is built from the sections that the stages declare."""

from functools import cache
from inspect import get_annotations
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar, cast

from pydantic import Field, create_model, model_validator

from stormgrid.config.loader import validate
from stormgrid.config.section import Section
from stormgrid.config.types import PathOrUrl
from stormgrid.errors import StageError

if TYPE_CHECKING:
    from stormgrid.stages.base import Stage

_Part = TypeVar("_Part", bound=Section)


class FolderConfig(Section):
    in_table = "output"
    about_table = "Where the results go."
    is_always_there = True

    path: PathOrUrl = Field("out", validate_default=True)
    """A folder, or a URL in an object store."""


class PipelineFile(Section):
    """A pipeline that has been read. One file may serve all the commands."""

    known_stages: ClassVar[tuple[type["Stage"], ...]] = ()  # of every command
    own_stages: ClassVar[tuple[type["Stage"], ...]] = ()  # of the command that reads it

    def has_section(self, kind: type[Section]) -> bool:
        """Whether the file has the table that holds these keys."""
        return not kind.in_table or getattr(self, kind.in_table) is not None

    def section(self, kind: type[_Part]) -> _Part:
        """Return just these keys of the pipeline, or their defaults if it lacks their table."""
        table = getattr(self, kind.in_table) if kind.in_table else self
        return table.part(kind) if table is not None else validate({}, kind, f"[{kind.in_table}]")

    def require(self, kind: type[Section]) -> None:
        if not self.has_section(kind):
            raise ValueError(f"Add the section [{kind.in_table}].")

    @model_validator(mode="after")
    def _suits_the_command(self) -> Self:
        for kind in self.own_stages:
            kind.check_keys(self)
        return self


@cache
def build_schema(
    known_stages: tuple[type["Stage"], ...],
    own_stages: tuple[type["Stage"], ...] = (),
    always_there: tuple[str, ...] = (),
) -> type[PipelineFile]:
    """Make a table for each that the known stages name, and let the command's own check them."""
    sections = [part for kind in known_stages for part in kind.sections]
    sections.append(FolderConfig)
    by_table: dict[str, list[type[Section]]] = {
        part.in_table: [] for part in sorted(sections, key=lambda part: not part.about_table)
    }
    for part in dict.fromkeys(sections):
        by_table[part.in_table].append(part)
    top = _joined("Pipeline", [*by_table.pop("", []), PipelineFile])
    tables: dict[str, Any] = {}
    for name, parts in by_table.items():
        table = _joined(f"[{name}]", parts)
        about = next((part.about_table for part in parts if part.about_table), None)
        if name in always_there or any(part.is_always_there for part in parts):
            tables[name] = table, Field({}, validate_default=True, description=about)
        else:
            tables[name] = table | None, Field(None, description=about)
    schema: Any = create_model("Pipeline", __base__=top, **tables)
    schema.known_stages, schema.own_stages = known_stages, own_stages
    return cast(type[PipelineFile], schema)


def _joined(name: str, parts: list[type[Section]]) -> type[Section]:
    """Make one section with the keys of all the parts, in their order."""
    owners: dict[str, type] = {}
    for part in parts:
        for key in part.model_fields:
            owner = next(each for each in part.__mro__ if key in get_annotations(each))
            if owners.setdefault(key, owner) is not owner:
                raise StageError(
                    f"{owners[key].__name__} and {owner.__name__} both have the key `{key}` in "
                    f"{name}. Rename one, or give it another `in_table`."
                )
    widest = [part for part in parts if not any(part in other.__mro__[1:] for other in parts)]
    return widest[0] if len(widest) == 1 else create_model(name, __base__=tuple(widest[::-1]))
