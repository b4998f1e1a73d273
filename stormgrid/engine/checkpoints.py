"""Which chunks of a store are finished.

A chunk's checkpoint is written after its files. It is named after all that went into the chunk, and
holds the files' sizes and whatever the task would return. Nothing else is trusted.
"""

import io
import json
import re
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np

from stormgrid.engine.lock import FencingToken
from stormgrid.grid.windows import Window
from stormgrid.io.storage.paths import DRAFT_SUFFIX, StoragePath
from stormgrid.io.zarr.chunks import Store
from stormgrid.zonal.zones import ChunkZones

ChunkResult = dict[str, np.ndarray]
_OWN = re.compile(rf"(rims/)?(?P<chunk>\d+\.\d+)\.\w+({DRAFT_SUFFIX})?")


class Job(NamedTuple):
    window: Window
    fingerprint: str
    pieces: ChunkZones | None = None
    has_data: bool = True


@dataclass(frozen=True)
class ChunkCheckpoints:
    store: Store
    place: StoragePath
    fence: FencingToken

    def write(
        self,
        window: Window,
        fingerprint: str,
        layers: Mapping[str, np.ndarray],
        summary: ChunkResult,
    ) -> None:
        """The chunk, and then its checkpoint."""
        self.fence.check()
        sizes = self.store.write(window, layers) if layers else {}
        np.savez(
            packed := io.BytesIO(),
            allow_pickle=False,
            sizes=np.array(json.dumps(sizes).encode()),
            **summary,
        )
        (self.place / f"{self.store.name_of(window)}.{fingerprint}").write(packed.getvalue())

    def finished(self, wanted: Mapping[str, str]) -> tuple[dict[str, ChunkResult], set[str]]:
        """Given each chunk's fingerprint: the whole ones' summaries, and their files."""
        present, on_store = self.place.sizes(), self.store.place.sizes()
        chunks = [
            chunk for chunk, fingerprint in wanted.items() if f"{chunk}.{fingerprint}" in present
        ]
        summaries, files = {}, set[str]()
        with ThreadPoolExecutor(8) as pool:
            checkpoints = pool.map(
                lambda chunk: (self.place / f"{chunk}.{wanted[chunk]}").read(), chunks
            )
            for chunk, data in zip(chunks, checkpoints, strict=True):
                try:
                    summary = dict(np.load(io.BytesIO(data or b"")))
                    sizes = json.loads(summary.pop("sizes").item())
                except (BadZipFile, ValueError, EOFError, KeyError):
                    continue
                if sizes.items() <= on_store.items():
                    summaries[chunk] = summary
                    files.update(sizes)
        return summaries, files


def discard_checkpoints(place: StoragePath, kept: Mapping[str, str]) -> None:
    """All but those of these chunks and fingerprints, which also keep their rims."""
    for name in place.sizes():
        if match := _OWN.fullmatch(name):
            chunk = match["chunk"]
            if chunk not in kept or not (match[1] or name == f"{chunk}.{kept[chunk]}"):
                (place / name).delete()
