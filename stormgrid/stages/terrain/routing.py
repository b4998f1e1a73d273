"""routed.zarr: the area, runoff and loads that arrive at each cell of the DEM."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pystac
from odc.geo.geobox import GeoBox

from stormgrid.engine.checkpoints import ChunkResult, Job
from stormgrid.errors import warn
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.ground import pixel_areas_m2
from stormgrid.grid.target import Region
from stormgrid.grid.windows import DEFAULT_CHUNK, Arrays, Window, chunk_windows, shape_of
from stormgrid.io.storage.paths import ObjectPath
from stormgrid.io.zarr.checksums import list_of
from stormgrid.io.zarr.metadata import store_for
from stormgrid.io.zarr.schema import DatasetSchema, Variable, noted
from stormgrid.loads.layers import HA_PER_M2, M3_PER_MM_M2, quantity, with_units
from stormgrid.loads.model import LoadModel
from stormgrid.loads.units import is_counted
from stormgrid.report.page import Page, Slot
from stormgrid.stages.area.domain import AreaStage, Domain
from stormgrid.stages.area.mosaic import MOSAIC, Mosaic
from stormgrid.stages.base import Cost, Stage
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.terrain.basins import Streams
from stormgrid.stages.terrain.dem import WORKING_BYTES_PER_CELL, Terrain, TerrainConfig
from stormgrid.terrain.flow import Flow
from stormgrid.terrain.inputs import around
from stormgrid.terrain.routing import LAYERS_AT_ONCE, TILE, Accumulated

if TYPE_CHECKING:
    import xarray as xr

ROUTED = "routed.zarr"
_NO_FLAG = 255
_MG_L_PER_KG_M3, _CFU_100_ML_PER_BILLION_M3 = 1e3, 1e5
_WORTH_A_WARNING = 0.001  # of any one total
_VARIABLES = {
    "drained_ha": quantity("area that drains through the cell, with the cell itself", "ha"),
    "upstream_runoff": quantity("runoff from that area per {period}", "m3/{period}"),
    "upstream_load": quantity("load from that area per {period}", "kg/{period}", "pollutant"),
    "stream_concentration": quantity("mean concentration of that runoff", "mg/L", "pollutant"),
    "mapped_share": quantity("share of that area whose runoff is known", "1"),
    "load_mapped_share": quantity("share of that area whose load is known", "1", "pollutant"),
    "is_cut_off": Variable(
        Encoding("uint8", _NO_FLAG),
        {
            "long_name": "whether the catchment may run off the DEM",
            "flag_values": [0, 1],
            "flag_meanings": "whole cut_off",
        },
    ),
}


@dataclass(frozen=True)
class Routed:
    """The routed layers, with the network that they follow."""

    flow: Flow
    pollutants: tuple[str, ...]
    store: "xr.Dataset"

    def at(self, rows: np.ndarray, columns: np.ndarray) -> dict[str, np.ndarray]:
        """The figures at these cells. Those of loads are (pollutant, cell). NaN is unknown."""
        rows, columns = np.asarray(rows, np.intp), np.asarray(columns, np.intp)
        store, side = self.store, DEFAULT_CHUNK
        names = {
            "runoff_m3": "upstream_runoff",
            "load": "upstream_load",
            "mapped_share": "mapped_share",
            "load_mapped_share": "load_mapped_share",
        }
        found = {key: np.empty((*store[name].shape[:-2], len(rows))) for key, name in names.items()}
        corners = np.stack([rows, columns]) // side * side
        for top, left in np.unique(corners, axis=1).T:
            here = (corners[0] == top) & (corners[1] == left)
            for key, name in names.items():
                chunk = store[name].variable[..., top : top + side, left : left + side].values
                found[key][..., here] = chunk[..., rows[here] - top, columns[here] - left]
        return found | {
            "drained_ha": self.flow.drained_ha[rows, columns].astype(float),
            "is_cut_off": self.flow.is_cut_off[rows, columns],
        }


@dataclass(frozen=True)
class MosaicAmounts:
    """Each pixel's runoff in m3, and then its loads. Only the layers that are sliced are read."""

    store: "xr.Dataset"
    grid: GeoBox
    window: Window

    def __getitem__(self, layers: slice) -> np.ndarray:
        runoff_mm, load = self.store["runoff"].variable, self.store["load"].variable
        chosen = range(1 + len(load))[layers]
        amounts = np.empty((len(chosen), *shape_of(self.window)))
        for own, at in zip(amounts, chosen, strict=True):
            if at:
                own[:] = load[at - 1, *self.window].values * HA_PER_M2
            else:
                own[:] = runoff_mm[self.window].values * M3_PER_MM_M2
        amounts *= pixel_areas_m2(self.grid, self.window)
        return amounts


