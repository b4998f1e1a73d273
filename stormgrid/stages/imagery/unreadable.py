"""Scenes with an unreadable file. They stop a run, unless the user chose to leave them out."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from stormgrid.cube.composite import Composite
from stormgrid.errors import StormgridError, UnreadableError, listing, warn

_Result = TypeVar("_Result")


class NoSceneLeftError(StormgridError):
    """Every scene of some dates was skipped."""


@dataclass(frozen=True)
class UnreadableScenePolicy:
    allowed: bool
    records: list[dict[str, str]] = field(default_factory=list)  # for run.json

    def _note(self, errors: Sequence[UnreadableError]) -> None:
        for file, error in sorted({error.file: error for error in errors}.items()):
            if all(record["file"] != file for record in self.records):
                self.records.append({"file": file, "reason": str(error)})
                warn(f"A scene is skipped. {error}")

    @contextmanager
    def collecting(self) -> Iterator[list[UnreadableError] | None]:
        """Yield the `damaged` list that the catalog's functions take, and note what they add."""
        damaged: list[UnreadableError] = []
        yield damaged if self.allowed else None
        self._note(damaged)

    def nothing_left(self) -> NoSceneLeftError:
        files = listing((record["file"] for record in self.records), most=3)
        return NoSceneLeftError(
            f"Skipping the unreadable {files} leaves no scene for some dates. Fetch them again."
        )

    def drop(self, composite: Composite, errors: Sequence[UnreadableError]) -> Composite:
        """Return the composite without the scenes of these files, or raise if that is not allowed.

        A scene goes whole, so that the cube does not depend on which chunks met the damage.
        """
        kept = composite.without(error.file for error in errors)
        if len(kept.scenes) == len(composite.scenes):  # the file is no scene's
            raise errors[0]
        if not self.allowed:
            hint = (
                "Fetch it again, "
                "or set `skip_unreadable = true` under [scenes] to go on without its scene."
            )
            raise UnreadableError(f"{errors[0]} {hint}", errors[0].file)
        self._note(errors)
        if not all(kept.scenes_by_period):
            raise self.nothing_left()
        return kept

    def trying(self, action: Callable[[Composite], _Result], composite: Composite) -> _Result:
        composite = composite.without(record["file"] for record in self.records)
        while True:
            try:
                return action(composite)
            except UnreadableError as error:
                composite = self.drop(composite, [error])
