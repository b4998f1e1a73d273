"""Project a season of the conterminous United States from measured parts. It has never been run."""

import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np
import rasterio
from real_data import DATA
from season import serving

from stormgrid.io.remote.files import RemoteFile
from stormgrid.io.storage.signing import Access

N_CHUNKS = 8_700  # 7.8 million km2 of land in chunks of 1,024 pixels, and 5 % more along its edges
N_BANDS, TILE = 7, 256
TILES_PER_REQUEST, SMALL_REQUESTS = 5, 300  # a row of tiles; a chunk's headers, masks and writes
TILES_PER_LOOK = 30  # of a band, under a chunk that is turned and shifted against them
JOB_COSTS = 4  # assumed: a job for the cube and one for the mosaic, and as much again to make them
CLOUD_WASTE = 1.5  # assumed: tiles fetched for the gaps that clouds leave, per tile of 12 looks
ROUND_TRIPS, ROUND_TRIP_SECONDS = 12, 0.03  # assumed: those that a chunk waits for, in one region
LINK_BYTES_PER_SECOND = 10e9 / 8 / 16  # assumed: 10 Gbit/s for each 16 cores


class Parts(NamedTuple):
    """Measured CPU-seconds, and the share of their time that workers are kept busy."""

    client_scenes: float
    client_per_job: float  # to send it and take its result
    client_watersheds: float
    worker_per_chunk: float  # headers, masks, stacking, the mosaic and writing, with cheap pixels
    busy_share: float


def real_tile():
    """The bytes of a tile of real reflectance as USGS packs it, and the seconds to decode it."""
    with rasterio.open(next(DATA.glob("landsat-level2/LC08*/*_SR_B5.TIF"))) as file:
        tile = file.read(1)[128 : 128 + TILE, 128 : 128 + TILE]
    packed = imagecodecs.deflate_encode(np.diff(tile, prepend=np.uint16(0)), level=6)
    start = time.process_time()
    for _ in range(500):
        imagecodecs.deflate_decode(packed, out=tile.nbytes)
    return len(packed), (time.process_time() - start) / 500


def fetching_seconds(n_bytes):
    """The CPU that one range request takes, on loopback and without TLS."""
    with tempfile.TemporaryDirectory() as folder, serving(folder, 0) as url:
        Path(folder, "a.tif").write_bytes(bytes(n_bytes))
        file, start = RemoteFile(f"{url}/a.tif", Access()), time.process_time()
        for _ in range(500):
            file.read(0, n_bytes)
        return (time.process_time() - start) / 500


def project(parts, n_looks=12):
    tile_bytes, tile_seconds = real_tile()
    request_seconds = fetching_seconds(TILES_PER_REQUEST * tile_bytes)
    n_tiles = N_CHUNKS * n_looks * N_BANDS * TILES_PER_LOOK * CLOUD_WASTE
    n_requests = n_tiles / TILES_PER_REQUEST + N_CHUNKS * SMALL_REQUESTS
    n_bytes = n_tiles * tile_bytes
    print(f"{n_looks} looks: {n_bytes / 1e12:.1f} TB in {n_requests / 1e6:.0f} million requests")
    for n_cores in (100, 1_000):
        on_workers = {
            "decoding real tiles": n_tiles * tile_seconds,
            "fetching them": n_tiles / TILES_PER_REQUEST * request_seconds,
            "the workers' other work": N_CHUNKS * parts.worker_per_chunk,
            "waiting for round trips": N_CHUNKS * ROUND_TRIPS * ROUND_TRIP_SECONDS,
        }
        terms = {name: seconds / n_cores for name, seconds in on_workers.items()}
        working = sum(terms.values())
        transfer = n_bytes / (n_cores * LINK_BYTES_PER_SECOND)
        terms |= {
            f"the network's {transfer:.0f} s, less what work hides": max(transfer - working, 0),
            "idle workers": max(working, transfer) * (1 / parts.busy_share - 1),
            "the client: scenes": parts.client_scenes,
            "the client: chunks": N_CHUNKS * JOB_COSTS * parts.client_per_job,
            "the client: watersheds": parts.client_watersheds,
        }
        print(f"On {n_cores:,} cores: {sum(terms.values()) / 60:.1f} minutes (goal: 10 on 100)")
        for name, seconds in terms.items():
            print(f"  {seconds:5.0f} s  {name}")
