"""What a stage is. A command is a list of stages, which are first all planned and then all run."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import pandas as pd
import pystac
from odc.geo.geobox import GeoBox
from rich.console import RenderableType

from stormgrid.config.section import Section
from stormgrid.engine.progress import Progress
from stormgrid.grid.windows import Window
from stormgrid.io.code_signatures import sign_code
from stormgrid.io.vector_writing import OutlinedTable
from stormgrid.report.page import Page
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.schema import PipelineFile
from stormgrid.stages.steps import Step

Lines = Iterable[RenderableType]  # for the terminal: sentences, and tables from `text_table`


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

    def __add__(self, other: "Cost") -> "Cost":  # type: ignore[override]
        """Join the costs of two jobs that follow one another: peaks do not add up."""
        peaks = ("tasks_at_once", "task_bytes", "scratch_bytes", "client_peak_bytes")
        pairs = zip(self._fields, self, other, strict=True)
        return Cost(*(max(a, b) if name in peaks else a + b for name, a, b in pairs))


@dataclass(frozen=True)
class MainTable:
    """What a command returns as its `totals`."""

    frame: pd.DataFrame | OutlinedTable

    @property
    def table(self) -> pd.DataFrame:
        """A copy with no outlines. It has a row for each watershed, and in a history each year."""
        return (self.frame.frame if isinstance(self.frame, OutlinedTable) else self.frame).copy()


@dataclass(frozen=True)
class Stage:
    """One feature of a command, whole: its keys, checks, inputs, work, files, cost and report.

    A stage is a frozen dataclass. Its fields hold its section of the pipeline, what it opened, and
    what it took from earlier stages. Its cache key is derived from those fields. Stages hand
    things to each other by type, through the plan, and declare each type here. The order of a
    command's stages is checked against those declarations, and so is every look-up.
    """

    sections: ClassVar[tuple[type[Section], ...]] = ()  # its keys of the pipeline file
    needs: ClassVar[tuple[type, ...]] = ()  # from an earlier stage, which the command must have
    uses: ClassVar[tuple[type, ...]] = ()  # from any earlier one; also wishes and others' keys
    awaits: ClassVar[tuple[type, ...]] = ()  # from a later stage, and so not while it is planned
    provides: ClassVar[tuple[type, ...]] = ()  # besides the stage itself
    revises: ClassVar[tuple[type, ...]] = ()  # what it replaces once it knows more
    may_write: ClassVar[tuple[str, ...]] = ()  # a rerun first withdraws these files
    timing: ClassVar[str] = "tables"  # what its time counts as, in run.json
    serves: ClassVar[str] = ""  # if it is idle, this completes "... is not used: it serves only"

    # These two place a stage of another package. stormgrid's own are listed in `order.py`.
    commands: ClassVar[tuple[str, ...]] = ("run",)  # "run", "history" or both
    before: ClassVar[type] = MainTable  # it stands just before the stage that provides this

    def __init_subclass__(cls) -> None:
        sign_code(cls)

    # Before planning, when only the keys are known.

    @classmethod
    def check_keys(cls, pipeline: PipelineFile) -> None:
        """Raise ValueError if the pipeline lacks a table that it needs, or its tables clash."""

    @classmethod
    def wishes(cls, plan: Plan) -> Iterable[Any]:
        """What it asks of earlier stages, which read it with `plan.wishes`."""
        return ()

    @classmethod
    def halo(cls, plan: Plan, grid: GeoBox) -> int:
        """The widest halo that its steps can have, in pixels. The area is widened by it."""
        return 0

    @classmethod
    def changes_loads(cls, pipeline: PipelineFile) -> str | None:
        """Name the keys by which it would change the loads, for a command that lacks it."""
        return None

    # Planning. A dry run ends here.

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        """Check its keys and open its inputs. Return None if this pipeline has no use for it."""
        return cls()

    @property
    def files(self) -> tuple[str, ...]:
        """The files that it writes in this run."""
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

    @property
    def code(self) -> list[Any]:
        """The classes and functions whose packages a cluster's workers must have."""
        return [type(self)]

    def state(self, plan: Plan) -> Any:
        """What must be unchanged for `update` to find nothing new."""
        return self

    def describe(self, plan: Plan) -> dict[str, Any]:
        """Entries for run.json that are known before the work."""
        return {}

    def show(self, progress: Progress) -> None:
        """Tell the user of a choice that they should check before the heavy work."""

    def cost(self, plan: Plan) -> Cost:
        """Its share of the tasks, reading and memory."""
        return Cost()

    def store_requests(self, plan: Plan) -> int:
        """The files of the output's stores that it writes or reads back, for each chunk."""
        return 0

    def preview(self, record: Mapping[str, Any]) -> Lines:
        """Its lines of a dry run's summary."""
        return ()

    # The work.

    def check_pixels(self, plan: Plan) -> None:
        """Make the checks that read imagery. They come last before the folder is touched."""

    def bands(self, plan: Plan) -> tuple[str, ...]:
        """The bands of the cube that its steps read."""
        return ()

    def steps(self, plan: Plan) -> list[Step]:
        """Its part of the mosaic's one task per chunk. Steps run in the order of the stages."""
        return []

    def reaches(self, plan: Plan, window: Window) -> bool:
        """Whether its source has a pixel in a window. If not, that chunk is not made."""
        return True

    def key_under(self, plan: Plan, window: Window) -> str | None:
        """A cache key for what its steps read in a window, if their fields do not cover it."""
        return None

    def run(self, run: Run) -> None:
        """Do its work, write its files, and add its figures to the record."""

    def finish(self, run: Run) -> None:
        """Do the work that needs later stages' results. It follows every stage's `run`."""

    # Telling the user.

    def report(self, run: Run, page: Page) -> None:
        """Add its sections, and any layers of the map, to the report."""

    @classmethod
    def report_idle(cls, page: Page) -> None:
        """Say in the report what is left out because this pipeline has no use for it."""

    def summary(self, run: Run) -> Lines:
        """Its lines of the summary on the terminal."""
        return ()
