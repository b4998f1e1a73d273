"""What a package needs to add stages and layers to stormgrid. These names keep working.

`Stage`, `Step`, `Section` and `derived` are the four ways in. The rest is what their methods are
given, and what a stage can look up.
"""

from stormgrid.config.section import Section
from stormgrid.config.types import Number, PathOrUrl
from stormgrid.errors import InputError, StageError, warn
from stormgrid.io.zarr.schema import Total, Variable
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.loads.layers import derived, quantity
from stormgrid.loads.model import LoadModel
from stormgrid.loads.totals import Totals
from stormgrid.report.page import Page, Slot
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost, MainTable, Stage
from stormgrid.stages.loads.layers import LayersConfig
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Block, Chunk, Step

__all__ = [
    "CLASSES",
    "Block",
    "Chunk",
    "Cost",
    "Crosswalk",
    "Domain",
    "InputError",
    "LayersConfig",
    "LoadModel",
    "MainTable",
    "Mosaic",
    "Number",
    "Page",
    "PathOrUrl",
    "Plan",
    "Run",
    "Section",
    "Slot",
    "Stage",
    "StageError",
    "Step",
    "Total",
    "Totals",
    "Variable",
    "derived",
    "quantity",
    "warn",
]
