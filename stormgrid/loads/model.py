"""The chunk function that turns classes and rainfall into runoff and loads."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, check_choice, warn
from stormgrid.grid.windows import Arrays, Window, crop
from stormgrid.jit import look_up, take
from stormgrid.landuse.imperviousness.estimator import ImperviousnessEstimate
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.class_properties import CLASS_PROPERTIES, ClassProperties
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.loads.inputs import ScalarOrRaster, open_imperviousness, open_rain, open_soils
from stormgrid.loads.land_kinds import NATURAL, land_kinds
from stormgrid.loads.levels import Levels
from stormgrid.loads.local_factors import MONITORING, LocalFactors
from stormgrid.loads.retention import Retention
from stormgrid.loads.runoff import Runoff, SiteInputs, by_soil, padded
from stormgrid.loads.site.rain import STORM, YEAR, warn_if_unlikely
from stormgrid.loads.site.soils import DUAL_CHOICES, soil_groups
from stormgrid.loads.spread import RUNOFF

KG_HA_PER_MM_MG_L = 0.01  # 1 mm on 1 ha is 10 m3, and 1 mg/L is 1 g/m3
WEIGHTINGS = ("class", "probability")
FACTORS = "local_factors"  # the array of what samples have multiplied a chunk's layers by
_NEGLIGIBLE = 0.01  # the probability of a pixel's classes that have no concentration


def site_key(name: str) -> str:
    """The name of the array that holds one of the `SiteInputs`."""
    return f"site.{name}"


@dataclass(frozen=True, kw_only=True)
class LoadOptions:
    """The settings of a load model, as `estimate_loads` describes them."""

    rainfall_mm: Any = None
    storm_mm: Any = None
    soil_groups: Any = None
    dual_groups: str = DUAL_CHOICES[0]
    missing_soil_group: Any = None
    impervious: Any = None
    runoff: str | None = None
    rain_days: float | None = None
    wet_days: float | None = None
    retention_radius_m: float | None = None
    roads: Any = None
    weighting: str = WEIGHTINGS[0]
    levels: Mapping[str, Sequence[float]] = field(default_factory=dict)
    estimate: ImperviousnessEstimate | None = (
        None  # of a layer of imperviousness that comes with the classes
    )


@dataclass(frozen=True)
class LoadModel:
    crosswalk: Crosswalk
    grid: GeoBox
    runoff: Runoff
    inputs: dict[str, ScalarOrRaster]  # by the field of `SiteInputs` that each fills
    retention: Retention | None
    is_weighted: bool
    cutoffs: Mapping[str, Sequence[float]]
    local_factors: LocalFactors | None = None
    estimate: ImperviousnessEstimate | None = field(
        default=None, compare=False
    )  # `runoff` has its method

    @classmethod
    def of(
        cls,
        crosswalk: Crosswalk,
        grid: GeoBox,
        options: LoadOptions,
        scan: bool = True,
    ) -> "LoadModel":
        """Open the inputs. `scan` reads rasters through, so that a bad value stops a run early."""
        inputs = _open_inputs(options, grid, scan)
        table, per_storm = crosswalk.table, options.storm_mm is not None
        runoff = Runoff.of(
            options.runoff,
            table,
            "impervious" in inputs,
            per_storm,
            options.rain_days,
            options.wet_days,
        )
        if options.estimate:
            runoff = replace(runoff, estimated_by=options.estimate.method)
        runoff.check(crosswalk.used_rows, "soil_group" in inputs)
        runoff.warn_if_estimate_is_unused(crosswalk.used_rows)
        if "soil_group" in inputs and not runoff.needs_soil and table.percolation is None:
            warn(
                f"soil_groups is not used: with runoff = {runoff.method!r}, "
                f"nothing in the table {table.name} depends on the soil."
            )
        rain = inputs["rainfall_mm"]
        warn_if_unlikely(STORM if per_storm else YEAR, rain.mean, isinstance(rain.source, float))
        if options.roads is not None and options.retention_radius_m is None:
            raise InputError(
                "`roads` serves only the retention adjustment. Give `retention_radius_m` too."
            )
        radius_m = options.retention_radius_m
        model = cls(
            crosswalk=crosswalk,
            grid=grid,
            runoff=runoff,
            inputs=inputs,
            retention=None
            if radius_m is None
            else Retention.of(radius_m, options.roads, table, grid),
            is_weighted=check_choice(options.weighting, WEIGHTINGS, "weighting") == "probability",
            cutoffs=options.levels,
            estimate=options.estimate,
        )
        _ = model.levels  # checks the cut-offs
        soil_group = inputs["soil_group"].mean if "soil_group" in inputs else None
        runoff.warn_if_dry(crosswalk.used_rows, model.mean_rainfall_mm, soil_group)
        return model

    @property
    def halo(self) -> int:
        return self.retention.halo if self.retention else 0

    @property
    def pollutants(self) -> tuple[str, ...]:
        return self.crosswalk.table.pollutants

    @property
    def is_uniform(self) -> bool:
        """Whether a class has the same load everywhere."""
        are_numbers = (isinstance(given.source, float) for given in self.inputs.values())
        return all(are_numbers) and not self.local_factors and not self.estimate

    @property
    def has_one_concentration_per_class(self) -> bool:
        return not self.is_weighted and not self.local_factors

    @property
    def period(self) -> str:
        return "storm" if self.runoff.per_storm else "yr"

    @property
    def layer_names(self) -> list[str]:
        """The names of the layers that it gives."""
        percolates = self.crosswalk.table.percolation is not None and "soil_group" in self.inputs
        return [
            "impervious",
            "runoff",
            "retained",
            *(["percolation"] if percolates else []),
            "load",
        ]

    @property
    def mean_rainfall_mm(self) -> float:
        """A lazy raster is not read for it unless a result depends on it, so it may be a guess."""
        return self.inputs["rainfall_mm"].mean or (50 if self.runoff.per_storm else 1_000)

    @cached_property
    def _typical_ratios(self) -> np.ndarray:
        return self.runoff.typical_ratios(self.mean_rainfall_mm)

    @cached_property
    def _concentrations(self) -> np.ndarray:
        """No runoff carries no load, even where the concentration is unknown."""
        table = self.crosswalk.table
        is_dry = np.isnan(table.concentration_mg_l) & (table.runoff_coefficient == 0)
        return np.where(is_dry, 0, table.concentration_mg_l)

    @cached_property
    def levels(self) -> Levels:
        rainfall_mm = self.mean_rainfall_mm
        unit_loads = self._concentrations * self._typical_ratios * rainfall_mm * KG_HA_PER_MM_MG_L
        return Levels.of(self.crosswalk.table, rainfall_mm, unit_loads, self.cutoffs)

    @cached_property
    def load_per_mm(self) -> np.ndarray:
        """(pollutant, class) kg/ha for each millimetre of runoff."""
        return self.crosswalk.per_class(self._concentrations) * KG_HA_PER_MM_MG_L

    @property
    def class_properties(self) -> ClassProperties:
        crosswalk = self.crosswalk

        def per_class(column: np.ndarray) -> np.ndarray:
            return crosswalk.per_class(column)[..., :-1]

        return ClassProperties(
            labels=crosswalk.legend.labels,
            names=tuple(crosswalk.row_names),
            pollutants=self.pollutants,
            runoff_ratio=per_class(self._typical_ratios),
            concentration_mg_l=per_class(self._concentrations),
            concentration_cv=per_class(crosswalk.table.concentration_cv),
            runoff_is_measured=self.runoff.ignores_class,
            is_weighted=self.is_weighted,
            period=self.period,
            spreads=self.local_factors.spreads if self.local_factors else crosswalk.table.spreads,
            impervious_error=self.estimate.error if self.estimate else None,
            runoff_per_impervious=per_class(self.runoff.slopes(self.mean_rainfall_mm))
            if self.estimate
            else None,
        )

    @property
    def attributes(self) -> dict[str, str]:
        sampled = {MONITORING: self.local_factors.to_json()} if self.local_factors else {}
        return {CLASS_PROPERTIES: json.dumps(self.class_properties.to_dict()), **sampled}

    def for_table(self, crosswalk: Crosswalk) -> "LoadModel":
        """The same place with another table, and the same runoff method if that table allows."""
        runoff = self.runoff.for_table(crosswalk.table)
        runoff.check(crosswalk.used_rows, "soil_group" in self.inputs)
        return replace(self, crosswalk=crosswalk, runoff=runoff, cutoffs={})

    def read_site(
        self, padded_window: Window, window: Window, classes: np.ndarray, given: Arrays
    ) -> SiteInputs:
        """Read the inputs over `window`. The classes, and those `given` already, have a halo."""
        values = {
            name: given[name] if name in given else source.read(self.grid, padded_window)
            for name, source in self.inputs.items()
        }
        site = SiteInputs(**values)
        if self.estimate:
            site = site._replace(impervious=given["impervious"])
        if self.retention:
            rows = take(self.crosswalk.row_indices, classes)
            ratio = self.runoff.ratio(rows, site)
            adjustment = self.retention.runoff_adjustment(rows, ratio, self.grid, padded_window)
            site = site._replace(runoff_adjustment=adjustment)
        site = site.map_arrays(lambda array: crop(array, padded_window, window))
        if not self.local_factors:
            return site
        if "sampled_row" in given:  # the map is of another year than the samples
            return site._replace(sampled_row=crop(given["sampled_row"], padded_window, window))
        rows = take(self.crosswalk.row_indices, crop(classes, padded_window, window))
        return site._replace(sampled_row=rows)

    def __call__(
        self, classes: np.ndarray, site: SiteInputs, probability: np.ndarray | None = None
    ) -> Arrays:
        """The layers of `layer_names`, before any samples. `probability` is (class, y, x)."""
        if not self.is_weighted or probability is None:
            return self._by_table(take(self.crosswalk.row_indices, classes), site)
        mixed: Arrays = {}
        is_blank = np.isnan(self._concentrations)
        unknown: dict[int, np.ndarray] = {}  # by pollutant, the probability of classes that lack it
        for row, chance in zip(self.crosswalk.row_indices, probability, strict=False):
            layers = self._by_table(np.full(classes.shape, row), site)
            for at in np.flatnonzero(is_blank[:, row : row + 1]).tolist():
                layers["load"][at], unknown[at] = layers["runoff"] * 0, unknown.get(at, 0) + chance
            for name, values in layers.items():
                values *= chance
                mixed[name] = np.add(mixed[name], values, out=values) if name in mixed else values
        for at, chance in unknown.items():  # the other classes stand in for unlikely ones
            mixed["load"][at] /= np.where(chance < _NEGLIGIBLE, 1 - chance, np.nan)
        return mixed

    def of_rows(self, rows: np.ndarray, site: SiteInputs) -> Arrays:
        """The layers of land that was not sampled itself, with any factors of its kind."""
        layers = self._by_table(rows, site)
        if not self.local_factors:
            return layers
        return self.scaled(layers, site, self.factors(rows, layers["runoff"], site))

    def _by_table(self, rows: np.ndarray, site: SiteInputs) -> Arrays:
        """Park 2004, equations 4.4 and 4.7, per unit of area."""
        layers = self.water_of_rows(rows, site)
        return layers | {"load": self.carried_by(layers["runoff"], rows)}

    def water_of_rows(self, rows: np.ndarray, site: SiteInputs) -> Arrays:
        """Every layer but the loads, before any samples."""
        table = self.crosswalk.table
        rainfall_mm = np.asarray(site.rainfall_mm, np.float32)
        runoff = self.runoff.ratio(rows, site)
        if site.runoff_adjustment is None:
            runoff *= rainfall_mm
        else:
            runoff *= rainfall_mm * site.runoff_adjustment
        layers = {
            "runoff": runoff,
            "retained": rainfall_mm - runoff,
            "impervious": self.runoff.impervious(rows, site),
        }
        if "percolation" in self.layer_names:
            percolation = by_soil(np.asarray(table.percolation), rows, site.soil_group)
            layers["percolation"] = percolation * rainfall_mm
        return layers

    @cached_property
    def kinds(self) -> np.ndarray:
        """The kind of land of each row of the table, and last one for pixels that have no class."""
        return np.append(land_kinds(self.crosswalk.table), NATURAL).astype(np.uint8)

    def local_factor(self, quantity: str, rows: np.ndarray, catchment: Any = None) -> np.ndarray:
        """What any samples multiply the runoff or a concentration by, on these rows' land."""
        if not self.local_factors:
            return np.ones(rows.shape, np.float32)
        return self.local_factors.of(quantity, catchment, self.kinds[rows])

    @cached_property
    def _sampled(self) -> list[str]:
        evidence = self.local_factors.evidence if self.local_factors else {}
        return [name for name in self.pollutants if name in evidence]

    def factors(
        self, rows: np.ndarray, runoff: np.ndarray, site: SiteInputs, catchment: int = -1
    ) -> np.ndarray:
        """What samples multiply the table's `runoff` by, and then each sampled pollutant's load.

        The pixels are taken to lie wholly in one monitored catchment, or with -1 in none. Its own
        factors hold only on land that has the use that was sampled. No pixel sheds more than its
        rain.
        """
        parts = None if catchment < 0 else np.where(rows == site.sampled_row, catchment, -1)
        wetter, rain = self.local_factor(RUNOFF, rows, parts), np.float32(site.rainfall_mm)
        np.divide(rain, runoff, out=wetter, where=(runoff > 0) & (runoff * wetter > rain))
        of_loads = (wetter * self.local_factor(name, rows, parts) for name in self._sampled)
        return np.stack([wetter, *of_loads])

    def scaled(self, layers: Arrays, site: SiteInputs, factors: np.ndarray) -> Arrays:
        """The layers, with the runoff and the loads multiplied by `factors`."""
        rain, load = np.float32(site.rainfall_mm), np.empty_like(layers["load"])
        of_loads = dict(zip(self._sampled, factors[1:], strict=True))
        for name, old, new in zip(self.pollutants, layers["load"], load, strict=True):
            np.multiply(old, of_loads.get(name, factors[0]), out=new)
        runoff = np.minimum(layers["runoff"] * factors[0], rain)
        return layers | {"runoff": runoff, "retained": rain - runoff, "load": load}

    def in_catchment(self, catchment: int, arrays: Arrays, site: SiteInputs) -> Arrays:
        """Some pixels' arrays as if they lay wholly in one monitored catchment, or with -1 in none.

        A pixel that a catchment's edge crosses holds the mean of its parts, which this undoes.
        """
        if not self.local_factors:
            return arrays
        rows, mean = take(self.crosswalk.row_indices, arrays[CLASSES]), arrays[FACTORS]
        own = self.factors(rows, arrays["runoff"] / mean[0], site, catchment)
        return self.scaled(arrays, site, own / mean) | {FACTORS: own}

    @property
    def catchments(self) -> shapely.STRtree | None:
        """The parts of any monitored catchments, which do not overlap, in pixel coordinates."""
        return self.local_factors.parts.on(self.grid) if self.local_factors else None

    def as_sampled(
        self, by_pollutant: np.ndarray, rows: np.ndarray, arrays: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """Scale the table's concentrations, or what they carry, by any local factors, in place.

        `arrays` are a chunk's. A later step may have given some of its pixels other `rows`.
        """
        for at, name in enumerate(self._sampled, 1):
            factor = self.local_factor(name, rows)
            if FACTORS in arrays:
                is_as_sampled = rows == arrays[site_key("sampled_row")]
                np.divide(arrays[FACTORS][at], arrays[FACTORS][0], out=factor, where=is_as_sampled)
            by_pollutant[self.pollutants.index(name)] *= factor
        return by_pollutant

    def carried_by(self, depth_mm: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(pollutant, ...) kg/ha in this much water from each pixel's row of the table."""
        loads = np.empty((len(self._concentrations), *rows.shape), np.float32)
        for concentrations, layer in zip(self._concentrations, loads, strict=True):
            look_up(rows.reshape(-1), padded(concentrations * KG_HA_PER_MM_MG_L), layer.reshape(-1))
            layer *= depth_mm
        return loads


def _open_inputs(options: LoadOptions, grid: GeoBox, scan: bool) -> dict[str, ScalarOrRaster]:
    per_storm = options.storm_mm is not None
    if per_storm and options.rainfall_mm is not None:
        raise InputError("Give `rainfall_mm` for a year or `storm_mm` for one storm, and not both.")
    rain = options.storm_mm if per_storm else options.rainfall_mm
    inputs = {"rainfall_mm": open_rain(rain, grid, per_storm)}
    soils = soil_groups(options.dual_groups, options.missing_soil_group)
    if options.soil_groups is not None:
        inputs["soil_group"] = open_soils(options.soil_groups, grid, soils)
    elif options.missing_soil_group is not None or soils.is_drained:
        warn("`dual_groups` and `missing_soil_group` are not used without `soil_groups`.")
    if options.impervious is not None:
        inputs["impervious"] = open_imperviousness(options.impervious, grid)
    return {
        name: given.scanned(grid) if scan or given.is_in_memory else given
        for name, given in inputs.items()
    }
