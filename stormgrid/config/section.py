"""A group of keys of the pipeline file."""

from typing import ClassVar, TypeVar

from pydantic import BaseModel, ConfigDict

from stormgrid.errors import warn

_Part = TypeVar("_Part", bound="Section")


class Section(BaseModel):
    """Some keys of one table of the pipeline file. A table is made of its stages' sections.

    It is a pydantic model. The text under each key becomes its entry in the manual's reference.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
    in_table: ClassVar[str] = ""  # such as "loads" for [loads]; "" is the top of the file
    about_table: ClassVar[str] = ""  # what the manual says of that table; one section gives it
    is_always_there: ClassVar[bool] = False  # whether a file without the table gets its defaults
    not_in_key: ClassVar[tuple[str, ...]] = ()  # keys that cannot change the stage's result

    def part(self, kind: type[_Part]) -> _Part:
        """Return just the keys of one of the sections that this one inherits from."""
        own = {key: getattr(self, key) for key in kind.model_fields}
        return kind.model_construct(self.model_fields_set & own.keys(), **own)

    def given(self, *keys: str) -> list[str]:
        """Return those of the keys that the user wrote."""
        written = (key for key in keys if key in self.model_fields_set)
        return [key for key in written if getattr(self, key) is not None]

    def warn_unused(self, because: str, *keys: str) -> None:
        """Warn of each of these keys that the user set to other than its default."""
        for key in self.given(*keys):
            if getattr(self, key) != type(self).model_fields[key].default:
                warn(f"`{key}` is not used, because {because}.")
