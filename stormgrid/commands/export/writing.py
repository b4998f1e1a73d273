"""Write an export's maps on the workers, and then the files that describe them."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from stormgrid.commands.export.collection import ITEM_FILE, ExportedStore, stac_files
from stormgrid.commands.export.planes import Plane, StorePlace
from stormgrid.commands.export.tiles import FILE_OF_MAP, Tile, TileJob, WriteSmallFile, WriteTile
from stormgrid.engine.claimed_files import Written, warn_of_edit
from stormgrid.engine.lock import FencingToken
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.session import Workers
from stormgrid.grid.windows import Window
from stormgrid.io.geotiff import class_sidecar, vrt_of
from stormgrid.io.storage.files import json_bytes


def companions(tiles: Sequence[Tile]) -> dict[str, Plane]:
    """The file beside each map: a VRT of its tiles, or else the names of any classes."""
    return {
        f"{tile.plane.stem}.vrt" if tile.label else f"{tile.file}.aux.xml": tile.plane
        for tile in tiles
        if tile.label or tile.plane.band.classes
    }


@dataclass(frozen=True)
class MapWriter:
    folder: OutputFolder
    fence: FencingToken
    workers: Workers

    def write(
        self, tiles: Sequence[Tile], sources: Mapping[StorePlace, ExportedStore], catalog: str
    ) -> list[str]:
        """Write the GeoTIFFs, their companions and then the catalog. Return the maps' names."""
        beside = companions(tiles)
        # Until every tile is new, nothing may present old and new ones as one map.
        self.folder.remove(catalog)
        stems = {tile.plane.stem for tile in tiles}
        self._put(dict.fromkeys(n for n in self._earlier_files(stems) if n.endswith(".vrt")))
        kept = self._write_cogs(tiles, {p: s.store for p, s in sources.items() if p is None})
        windows: dict[str, dict[str, Window]] = defaultdict(dict)
        for tile in kept:
            windows[tile.plane.stem][tile.file] = tile.window
        small: dict[str, bytes | None] = {
            name: vrt_of(plane.grid, plane.band, windows[plane.stem])
            if name.endswith(".vrt")
            else class_sidecar(plane.band.classes)
            for name, plane in beside.items()
        }
        documents = stac_files(kept, sources, catalog)
        collection = documents.pop(catalog)
        self.folder.check(documents)
        small |= {name: json_bytes(item) for name, item in documents.items()}
        files = [tile.file for tile in kept]
        stale = self._earlier_files(stems) - {*files}
        self._put(dict.fromkeys(sorted(stale)) | small)
        self.folder.write_json(catalog, collection)
        return [*files, *beside]

    def _write_cogs(self, tiles: Sequence[Tile], given: dict[StorePlace, Any]) -> list[Tile]:
        """Write the tiles of all ground that has data in any of a store's maps, and return them."""
        task = WriteTile({tile.plane.stem: tile.plane for tile in tiles}, self.fence, given)

        def write(doing: str, own: Sequence[Tile], may_skip: bool) -> list[Written | None]:
            files = self.folder.claim([tile.file for tile in own])
            jobs = [
                TileJob(tile.plane.stem, tile.window, file, may_skip and bool(tile.label))
                for tile, file in zip(own, files, strict=True)
            ]
            return self.workers.progress.track(doing, self._run(task, jobs), len(jobs), "files")

        results = list(zip(tiles, write("Exporting", tiles, may_skip=True), strict=True))
        # An export with no data at all still has a first tile, so that it has an item.
        shown = {tile.group for tile, written in results if written} or {tiles[0].group}
        # Every item gets every layer, so that a reader finds the same assets in each.
        if blank := [tile for tile, written in results if not written and tile.group in shown]:
            write("Exporting blanks", blank, may_skip=False)
        return [tile for tile in tiles if tile.group in shown]

    def _earlier_files(self, stems: set[str]) -> set[str]:
        """The STAC items that stormgrid has claimed here, and the files of these maps."""
        return {
            name
            for name in self.folder.claimed_names()
            if re.fullmatch(ITEM_FILE, name)
            or ((match := re.fullmatch(FILE_OF_MAP, name)) and match["stem"] in stems)
        }

    def _put(self, contents: Mapping[str, bytes | None]) -> None:
        if contents:
            jobs = list(zip(self.folder.claim(list(contents)), contents.values(), strict=True))
            list(self._run(WriteSmallFile(self.fence), jobs))

    def _run(
        self, task: Callable[[Any], Written | None], jobs: Sequence[Any]
    ) -> Iterator[Written | None]:
        """Yield each job's result, and record what was written at the end, even after a failure."""
        digests = {}
        try:
            for written in self.workers.start(task, jobs):
                if written:
                    digests[written.name] = written.digest
                    if written.spare:
                        warn_of_edit(written.name, written.spare)
                yield written
        finally:
            self.folder.record(digests)
