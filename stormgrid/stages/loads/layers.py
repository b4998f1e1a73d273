"""[output] layers: more layers for the mosaic, which are derived from the loads."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from pydantic import field_validator

from stormgrid.config.section import Section
from stormgrid.config.types import Names
from stormgrid.errors import check_choice
from stormgrid.grid.windows import Arrays
from stormgrid.io.zarr.schema import Variable
from stormgrid.jit import take
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.layers import DERIVED, DerivedLayer, with_units
from stormgrid.loads.model import LoadModel
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Cost, Stage
from stormgrid.stages.land_use.sources import PROBABILITY_LAYER, KeepProbabilities
from stormgrid.stages.loads.loads import layer_bytes
from stormgrid.stages.plan import Plan
from stormgrid.stages.step_checks import checked_arrays, read_only
from stormgrid.stages.steps import Block, Step


class LayersConfig(Section):
    in_table = "output"

    layers: Names = ()
    """More layers for the mosaic: "probability", "concentration", "avoided_load", "level" or
    "normalised_level", or one that an installed package adds."""

    @field_validator("layers")
    @classmethod
    def _known(cls, layers: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(check_choice(name, (PROBABILITY_LAYER, *DERIVED), "layer") for name in layers)


@dataclass(frozen=True)
class DeriveLayers(Step):
    model: LoadModel
    layers: dict[str, DerivedLayer]

    @classmethod
    def named(cls, model: LoadModel, names: Iterable[str]) -> Self:
        return cls(model, {name: DERIVED[name] for name in names if name != PROBABILITY_LAYER})

    @property
    def variables(self) -> dict[str, Variable]:
        period, pollutants = self.model.period, self.model.pollutants
        return {n: with_units(each.variable, period, pollutants) for n, each in self.layers.items()}

    def __call__(self, block: Block) -> Arrays:
        rows = take(self.model.crosswalk.row_indices, block.arrays[CLASSES])
        given = read_only(block.arrays)
        made = {name: each.function(self.model, rows, given) for name, each in self.layers.items()}
        return checked_arrays("A derived layer", made, self.variables, block.window)


@dataclass(frozen=True)
class LayersStage(Stage):
    sections = (LayersConfig,)
    needs = (Domain, LoadModel)

    config: LayersConfig
    step: DeriveLayers

    @classmethod
    def wishes(cls, plan: Plan) -> Iterable[Any]:
        if PROBABILITY_LAYER in plan.section(LayersConfig).layers:
            yield KeepProbabilities("the layer `probability`", is_stored=True)

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        config = plan.section(LayersConfig)
        step = DeriveLayers.named(plan[LoadModel], config.layers)
        return cls(config, step) if step.layers else None

    @property
    def code(self) -> list[Any]:
        return [each.function for each in self.step.layers.values()]

    def cost(self, plan: Plan) -> Cost:
        pixels, model = plan[Domain].pixels_per_task, self.step.model
        held = sum(
            np.dtype(each.encoding.dtype).itemsize * (len(model.pollutants) if each.across else 1)
            for each in self.step.variables.values()
        )
        return Cost(held_bytes=held * pixels, scratch_bytes=2 * layer_bytes(model, pixels))

    def steps(self, plan: Plan) -> list[Step]:
        return [replace(self.step, model=plan[LoadModel])]
