"""Each command's schema of the pipeline file, with the stages of any installed packages."""

from collections.abc import Iterable, Sequence

from stormgrid.stages.base import Stage
from stormgrid.stages.history.order import HISTORY_STAGES
from stormgrid.stages.impervious.stage import IMPERVIOUS_STAGES
from stormgrid.stages.order import RUN_STAGES
from stormgrid.stages.outside import outside_stages, with_outside
from stormgrid.stages.schema import PipelineFile, build_schema
from stormgrid.stages.water.stage import WATER_STAGES

BUILT_IN_STAGES = (*RUN_STAGES, *HISTORY_STAGES, *IMPERVIOUS_STAGES, *WATER_STAGES)


def schema_for(
    own: Sequence[type[Stage]] = (),
    command: str = "",
    stages: Iterable[type[Stage]] = (),
    always_there: tuple[str, ...] = (),
) -> type[PipelineFile]:
    """Build the schema that knows every command's keys, and that these stages have checked.

    Outside stages that serve `command` join its own: the installed ones, and any in `stages`.
    """
    outside = outside_stages(stages)
    known, chosen = (*BUILT_IN_STAGES, *outside), with_outside(command, own, outside)
    return build_schema(known, chosen, always_there)  # type: ignore[arg-type]  # classes hash
