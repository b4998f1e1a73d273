"""The chunk function that turns classes and rainfall into runoff and loads."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, check_choice, warn
from stormgrid.grid.windows import Window, pad_window, relative_to
from stormgrid.io.zarr.schema import Variable
from stormgrid.jit import look_up, take
from stormgrid.loads import inputs as surfaces
from stormgrid.loads import runoff as methods
from stormgrid.loads.class_properties import CLASS_PROPERTIES, ClassProperties
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.loads.inputs import ScalarOrRaster, open_input
from stormgrid.loads.layers import OPTIONAL, load_layers
from stormgrid.loads.levels import Levels
from stormgrid.loads.retention import Retention
from stormgrid.loads.runoff import Ground, Runoff, by_soil, padded

KG_HA_PER_MM_MG_L = 0.01  # 1 mm on 1 ha is 10 m3, and 1 mg/L is 1 g/m3
WEIGHTINGS = ("class", "probability")
_LIKE_INCHES_MM = 100

Layers = dict[str, np.ndarray]


@dataclass(frozen=True)
class LoadOptions:
    """As `estimate_loads` describes them."""

    rainfall_mm: Any = None
    storm_mm: Any = None
    soil_groups: Any = None
    impervious: Any = None
    runoff: str | None = None
    rain_days: float | None = None
    retention_radius_m: float | None = None
    roads: Any = None
    weighting: str = WEIGHTINGS[0]
    levels: Mapping[str, Sequence[float]] = field(default_factory=dict)
    layers: Sequence[str] = ()


@dataclass(frozen=True)
class Site:
    """All that one window's loads depend on, apart from its classes."""

    ground: Ground
    escaping: np.ndarray | None  # from the retention adjustment


