"""[loads]: from classes and rainfall to runoff and loads."""

import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Self

import numpy as np
import pystac
from odc.geo.geobox import GeoBox

from stormgrid.catalog.rain_tiles import YEARS_PROPERTY
from stormgrid.config.section import Section
from stormgrid.config.types import LayerFile, Number, NumberOrFile, PathOrFrame, one_of
from stormgrid.grid.coordinates import crs_of, lon_lat_bounds
from stormgrid.grid.windows import Arrays, Window
from stormgrid.io.layers.layer import Layer
from stormgrid.io.zarr.schema import Variable, noted
from stormgrid.jit import take
from stormgrid.landuse.imperviousness.estimator import ImperviousnessEstimate
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.choices import CHOICES, choices_of
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.loads.layers import variables_of
from stormgrid.loads.model import FACTORS, WEIGHTINGS, LoadModel, LoadOptions, site_key
from stormgrid.loads.retention import radius_in_pixels
from stormgrid.loads.runoff import SiteInputs
from stormgrid.loads.site.soils import DUAL_CHOICES
from stormgrid.loads.totals import Totals, period_column
from stormgrid.loads.units import load_column
from stormgrid.report.page import Page, Slot
from stormgrid.stages.area.collections import RainCollectionConfig, RainSource, open_collection
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import bytes_under
from stormgrid.stages.base import Cost, Stage
from stormgrid.stages.land_use.map_origin import MapPaving
from stormgrid.stages.land_use.sources import (
    CLASS_PROBABILITY,
    KeepProbabilities,
    PavingIsMeasured,
)
from stormgrid.stages.loads.assumptions import assumptions, coefficients
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.schema import PipelineFile
from stormgrid.stages.steps import Block, Chunk, FusedSteps, Step
from stormgrid.treatment.patches import cut_into_patches, split_stats

LEVELS = "levels.csv"


class LoadsConfig(Section):
    in_table = "loads"
    about_table = "How land use and rain become runoff and pollutant loads."

    rainfall_mm: RainSource = None
    """A year's rain in millimetres: a number, a layer on any grid, or a collection. Give this or
    `storm_mm`."""
    storm_mm: NumberOrFile = None
    """The rain of one storm. Every output is then labelled per storm."""
    soil_groups: NumberOrFile = None
    """Hydrologic soil groups: a layer, or one letter from "A" to "D"."""
    dual_groups: Annotated[str, one_of(DUAL_CHOICES, "kind of `dual_groups`")] = DUAL_CHOICES[0]
    """A group such as B/D counts as D if this is "undrained", and as B if it is "drained"."""
    missing_soil_group: str | int | None = None
    """The group of land that has none. Without it, that land is left out of the totals."""
    impervious: LayerFile | None = None
    """A measured layer of imperviousness in shares or percent, in place of the table's values. A
    finer one is averaged."""
    runoff: str | None = None
    """The runoff method: "table", "fitted", "impervious", "morgan", "simple" or "curve_number". The
    default is "table". With a measured layer it is "fitted" for "nsqd", and "impervious" for other
    tables."""
    rain_days: Number | None = None
    """In place of `wet_days`, only the days with enough rain to make runoff, as NOAA's OpenNSPECT
    defines them."""
    wet_days: Number | None = None
    """A climate table's count of the days in a year with any rain. It turns on curve numbers."""
    retention_radius_m: Number | None = None
    """The radius of InVEST's retention adjustment, in metres on the ground. The table needs
    `is_connected`."""
    roads: PathOrFrame | None = None
    """Lines or polygons that cancel the retention adjustment near them."""
    weighting: str = WEIGHTINGS[0]
    """With "probability", a pixel's load mixes those of all classes by their probabilities. With
    "class" it is that of the likeliest."""
    levels: dict[str, tuple[Number, ...]] = {}
    """Cut-offs between low, medium and high loads in kg/ha, such as `{ TSS = [100, 400] }`."""


def site_of(model: LoadModel, arrays: Arrays) -> SiteInputs:
    """What `ComputeLoads` left among the arrays, with the inputs that are one number."""
    numbers = {name: given.source for name, given in model.inputs.items()}
    values: list[Any] = [
        arrays.get(site_key(name), numbers.get(name)) for name in SiteInputs._fields
    ]
    return SiteInputs(*values)