@dataclass(frozen=True)
class RoutingTask:
    """Gives a chunk of routed.zarr. Its first call routes the whole grid, so the client runs it."""

    terrain: Terrain
    pollutants: tuple[str, ...]
    mosaic_checksums: bytes | None
    source: GeoBox
    mosaic: "xr.Dataset" = field(compare=False)  # it counts by its checksums
    scratch: Path = field(compare=False)

    def schema(self, period: str, note: str | None) -> DatasetSchema:
        layers = {name: with_units(v, period, self.pollutants) for name, v in _VARIABLES.items()}
        axes = {"pollutant": np.array(self.pollutants)}
        return DatasetSchema(self.terrain.grid, layers, axes, noted(note))

    @cached_property
    def _routed(self) -> Accumulated:
        read, n_layers = partial(MosaicAmounts, self.mosaic, self.source), 1 + len(self.pollutants)
        return Accumulated.of(self.terrain.flow, read, n_layers, self.source, self.scratch)

    def __call__(self, job: Job[None]) -> tuple[Arrays, ChunkResult]:
        accumulated, flow = self._routed, self.terrain.flow
        sums, shares = accumulated.read(job.window)
        runoff_m3, load, drained_ha = sums[0], sums[1:], flow.drained_ha[job.window]
        factors = [
            _CFU_100_ML_PER_BILLION_M3 if is_counted(name) else _MG_L_PER_KG_M3
            for name in self.pollutants
        ]
        concentration = load / np.where(runoff_m3 > 0, runoff_m3, np.nan)
        concentration *= np.array(factors, np.float32)[:, None, None]
        flags = np.where(np.isnan(drained_ha), _NO_FLAG, flow.is_cut_off[job.window])
        layers = {
            "drained_ha": drained_ha,
            "upstream_runoff": runoff_m3,
            "upstream_load": load,
            "stream_concentration": concentration,
            "mapped_share": shares[0],
            "load_mapped_share": shares[1:],
            "is_cut_off": flags.astype(np.uint8),
        }
        return layers, {"mapped": accumulated.mapped, "landed": accumulated.landed}


