"""What stages hand to each other, and the checks that hold them to their declarations."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import pystac
from odc.geo.geobox import GeoBox

from stormgrid.config.section import Section
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.progress import Progress
from stormgrid.engine.session import Session
from stormgrid.errors import StageError
from stormgrid.io.code_signatures import is_outside
from stormgrid.io.zarr.schema import joined_notes
from stormgrid.stages.schema import PipelineFile
from stormgrid.stages.steps import Step

if TYPE_CHECKING:
    from stormgrid.stages.base import Stage

_Kind = TypeVar("_Kind")
_Part = TypeVar("_Part", bound=Section)


@dataclass(frozen=True)
class Plan:
    """The stages that a pipeline needs, and what they hand on to each other.

    A stage hands something on with `provide`, and another asks for it by its type, as in
    `plan[Crosswalk]`. Each stage is given a view of the plan that allows only what it declared.
    """

    pipeline: PipelineFile
    stage_types: Sequence[type["Stage"]]
    folder: OutputFolder
    executor_config: ExecutorConfig
    progress: Progress
    is_dry_run: bool = False
    is_update: bool = False
    stages: list["Stage"] = field(default_factory=list)  # those that have been planned
    _provided: dict[type, Any] = field(default_factory=dict)
    _viewer: type["Stage"] | None = None  # None for the command itself, which may see everything
    _is_planning: bool = False

    def make(self) -> Self:
        """Plan each stage in turn, so that mistakes surface before the heavy work."""
        for kind in self.stage_types:
            stage = kind.plan(replace(self, _viewer=kind, _is_planning=True))
            if stage is not None:
                self.stages.append(stage)
                self._provided[kind] = stage
        return self

    def seen_by(self, kind: type["Stage"]) -> Self:
        view = object.__new__(type(self))  # `replace` is too slow for every stage of every chunk
        vars(view).update(vars(self), _viewer=kind)
        return view

    def views(self) -> Iterator[tuple["Stage", Self]]:
        """Each planned stage, with its own view of the plan."""
        return ((stage, self.seen_by(type(stage))) for stage in self.stages)

    def supposing(self, thing: object) -> Self:
        """A copy in which this stands in for the thing of its type, as one year's loads do."""
        return replace(self, _provided=self._provided | {type(thing): thing})

    def get(self, kind: type[_Kind]) -> _Kind | None:
        """Return the thing of this type, or None if no stage has provided one."""
        if not (self._viewer and kind in self._viewer.awaits and not self._is_planning):
            self._check(kind, "looks up", "needs", "uses", "provides", "revises")
        return self._provided.get(kind)

    def __getitem__(self, kind: type[_Kind]) -> _Kind:
        if (found := self.get(kind)) is None:
            raise StageError(
                f"{self._viewer_name} looks up {kind.__name__}, which no stage has provided yet. "
                "Look it up in `finish`, or with `get` if this pipeline may have none."
            )
        return found

    def provide(self, thing: _Kind) -> _Kind:
        self._check(type(thing), "provides", "provides")
        if type(thing) in self._provided:
            raise StageError(
                f"{self._viewer_name} provides {type(thing).__name__}, which an earlier stage has "
                "provided. To replace it, declare it under `revises`, and call `revise`."
            )
        self._provided[type(thing)] = thing
        return thing

    def revise(self, thing: _Kind) -> _Kind:
        """Put this in the place of the thing of its type, for every later look-up."""
        self._check(type(thing), "revises", "revises")
        self._provided[type(thing)] = thing
        return thing

    def wishes(self, kind: type[_Kind]) -> list[_Kind]:
        """The wishes of this type that the command's stages have, whatever their order."""
        self._check(kind, "reads the wishes for", "uses")
        every = (wish for each in self.stage_types for wish in each.wishes(self.seen_by(each)))
        return [wish for wish in every if isinstance(wish, kind)]

    def has_section(self, kind: type[Section]) -> bool:
        self._check(kind, "reads the keys of", "sections", "uses")
        return self.pipeline.has_section(kind)

    def section(self, kind: type[_Part]) -> _Part:
        """Return just these keys of the pipeline."""
        self._check(kind, "reads the keys of", "sections", "uses")
        return self.pipeline.section(kind)

    def place_of(self, kind: type) -> int:
        """The position in `stage_types` of the first stage that provides this type."""
        return next(at for at, each in enumerate(self.stage_types) if kind in each.provides)

    def margin(self, grid: GeoBox) -> int:
        """The pixels beyond the area that the stages' halos need, taken one after another."""
        return sum(kind.halo(self.seen_by(kind), grid) for kind in self.stage_types)

    def steps(self, of: Collection[type["Stage"]] | None = None) -> list[Step]:
        """The steps of every planned stage, or of those of these types."""
        steps: list[Step] = []
        for stage, view in (pair for pair in self.views() if of is None or type(pair[0]) in of):
            own, kind = stage.steps(view), type(stage)
            has_no_halo = own and is_outside(kind) and not any(step.halo for step in own)
            if has_no_halo and kind.halo(view, self._provided_grid):
                raise StageError(
                    f"{kind.__name__} declares a halo, and none of its steps has one, so they "
                    "would miss their neighbours at a chunk's edge. Give the step its `halo` too."
                )
            steps += own
        return steps

    @property
    def _provided_grid(self) -> GeoBox:
        return next(own.grid for own in self._provided.values() if hasattr(own, "source_grid"))

    @property
    def note(self) -> str | None:
        return joined_notes(stage.note for stage in self.stages)

    @property
    def items(self) -> list[pystac.Item]:
        return [item for stage in self.stages for item in stage.items]

    @property
    def files(self) -> list[str]:
        return [name for stage in self.stages for name in stage.files]

    @property
    def _viewer_name(self) -> str:
        return self._viewer.__name__ if self._viewer else "The command"

    def _check(self, kind: type, does: str, *lists: str) -> None:
        if self._viewer is None:
            return
        declared = (each for name in lists for each in getattr(self._viewer, name))
        if any(issubclass(each, kind) for each in declared):
            return
        if kind in self._viewer.awaits and does == "looks up":
            raise StageError(
                f"{self._viewer_name} looks up {kind.__name__} while it is planned, but a later "
                "stage provides that. Look it up in `finish`."
            )
        raise StageError(
            f"{self._viewer_name} {does} {kind.__name__}, which it did not declare. "
            f"Add it to its `{lists[0]}`."
        )