@dataclass(frozen=True)
class LoadModel:
    join: Crosswalk
    grid: GeoBox
    runoff: Runoff
    surfaces: dict[str, ScalarOrRaster]  # by the field of `Ground` that each fills
    retention: Retention | None
    is_weighted: bool
    optional: tuple[str, ...]
    cutoffs: Mapping[str, Sequence[float]]

    @classmethod
    def of(cls, join: Crosswalk, grid: GeoBox, options: LoadOptions, scan: bool) -> "LoadModel":
        """With `scan`, rasters are read through now, so that a bad value stops a run early."""
        found = _open_surfaces(options, grid, scan)
        table, per_storm = join.table, options.storm_mm is not None
        method = options.runoff or (methods.IMPERVIOUS if "impervious" in found else methods.TABLE)
        runoff = Runoff(method, table, per_storm, options.rain_days)
        runoff.check(
            [r for r in join.rows if r is not None], "soil_group" in found, "impervious" in found
        )
        if "soil_group" in found and not runoff.needs_soil and table.percolation is None:
            warn(
                f"soil_groups is not used: with runoff = {method!r}, "
                f"nothing in the table {table.name} depends on the soil."
            )
        if not per_storm and 0 < (mean := found["rainfall_mm"].mean or 0) < _LIKE_INCHES_MM:
            warn(
                f"A year's rainfall of {mean:.3g} mm looks like inches. If it is, "
                "multiply it by 25.4. For one storm, use `storm_mm`."
            )
        if options.roads is not None and options.retention_radius_m is None:
            raise InputError(
                "`roads` serves only the retention adjustment. Give `retention_radius_m` too."
            )
        radius_m = options.retention_radius_m
        retention = None if radius_m is None else Retention.of(radius_m, options.roads, table, grid)
        is_weighted = check_choice(options.weighting, WEIGHTINGS, "weighting") == WEIGHTINGS[1]
        optional = tuple(check_choice(name, OPTIONAL, "layer") for name in options.layers)
        return cls(join, grid, runoff, found, retention, is_weighted, optional, options.levels)

    @property
    def halo(self) -> int:
        return self.retention.halo if self.retention else 0

    @property
    def is_uniform(self) -> bool:
        """Whether a class has the same load everywhere."""
        return all(isinstance(surface.source, float) for surface in self.surfaces.values())

    @property
    def period(self) -> str:
        return "storm" if self.runoff.per_storm else "yr"

    @property
    def _percolates(self) -> bool:
        return self.join.table.percolation is not None and "soil_group" in self.surfaces

    @property
    def layers(self) -> dict[str, Variable]:
        names = (
            "impervious",
            "runoff",
            "retained",
            *["percolation"] * self._percolates,
            "load",
            *self.optional,
        )
        return {name: load_layers(self.period)[name] for name in names}

    @property
    def n_summed_layers(self) -> int:
        return 3 + self._percolates + len(self.join.table.pollutants)

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return {"pollutant": np.array(self.join.table.pollutants, object)}

    @cached_property
    def _typical_ratios(self) -> np.ndarray:
        return self.runoff.typical_ratios(self._mean_rainfall_mm)

    @property
    def _mean_rainfall_mm(self) -> float:
        return self.surfaces["rainfall_mm"].mean or (50 if self.runoff.per_storm else 1_000)

    @cached_property
    def _concentrations(self) -> np.ndarray:
        """No runoff carries no load, even where the concentration is unknown."""
        table = self.join.table
        return np.where(
            np.isnan(table.concentration_mg_l) & (table.runoff_coefficient == 0),
            0,
            table.concentration_mg_l,
        )

    @cached_property
    def levels(self) -> Levels:
        rainfall_mm = self._mean_rainfall_mm
        unit_loads = self._concentrations * self._typical_ratios * rainfall_mm * KG_HA_PER_MM_MG_L
        return Levels.of(self.join.table, rainfall_mm, unit_loads, self.cutoffs)

    @cached_property
    def load_per_mm(self) -> np.ndarray | None:
        """(class, pollutant) kg/ha per millimetre of runoff, unless classes are mixed."""
        return (
            None
            if self.is_weighted
            else self.join.per_class(self._concentrations).T * KG_HA_PER_MM_MG_L
        )

    @property
    def profile(self) -> ClassProperties:
        join = self.join
        columns = self._typical_ratios, self._concentrations, join.table.concentration_cv
        ratios, concentrations, spreads = (join.per_class(column)[..., :-1] for column in columns)
        is_measured = "impervious" in self.surfaces and self.runoff.method not in (
            methods.TABLE,
            methods.CURVE_NUMBER,
        )
        return ClassProperties(
            join.legend.labels,
            tuple(join.row_names),
            join.table.pollutants,
            ratios,
            concentrations,
            spreads,
            is_measured,
            self.is_weighted,
            self.period,
        )

    @property
    def attributes(self) -> dict[str, str]:
        return {CLASS_PROPERTIES: json.dumps(self.profile.to_dict())}

    def for_table(self, join: Crosswalk) -> "LoadModel":
        """The same place and method with another table, as far as that table allows."""
        usable = join.table.curve_number is not None or self.runoff.method != methods.CURVE_NUMBER
        runoff = (
            replace(self.runoff, table=join.table)
            if usable
            else Runoff(methods.TABLE, join.table, self.runoff.per_storm)
        )
        runoff.check(
            [r for r in join.rows if r is not None],
            "soil_group" in self.surfaces,
            "impervious" in self.surfaces,
        )
        return replace(self, join=join, runoff=runoff, optional=(), cutoffs={})

    def site(self, window: Window, classes: np.ndarray, blocks: Mapping[str, np.ndarray]) -> Site:
        """`classes` and `blocks` cover the window and its halo."""
        wide = pad_window(window, self.halo, self.grid)
        ground = Ground(
            **{name: s.read(self.grid, wide, blocks.get(name)) for name, s in self.surfaces.items()}
        )
        if self.retention is None:
            return Site(ground, None)
        rows = take(self.join.row_indices, classes)
        inner = relative_to(window, wide)
        escaping = self.retention.escaping(rows, self.runoff.ratio(rows, ground), self.grid, wide)
        cropped: list[Any] = [v[inner].copy() if isinstance(v, np.ndarray) else v for v in ground]
        return Site(Ground(*cropped), escaping[inner])

    def __call__(
        self, classes: np.ndarray, site: Site, probability: np.ndarray | None = None
    ) -> Layers:
        """The layers that totals need. With weighting, `probability` is (class, y, x)."""
        if not self.is_weighted or probability is None:
            return self.of_rows(take(self.join.row_indices, classes), site)
        mixed: Layers = {}
        for row, share in zip(self.join.row_indices, probability, strict=False):
            for name, values in self.of_rows(np.full(classes.shape, row), site).items():
                values *= share
                mixed[name] = mixed[name] + values if name in mixed else values
        return mixed

    def of_rows(self, rows: np.ndarray, site: Site) -> Layers:
        """Park 2004, equations 4.4 and 4.7, per unit of area."""
        table, ground = self.join.table, site.ground
        rainfall_mm = np.asarray(ground.rainfall_mm, np.float32)
        runoff = self.runoff.ratio(rows, ground)
        runoff *= rainfall_mm if site.escaping is None else rainfall_mm * site.escaping
        layers = {
            "runoff": runoff,
            "retained": rainfall_mm - runoff,
            "load": self._carried(rows, runoff),
        }
        if ground.impervious is None:
            layers["impervious"] = take(padded(table.impervious), rows)
        else:
            layers["impervious"] = np.where(
                rows < len(table.codes), ground.impervious, np.nan
            ).astype(np.float32)
        if self._percolates:
            layers["percolation"] = (
                by_soil(np.asarray(table.percolation), rows, ground.soil_group) * rainfall_mm
            )
        return layers

    def _carried(self, rows: np.ndarray, depth_mm: np.ndarray) -> np.ndarray:
        loads = np.empty((len(self._concentrations), *rows.shape), np.float32)
        for concentrations, layer in zip(self._concentrations, loads, strict=True):
            look_up(rows.reshape(-1), padded(concentrations * KG_HA_PER_MM_MG_L), layer.reshape(-1))
            layer *= depth_mm
        return loads

    def optional_layers(self, classes: np.ndarray, layers: Layers) -> Layers:
        if not self.optional:
            return {}
        rows, load = take(self.join.row_indices, classes), layers["load"]
        rainfall_mm = np.maximum(layers["runoff"] + layers["retained"], 1e-6)
        makers = {
            "concentration": lambda: padded(self.join.table.concentration_mg_l.T).T[:, rows],
            "avoided_load": lambda: self._carried(rows, layers["retained"]),
            "level": lambda: self.levels.plain(load),
            "normalised_level": lambda: self.levels.normalised(
                load * (self._mean_rainfall_mm / rainfall_mm)
            ),
        }
        return {name: makers[name]() for name in self.optional}


def _open_surfaces(options: LoadOptions, grid: GeoBox, scan: bool) -> dict[str, ScalarOrRaster]:
    if options.storm_mm is not None and options.rainfall_mm is not None:
        raise InputError("Give `rainfall_mm` for a year or `storm_mm` for one storm, and not both.")
    rain = surfaces.RAINFALL if options.storm_mm is None else surfaces.STORM
    kinds = {"rainfall_mm": rain, "soil_group": surfaces.SOIL, "impervious": surfaces.IMPERVIOUS}
    found = {}
    for name, kind in kinds.items():
        if (given := getattr(options, kind.key)) is not None or kind == rain:
            surface = open_input(kind, given, grid)
            # Percentages are told from shares by their values, and levels need the mean rainfall.
            must = kind == surfaces.IMPERVIOUS or (kind == rain and "level" in options.layers)
            found[name] = surface.scanned(grid) if scan or must else surface
    return found
