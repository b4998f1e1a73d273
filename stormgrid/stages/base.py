"""What a stage is. A command is a list of stages, which are first all planned and then all run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import pandas as pd
import pystac
from odc.geo.geobox import GeoBox

from stormgrid.config.section import Section
from stormgrid.engine.executors import ExecutorConfig
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.progress import Progress
from stormgrid.engine.session import Session
from stormgrid.io.vector_writing import OutlinedTable
from stormgrid.io.zarr.schema import joined_notes
from stormgrid.stages.steps import Step

_Kind = TypeVar("_Kind")
_Part = TypeVar("_Part", bound=Section)


class Cost(NamedTuple):
    """A stage's share of what a dry run reports. A worker's memory is for one thread."""

    tasks: int = 0
    tasks_at_once: int = 0  # the most that could run side by side
    bytes_to_read: int = 0
    task_bytes: int = 0  # the peak of its own tasks
    held_bytes: int = 0  # what its steps add to a chunk of the mosaic, until that is written
    scratch_bytes: int = 0  # what they need besides, while they run
    client_bytes: int = 0  # what it adds to the client's memory for the rest of the run
    client_peak_bytes: int = 0  # what the client needs besides, while the stage runs
    requests: int = 0  # for remote inputs and a bucket output, but for `Stage.store_requests`


@dataclass(frozen=True)
class MainTable:
    """What a command returns as its `totals`."""

    frame: pd.DataFrame | OutlinedTable


@dataclass
class Plan:
    """The stages that a pipeline needs, and what they hand on to each other.

    A stage hands something on with `provide`, and a later one asks for it by its type, as in
    `plan[Crosswalk]`. The stages themselves can be asked for in the same way.
    """

    pipeline: Section
    stage_types: Sequence[type["Stage"]]
    folder: OutputFolder
    executor_config: ExecutorConfig
    progress: Progress
    is_dry_run: bool = False
    is_update: bool = False
    _provided: list[Any] = field(default_factory=list)

    def provide(self, thing: _Kind) -> _Kind:
        """It takes the place of anything of its type that was provided before."""
        self._provided.append(thing)
        return thing

    def get(self, kind: type[_Kind]) -> _Kind | None:
        return next((each for each in reversed(self._provided) if isinstance(each, kind)), None)

    def __getitem__(self, kind: type[_Kind]) -> _Kind:
        found = self.get(kind)
        assert found is not None, f"no earlier stage provides a {kind.__name__}"
        return found

    @property
    def stages(self) -> list["Stage"]:
        return [each for each in self._provided if isinstance(each, Stage)]

    def has_section(self, kind: type[Section]) -> bool:
        return self._table_with(kind) is not None

    def section(self, kind: type[_Part]) -> _Part:
        """Just these keys of the pipeline, from whichever of its tables has them."""
        table = self._table_with(kind)
        assert table is not None, f"the pipeline has no {kind.__name__}"
        return table.part(kind)

    def _table_with(self, kind: type[Section]) -> Section | None:
        tables = [self.pipeline, *(table for _, table in self.pipeline)]
        return next((table for table in tables if isinstance(table, kind)), None)

    def margin(self, grid: GeoBox) -> int:
        """The pixels beyond the area that the stages' halos need, taken one after another."""
        return sum(kind.reach(self, grid) for kind in self.stage_types)

    @property
    def note(self) -> str | None:
        return joined_notes(stage.note for stage in self.stages)

    @property
    def items(self) -> list[pystac.Item]:
        return [item for stage in self.stages for item in stage.items]

    @property
    def files(self) -> list[str]:
        return [name for stage in self.stages for name in stage.files]


@dataclass(frozen=True)
class Run:
    """A plan that is being carried out. Stages provide their results through it too."""

    plan: Plan
    session: Session
    record: dict[str, Any]  # becomes run.json

    @property
    def folder(self) -> OutputFolder:
        return self.plan.folder


@dataclass(frozen=True)
class Stage:
    """One step of a command, whole: its keys, checks, inputs, work, files and cost.

    Its fields hold its section of the pipeline, what it opened, and what it took from earlier
    stages. Its cache key is derived from those fields, and a key of the pipeline that no planned
    stage holds earns a warning.
    """

    timing: ClassVar[str] = "tables"  # what its time counts as, in run.json
    serves: ClassVar[str] = ""  # completes "... is not used: it serves only"
    may_write: ClassVar[tuple[str, ...]] = ()  # a rerun first withdraws these

    @classmethod
    def reach(cls, plan: Plan, grid: GeoBox) -> int:
        """The widest halo that its steps can have. It is asked before the area is fixed."""
        return 0

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        """Check its keys and open its inputs. None if this pipeline has no use for it."""
        return cls()

    @property
    def files(self) -> tuple[str, ...]:
        """Those that it writes this time."""
        return self.may_write

    @property
    def kept(self) -> tuple[str, ...]:
        """Files of the output folder that it reads, and that must not be withdrawn."""
        return ()

    @property
    def note(self) -> str | None:
        """Something that every output must say, such as "synthetic data"."""
        return None

    @property
    def items(self) -> list[pystac.Item]:
        """The STAC items that it reads, to list and to credit."""
        return []

    def state(self, plan: Plan) -> Any:
        """What must be unchanged for `update` to find nothing new."""
        return self

    def describe(self, plan: Plan) -> dict[str, Any]:
        """For run.json and a dry run."""
        return {}

    def show(self, progress: Progress) -> None:
        """Tell the user of a choice that they should check before the heavy work."""

    def cost(self, plan: Plan) -> Cost:
        return Cost()

    def store_requests(self, plan: Plan) -> int:
        """The files of the output's stores that it writes or reads back, for each chunk."""
        return 0

    def check_pixels(self, plan: Plan) -> None:
        """Checks that read imagery. They come last before the folder is touched."""

    def bands(self, plan: Plan) -> tuple[str, ...]:
        """Those of the cube that its steps read."""
        return ()

    def steps(self, plan: Plan) -> list[Step]:
        """Its part of the mosaic's one task per chunk. Steps run in the order of the stages."""
        return []

    def run(self, run: Run) -> None:
        """Do its work, write its files, and add its figures to the record."""

    def finish(self, run: Run) -> None:
        """The same, for work on the mosaic's results. It follows every stage's `run`."""
