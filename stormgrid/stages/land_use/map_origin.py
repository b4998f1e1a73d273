"""What a map that stormgrid made brings besides its classes, and what it leaves behind."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Self

from stormgrid.errors import warn
from stormgrid.grid.resample import RasterLike
from stormgrid.grid.windows import Arrays
from stormgrid.io.layers.layer import GivenArray, Layer, Stack
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.imperviousness.estimator import (
    IMPERVIOUSNESS,
    LABELS,
    VEGETATION,
    ImperviousnessEstimate,
    ShareError,
)
from stormgrid.loads.choices import MEASURED, PAVING, Choices, choices_in, left_out
from stormgrid.loads.class_properties import CLASS_PROPERTIES, SCENARIO
from stormgrid.loads.layers import quantity
from stormgrid.loads.model import LoadModel, site_key
from stormgrid.stages.steps import Block, Step

if TYPE_CHECKING:
    import xarray as xr

ESTIMATE = site_key("impervious")  # the array that the loads read
RAW_ESTIMATE = "impervious_estimate"  # the layer that keeps it
_OF_ANY_CLASS = quantity("impervious share, if the class is one that takes an estimate", "1")
_ROLE = "map's imperviousness"


@dataclass(frozen=True)
class KeepEstimate(Step):
    """Stores the estimate of imperviousness as the loads get it, so that it can be used again."""

    estimate: ImperviousnessEstimate = field(compare=False)  # no chunk holds it

    @property
    def variables(self) -> dict[str, Variable]:
        return {RAW_ESTIMATE: _OF_ANY_CLASS}

    @property
    def attributes(self) -> dict[str, Any]:
        return {IMPERVIOUSNESS: json.dumps(asdict(self.estimate))}

    def __call__(self, block: Block) -> Arrays:
        return {RAW_ESTIMATE: block.arrays[ESTIMATE].copy()}


@dataclass(frozen=True)
class Origin:
    """The run or the Dataset that a map came in. A plain map has the default."""

    name: str = "given"
    choices: Choices = field(default_factory=dict)  # of the loads that came with it, if any
    estimate: ImperviousnessEstimate | None = None
    paving: str | None = None  # the layer of imperviousness, which is measured if not estimated
    dataset: Any = field(default=None, compare=False)
    stored_at: str | None = field(default=None, compare=False)  # that layer's folder

    @classmethod
    def of(
        cls,
        dataset: "xr.Dataset",
        name: str = "given",
        store: Any = None,
        settings: Mapping[str, Any] | None = None,
    ) -> Self:
        """`store` is the path that it was opened from, and `settings` its run's [loads]."""
        choices = choices_in(dataset.attrs, settings or {})
        is_measured = choices.get(PAVING) == MEASURED
        estimate = None if is_measured else _estimate_in(dataset.attrs)
        layers = ["impervious"] if is_measured or estimate else []
        if estimate:  # where a scenario rebuilt the land, the raw estimate is of the old land
            layers.insert(SCENARIO in choices, RAW_ESTIMATE)
        if (layer := next((each for each in layers if each in dataset), None)) is None:
            return cls(name, choices)
        return cls(name, choices, estimate, layer, dataset, str(store / layer) if store else None)

    @property
    def kind_of_paving(self) -> str | None:
        """How its imperviousness was found: measured, or by an estimate's method."""
        return self.paving and (self.estimate.method if self.estimate else MEASURED)

    def open_paving(self) -> RasterLike:
        from stormgrid.io.layers.arrays import array_of  # scenes need no xarray
        from stormgrid.io.xarray import ArrayRaster

        if self.stored_at:
            return ArrayRaster(self.dataset[self.paving], _ROLE, self.stored_at)
        layer = Layer(GivenArray.of(self.dataset), layer=self.paving)
        return ArrayRaster(array_of(layer, _ROLE), _ROLE)

    def warn_of_what_is_left(self, model: LoadModel) -> None:
        """Say why this model's loads will not be those that came with the map."""
        keys = [k for k in left_out(self.choices, model) if k != PAVING or not self.paving]
        if keys:
            warn(
                f"The loads will differ from those that came with the map {self.name}, which were "
                f"worked out with {', '.join(f'`{key}`' for key in keys)}: the map does not bring "
                "that, and it is not given here."
            )
        if SCENARIO in self.choices:
            warn(
                f"The map {self.name} holds the land use of the scenario "
                f"{self.choices[SCENARIO]!r}, but not its practices or its parts of pixels, so the "
                "loads may be neither the scenario's nor today's."
            )


@dataclass(frozen=True)
class MapOrigins:
    """The origin of each year's map in a history. A run's one map is under None."""

    by_year: dict[int | None, Origin]


@dataclass(frozen=True)
class MapPaving:
    """The imperviousness that the loads take from the maps. Keys are as in `MapOrigins`."""

    rasters: dict[int | None, RasterLike]
    estimates: dict[int | None, ImperviousnessEstimate]  # empty if it was measured

    @property
    def measured(self) -> dict[int | None, Layer]:
        """Each year's layer, as the key `impervious` takes it. It is empty for estimates."""
        rasters = {} if self.estimates else self.rasters
        return {year: Layer(Stack((each,)), units="fraction") for year, each in rasters.items()}


def _estimate_in(attributes: Mapping[Any, Any]) -> ImperviousnessEstimate | None:
    if IMPERVIOUSNESS in attributes:
        return ImperviousnessEstimate.from_dict(json.loads(attributes[IMPERVIOUSNESS]))
    # Older Datasets of loads kept only the error. Just a learned estimate has held-out pixels.
    if stated := json.loads(attributes.get(CLASS_PROPERTIES, "{}")).get("impervious_error"):
        error = ShareError.from_dict(stated)
        return ImperviousnessEstimate(LABELS if error.n_pixels else VEGETATION, error)
    return None