@dataclass(frozen=True)
class ComputeLoads(Step):
    """Gives each pixel its runoff and loads. Every command and function gets its loads here."""

    model: LoadModel
    gives_load: bool = True  # sums can do without it: see `with_loads`

    @property
    def halo(self) -> int:
        return self.model.halo

    @property
    def variables(self) -> dict[str, Variable]:
        return variables_of(self.model.layer_names, self.model.period, self.model.pollutants)

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return {"pollutant": np.array(self.model.pollutants, object)}

    @property
    def attributes(self) -> dict[str, Any]:
        return self.model.attributes | {CHOICES: json.dumps(choices_of(self.model))}

    def __call__(self, block: Block) -> Arrays:
        model, arrays = self.model, block.arrays
        names = (name for name in SiteInputs._fields if site_key(name) in arrays)
        given = {name: arrays[site_key(name)] for name in names}
        site = model.read_site(block.padded, block.window, arrays[CLASSES], given)
        probability = block.inner(CLASS_PROBABILITY) if model.is_weighted else None
        read = {site_key(k): v for k, v in site._asdict().items() if isinstance(v, np.ndarray)}
        classes = block.inner(CLASSES)
        if self.gives_load:
            layers = model(classes, site, probability)
            if model.local_factors:
                factors = _mean_factors(model, block.window, classes, layers["runoff"], site)
                layers = model.scaled(layers, site, factors) | {FACTORS: factors}
        else:
            layers = model.water_of_rows(take(model.crosswalk.row_indices, classes), site)
        return layers | read | {CLASSES: classes}  # so that a later change of class can be told

    def pieces(self, chunk: Chunk) -> Iterator[Chunk]:
        """Cut the chunk along any monitored catchments, so that each has its own factors."""
        model = self.model
        if not (patches := cut_into_patches((), chunk.window, model.catchments)):
            yield chunk
            return
        for patch, stats in zip([None, *patches], split_stats(chunk.stats, patches), strict=True):
            own = {name: patch.take(each) if patch else each for name, each in chunk.arrays.items()}
            own = model.in_catchment(patch.catchment if patch else -1, own, site_of(model, own))
            yield replace(chunk, arrays=own, stats=stats)


def _mean_factors(
    model: LoadModel, window: Window, classes: np.ndarray, runoff: np.ndarray, site: SiteInputs
) -> np.ndarray:
    """Each pixel's local factors: the mean of those of its parts in and out of catchments."""
    rows = take(model.crosswalk.row_indices, classes)
    outside = model.factors(rows, runoff, site)
    if not (patches := cut_into_patches((), window, model.catchments)):
        return outside
    inside, rest = np.zeros_like(outside), np.ones(rows.shape, np.float32)
    for patch in patches:
        fractions, there = patch.fractions().astype(np.float32), site.map_arrays(patch.take)
        own = model.factors(patch.take(rows), patch.take(runoff), there, patch.catchment)
        pixels = (patch.rows * rows.shape[1] + patch.columns).ravel()
        np.subtract.at(rest.reshape(-1), pixels, fractions.ravel())
        for plane, factor in zip(inside, own, strict=True):
            np.add.at(plane.reshape(-1), pixels, (factor * fractions).ravel())
    return np.asarray(inside + outside * np.maximum(rest, 0))


def layer_bytes(model: LoadModel, pixels: int) -> int:
    """The memory that one set of the model's layers takes."""
    return 4 * pixels * (len(model.layer_names) + len(model.pollutants))


def table_labels(plan: Plan) -> dict[str, str]:
    """The columns that end each table of loads."""
    return period_column(plan[LoadModel].period) | noted(plan.note)