@dataclass(frozen=True)
class RoutingStage(Stage):
    sections = (TerrainConfig,)
    needs = (AreaStage, Domain, LoadModel, Mosaic)
    uses = (Streams,)
    provides = (Terrain, Routed)
    timing, may_write = "terrain", (ROUTED,)

    terrain: Terrain
    has_opened_it: bool  # else the watersheds were delineated from it, and that stage counts it

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        if not plan.has_section(TerrainConfig):
            return None
        area, delineated = Region.of_grid("The area", plan[Domain].grid), plan.get(Streams)
        config, wanted = plan.section(TerrainConfig), [*plan[AreaStage].regions, area][0]
        terrain = plan.provide(delineated.terrain if delineated else Terrain.open(config, wanted))
        around(area, terrain.grid, "the DEM")  # refuses one that misses the area
        return cls(terrain, delineated is None)

    @property
    def items(self) -> list[pystac.Item]:
        return self.terrain.found if self.has_opened_it else []

    def describe(self, plan: Plan) -> dict[str, Any]:
        return self.terrain.figures

    @classmethod
    def report_idle(cls, page: Page) -> None:
        page.add_sentence(Slot.METHOD, "Nothing is routed downstream.")

    @property
    def _windows(self) -> list[Window]:
        return list(chunk_windows(self.terrain.grid, DEFAULT_CHUNK, DEFAULT_CHUNK))

    def cost(self, plan: Plan) -> Cost:
        """Routing is the client's work. Its three parts follow one another."""
        grid, source = self.terrain.grid, plan[Domain].grid
        n_layers = 1 + len(plan[LoadModel].pollutants)
        at_once, n_groups = min(n_layers, LAYERS_AT_ONCE), -(-n_layers // LAYERS_AT_ONCE)
        # In float64: a tile's sums, and a chunk's amounts with their copy, besides the geometry.
        moving = (8 * at_once + 40) * _pixels_within(grid, TILE)
        moving += (18 * at_once + 80) * _pixels_within(source, DEFAULT_CHUNK)
        summing = WORKING_BYTES_PER_CELL * grid.width * grid.height
        writing = (12 * n_layers + 40) * _pixels_within(grid, DEFAULT_CHUNK)
        # The mosaic is read to total it and to move it, with its runoff again for later groups.
        n_reads = 2 * (n_layers + n_groups - 1) * len(plan[Domain].windows)
        n_writes = (3 * n_layers + 2) * len(self._windows)
        return (self.terrain.cost if self.has_opened_it else Cost()) + Cost(
            tasks=len(self._windows),
            client_peak_bytes=max(moving, summing, writing),
            requests=n_reads + n_writes if isinstance(plan.folder.place, ObjectPath) else 0,
        )

    def check_pixels(self, plan: Plan) -> None:
        """Find the directions now, so that a bad DEM does not waste a mosaic."""
        self.terrain.check_covers(plan[Domain].grid)

    def run(self, run: Run) -> None:
        from stormgrid.io.zarr.open import open_store  # most runs need no xarray

        plan, model, mosaic = run.plan, run.plan[LoadModel], run.folder / MOSAIC
        pollutants = tuple(model.pollutants)
        with TemporaryDirectory(prefix="stormgrid-") as scratch:
            checksums, source = list_of(mosaic).read(), plan[Domain].grid
            task = RoutingTask(
                self.terrain, pollutants, checksums, source, open_store(mosaic), Path(scratch)
            )
            schema = task.schema(model.period, plan.note)
            store = store_for(run.folder / ROUTED, schema, DEFAULT_CHUNK)
            opened = run.session.resume(store, schema, task, [Job(w, None) for w in self._windows])
            made = map(opened.writing(task), opened.jobs_left)
            totals = opened.finish(plan.progress.track("Routing", made, len(opened.jobs_left)))[0]
        run.record["unrouted_share"] = unrouted_shares(totals, ("runoff", *pollutants))
        plan.provide(Routed(self.terrain.flow, pollutants, open_store(run.folder / ROUTED)))


def _pixels_within(grid: GeoBox, side: int) -> int:
    return min(grid.width, side) * min(grid.height, side)


def unrouted_shares(totals: ChunkResult, names: tuple[str, ...]) -> dict[str, float]:
    """The share of each of the mosaic's totals that lies on no cell of the network."""
    mapped = totals["mapped"]
    shares = np.divide(mapped - totals["landed"], mapped, np.zeros(len(names)), where=mapped > 0)
    if shares.max() > _WORTH_A_WARNING:
        warn(
            f"{shares.max():.1%} of the mosaic's {names[shares.argmax()]} lies off the DEM, in its "
            "gaps or at sea, and is not routed. Unless that is the sea, give a DEM that covers it."
        )
    return {name: round(max(float(s), 0.0), 6) for name, s in zip(names, shares, strict=True)}