@dataclass(frozen=True)
class Run:
    """A plan that is being carried out. Stages provide their results through its plan too."""

    plan: Plan
    session: Session
    record: dict[str, Any]  # becomes run.json

    @property
    def folder(self) -> OutputFolder:
        """The output folder. A stage of another package can write only the files it declared."""
        viewer = self.plan._viewer
        if viewer is None or not is_outside(viewer):
            return self.plan.folder
        return self.plan.folder.limited_to(viewer.may_write, viewer.__name__)

    def views(self) -> Iterator[tuple["Stage", Self]]:
        """Each planned stage, with its own view of the run."""
        return ((stage, replace(self, plan=view)) for stage, view in self.plan.views())


def check_order(stage_types: Sequence[type["Stage"]]) -> None:
    """Refuse a list in which a stage would look for something before it can be there."""
    places: dict[type, list[int]] = defaultdict(list)
    for at, kind in enumerate(stage_types):
        for provided in (kind, *kind.provides):
            places[provided].append(at)
    for at, kind in enumerate(stage_types):
        for wanted in (*kind.needs, *kind.uses, *kind.revises):
            if places[wanted] and min(places[wanted]) > at:
                raise StageError(
                    f"{kind.__name__} needs {wanted.__name__}, which the later stage "
                    f"{stage_types[places[wanted][0]].__name__} provides. Declare it under "
                    "`awaits`, and look it up in `finish`."
                )
        for wanted in (*kind.needs, *kind.awaits):
            if not places[wanted]:
                raise StageError(
                    f"{kind.__name__} needs {wanted.__name__}, which no stage of this command "
                    "provides. Add that stage, or leave this command out of its `commands`."
                )
