"""A chunk's sums over the ground that a scenario treats, or over that which it leaves."""

from dataclasses import replace

import numpy as np
import shapely

from stormgrid.grid.overlay import common, polygons_in
from stormgrid.landuse.legend import CLASSES
from stormgrid.loads.model import LoadModel
from stormgrid.loads.sums import RAW_LOAD, sum_mapped
from stormgrid.stages.loads.variants import under_scenario
from stormgrid.stages.steps import Chunk
from stormgrid.treatment.ground import PER_PART, no_sums
from stormgrid.treatment.scenarios import UNTREATED, Scenario
from stormgrid.zonal.sums import ALL_ZONES, ZonalSums
from stormgrid.zonal.zones import ChunkZones


def sum_ground(piece: Chunk, model: LoadModel, is_treated: bool) -> ZonalSums:
    """The `entries` of a `Ground`, for one piece of a chunk under a scenario.

    The load of treated ground is what is removed from it, so that a higher rate weighs more.
    """
    arrays, nodata_index = piece.arrays, len(model.crosswalk.legend)
    shares = 1 - arrays[UNTREATED] if is_treated else arrays[UNTREATED]
    layers = {name: shares * arrays[name] for name in ("runoff", "retained")}
    raw = arrays[RAW_LOAD]
    load = np.abs(raw - arrays["load"]) if is_treated else shares * raw
    layers |= {"load": np.where(shares == 0, np.float32(0), load), "ground": shares}
    sums = sum_mapped(piece.stats, arrays[CLASSES], nodata_index, layers)
    sums = replace(sums, area_m2=sums.layers.pop("ground"))
    return sums.at((sums.of_class != nodata_index) & (sums.area_m2 > 0))


def sum_sampled(scenario: Scenario, model: LoadModel, chunk: Chunk, is_treated: bool) -> ZonalSums:
    """The `sampled` of a `Ground`. It has no entries unless the chunk has monitored ground."""
    nothing = no_sums(len(model.pollutants), ("load",))
    if not model.local_factors:
        return nothing
    zones, parts = chunk.stats.zones, model.local_factors.parts.on(model.grid)
    shapes, indices = np.append(zones.shapes, zones.union), np.append(zones.indices, ALL_ZONES)
    at, part = parts.query(shapes, "intersects")
    shapes, pair = polygons_in(common(shapes[at], shapely.make_valid(parts.geometries[part])))
    if not len(pair):
        return nothing
    # Each pair is summed as a zone. They are called disjoint only as their union is not needed.
    pairs = ChunkZones(zones.window, pair, shapes, True)
    chunk = replace(chunk, stats=replace(chunk.stats, zones=pairs))
    pieces = under_scenario(scenario, model, chunk)
    sums = ZonalSums.merged(sum_ground(piece, model, is_treated) for piece in pieces)
    sums = sums.at(sums.zone != ALL_ZONES)
    classes = sums.of_class + PER_PART * part[sums.zone]
    zone = indices[at][sums.zone].astype(np.int64)
    return ZonalSums(zone, classes, sums.area_m2, {"load": sums.layers["load"]})
