"""[output] layers: the mosaic's land use in the user's codes, and any layers derived from loads."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import field_validator

from stormgrid.config.section import Section
from stormgrid.config.types import Names
from stormgrid.engine.checkpoints import Arrays
from stormgrid.errors import InputError, check_choice
from stormgrid.io.zarr.schema import Variable
from stormgrid.jit import take
from stormgrid.landuse.legend import Legend
from stormgrid.loads.layers import DERIVED, variables_of
from stormgrid.loads.model import LoadModel
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Cost, Plan, Stage
from stormgrid.stages.land_use.sources import FinishedMapConfig
from stormgrid.stages.loads.loads import layer_bytes
from stormgrid.stages.steps import CLASSES, Block, Step

PROBABILITY = "probability"  # the classifier gives this one


class LayersConfig(Section):
    layers: Names = ()
    """More layers for the mosaic: "probability", "concentration", "avoided_load", "level" or
    "normalised_level"."""

    @field_validator("layers")
    @classmethod
    def _known(cls, layers: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(check_choice(name, (PROBABILITY, *DERIVED), "layer") for name in layers)


@dataclass(frozen=True)
class WriteCodes(Step):
    legend: Legend
    variable: Variable

    @property
    def variables(self) -> dict[str, Variable]:
        return {"land_use": self.variable}

    def __call__(self, block: Block) -> Arrays:
        return {"land_use": self.legend.to_codes(block.arrays[CLASSES])}


@dataclass(frozen=True)
class DeriveLayers(Step):
    model: LoadModel
    names: tuple[str, ...]

    @property
    def variables(self) -> dict[str, Variable]:
        return variables_of(self.names, self.model.period, self.model.pollutants)

    def __call__(self, block: Block) -> Arrays:
        rows = take(self.model.crosswalk.row_indices, block.arrays[CLASSES])
        return {name: DERIVED[name](self.model, rows, block.arrays) for name in self.names}


def layer_steps(model: LoadModel, names: Sequence[str]) -> list[Step]:
    codes = WriteCodes(model.crosswalk.legend, model.crosswalk.variable)
    return [codes, DeriveLayers(model, tuple(names))] if names else [codes]


@dataclass(frozen=True)
class LayersStage(Stage):
    config: LayersConfig
    model: LoadModel

    @classmethod
    def plan(cls, plan: Plan) -> Self:
        config = plan.section(LayersConfig)
        if PROBABILITY in config.layers and plan.section(FinishedMapConfig).map is not None:
            raise InputError(
                "A finished `map` has no probabilities. Remove that layer, or classify scenes."
            )
        return cls(config, plan[LoadModel])

    @property
    def _derived(self) -> list[str]:
        return [name for name in self.config.layers if name in DERIVED]

    def cost(self, plan: Plan) -> Cost:
        pixels, n_pollutants = plan[Domain].pixels_per_task, len(self.model.pollutants)
        held = sum(
            np.dtype(each.encoding.dtype).itemsize * (n_pollutants if each.across else 1)
            for each in variables_of(
                self._derived, self.model.period, self.model.pollutants
            ).values()
        )
        scratch = 2 * layer_bytes(self.model, pixels) if self._derived else 0
        return Cost(held_bytes=held * pixels, scratch_bytes=scratch)

    def steps(self, plan: Plan) -> list[Step]:
        return layer_steps(plan[LoadModel], self._derived)
