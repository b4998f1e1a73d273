"""What a run costs its client when there are many watersheds. All inputs are synthetic.

    python benchmarks/many_watersheds.py [COUNTxVERTICES ...]

Each case is a whole `stormgrid run --scheduler` with `nsqd`, on a real scheduler with two workers
of 2 GiB. The outlines are in degrees, wavy, and do not touch, which spares only the workers. The
map is in EPSG:5070, and is coarse so that its pixels cost little. A watershed has about five land
uses.
"""

import math
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyogrio
import pyproj
import shapely
from affine import Affine
from cluster import cluster, run_on, show_memory
from harness import at_most, write_cog

# (outlines, vertices of each): the targets for the client's CPU-seconds and gigabytes
TARGETS = {(15_876, 1_760): (20, 1.5), (87_000, 1_760): (None, 4), (2_700_000, 32): (None, 8)}
WEST, NORTH = -1_400_000, 2_900_000
LAND_USES = np.array([21, 22, 23, 41, 82], np.uint8)


def write_watersheds(path, count, n_vertices, side_m, west=WEST, north=NORTH):
    """One outline in each square of a block in EPSG:5070, saved in degrees."""
    across, rng = math.ceil(math.sqrt(count)), np.random.default_rng(0)
    angles = np.linspace(0, 2 * np.pi, n_vertices - 1, endpoint=False)
    to_degrees = pyproj.Transformer.from_crs(5070, 4326, always_xy=True).transform
    schema = pa.schema([("huc12", pa.string()), ("geometry", pa.binary())])

    def batch(numbers):
        phase = rng.uniform(0, 2 * np.pi, (len(numbers), 1))
        waves = 0.05 * np.sin(5 * angles + phase) + 0.01 * np.sin(61 * angles + phase)
        radius = side_m * (0.43 + waves)
        x = west + (numbers[:, None] % across + 0.5) * side_m + radius * np.cos(angles)
        y = north - (numbers[:, None] // across + 0.5) * side_m + radius * np.sin(angles)
        shapes = shapely.polygons(np.stack(to_degrees(x, y), axis=-1))
        return pa.record_batch([[f"{n:012}" for n in numbers], shapely.to_wkb(shapes)], schema)

    batches = map(batch, np.array_split(np.arange(count), 1 + count * n_vertices // 1_000_000))
    pyogrio.write_arrow(
        pa.RecordBatchReader.from_batches(schema, batches),
        path,
        geometry_name="geometry",
        geometry_type="Polygon",
        crs="EPSG:4326",
    )


def write_pipeline(folder, count, n_vertices):
    """Outlines of 10 km, as HUC12s are, or smaller if so many would not fit in the country."""
    across = math.ceil(math.sqrt(count))
    side_m = min(10_000, 2_800_000 / across)
    side_px = max(3, min(24, 6_000 // across))
    write_watersheds(folder / "watersheds.gpkg", count, n_vertices, side_m)
    classes = np.random.default_rng(0).choice(LAND_USES, (across * side_px, across * side_px))
    transform = Affine(side_m / side_px, 0, WEST, 0, -side_m / side_px, NORTH)
    write_cog(folder / "map.tif", classes, "EPSG:5070", transform)
    (pipeline := folder / "pipeline.toml").write_text(
        f"[output]\nchunk = {min(1024, 40 * side_px)}\n"
        '[area]\nwatersheds = "watersheds.gpkg"\n'
        '[land_use]\nmap = "map.tif"\nlegend = "nlcd"\n'
        '[loads]\ncoefficients = "nsqd"\nrainfall_mm = 1000\n'
    )
    return pipeline


def main(cases=tuple(TARGETS)):
    """Returns what each case cost."""
    costs = {}
    for count, n_vertices in cases:
        with tempfile.TemporaryDirectory() as folder:
            pipeline = write_pipeline(Path(folder), count, n_vertices)
            with cluster(Path(folder)) as (scheduler, workers):
                run = costs[count, n_vertices] = run_on(scheduler, workers, "run", pipeline)
        print(f"{count:,} outlines of {n_vertices:,} vertices, in {run.record['chunks']:,} chunks")
        measured = {" CPU-s": run.cpu_seconds, " GB": run.peak_gb}
        targets = TARGETS.get((count, n_vertices), (None, None))
        for (unit, value), most in zip(measured.items(), targets, strict=True):
            print(at_most(value, most, unit) if most else f"{value:6.1f}{unit}")
        print(f"  the workers: {run.worker_cpu_seconds:.0f} CPU-s")
        show_memory(run)
    return costs


if __name__ == "__main__":
    main([tuple(map(int, case.split("x"))) for case in sys.argv[1:]] or tuple(TARGETS))