@dataclass(frozen=True)
class LoadsStage(Stage):
    sections = (LoadsConfig,)
    needs = (Domain, Crosswalk)
    uses = (ImperviousnessEstimate, MapPaving)
    awaits = (Totals,)
    provides = (LoadModel,)
    revises = (LoadModel,)
    may_write = (LEVELS,)

    config: LoadsConfig
    model: LoadModel
    rain_items: list[pystac.Item] = field(default_factory=list, compare=False)  # the model has it

    @classmethod
    def check_keys(cls, pipeline: PipelineFile) -> None:
        if not pipeline.has_section(LoadsConfig):
            raise ValueError("Add the section [loads], with `coefficients` and `rainfall_mm`.")
        if not pipeline.section(LoadsConfig).given("rainfall_mm", "storm_mm"):
            raise ValueError(
                "[loads]: It needs `rainfall_mm`, or `storm_mm` for one storm. Add it."
            )

    @classmethod
    def wishes(cls, plan: Plan) -> Iterable[Any]:
        config = plan.section(LoadsConfig)
        if config.weighting == "probability":
            yield KeepProbabilities("`weighting`", is_stored=False)
        if config.impervious is not None:
            yield PavingIsMeasured()

    @classmethod
    def halo(cls, plan: Plan, grid: GeoBox) -> int:
        radius_m = plan.section(LoadsConfig).retention_radius_m
        return 0 if radius_m is None else radius_in_pixels(radius_m, grid)

    @classmethod
    def plan(cls, plan: Plan) -> Self:
        return cls.of(plan, plan.section(LoadsConfig))

    @classmethod
    def of(cls, plan: Plan, config: LoadsConfig) -> Self:
        keys, grid = dict(config), plan[Domain].grid
        items: list[pystac.Item] = []
        if isinstance(rain := config.rainfall_mm, RainCollectionConfig):
            bbox = lon_lat_bounds(tuple(grid.boundingbox), crs_of(grid))
            stack, items = open_collection(rain, bbox, "rainfall")
            keys["rainfall_mm"] = Layer(stack, units=rain.units)
        if (of_map := plan.get(MapPaving)) and None in of_map.measured:
            keys["impervious"] = of_map.measured[None]
        options = LoadOptions(**keys, estimate=plan.get(ImperviousnessEstimate))
        model = LoadModel.of(plan[Crosswalk], grid, options)
        return cls(config, plan.provide(model), items)

    @property
    def items(self) -> list[pystac.Item]:
        return self.rain_items

    def describe(self, plan: Plan) -> dict[str, Any]:
        items = self.rain_items
        return {"rainfall_dates": items[0].properties[YEARS_PROPERTY]} if items else {}

    def cost(self, plan: Plan) -> Cost:
        model, pixels = self.model, plan[Domain].pixels_per_task
        rasters = [given.source for given in model.inputs.values() if hasattr(given.source, "grid")]
        # Resampling holds two coordinates a pixel, and averaging works on 2,048 points square.
        reading = 70 * max(pixels, 2048**2 if "impervious" in model.inputs else 0) if rasters else 0
        retention = 80 * pixels if model.retention else 0
        mixing = 2 * layer_bytes(model, pixels) if model.is_weighted else 0
        return Cost(
            bytes_to_read=bytes_under(rasters, model.grid),
            held_bytes=layer_bytes(model, pixels) + 4 * pixels * (len(rasters) + 1),
            scratch_bytes=max(reading, retention, mixing),
        )

    def steps(self, plan: Plan) -> list[Step]:
        return [ComputeLoads(plan[LoadModel])]

    def store_requests(self, plan: Plan) -> int:
        schema = FusedSteps((ComputeLoads(self.model),)).schema(self.model.grid, {})
        of_land_use = 2  # the classes and the confidence in them, besides any estimate
        of_land_use += bool(self.model.estimate)
        return of_land_use + sum(
            math.prod(schema.leading_shape(layer)) for layer in schema.layers.values()
        )

    def run(self, run: Run) -> None:
        """Give the model the error of any estimate of imperviousness, which is now fitted."""
        if estimate := run.plan.get(ImperviousnessEstimate):
            run.plan.revise(replace(self.model, estimate=estimate))

    def finish(self, run: Run) -> None:
        levels = self.model.levels
        run.folder.write_csv(LEVELS, levels.classes().assign(**table_labels(run.plan)))
        cutoffs = [[float(v) if np.isfinite(v) else None for v in row] for row in levels.cutoffs]
        for name, limits in zip(self.model.pollutants, cutoffs, strict=True):
            unit = load_column(name).removeprefix(name)
            run.record.setdefault(f"level_cutoffs{unit}_ha", {})[name] = limits

    def report(self, run: Run, page: Page) -> None:
        model = run.plan[LoadModel]
        page.add(
            Slot.ASSUMPTIONS,
            "loads/assumptions.html",
            assumptions=assumptions(page, model),
            coefficients=coefficients(page, model, run.plan[Totals]),
        )
