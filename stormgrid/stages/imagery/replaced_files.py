"""Files that changed on their server while their items said nothing of it.

A catalog's word stands for its files' signatures. Once a file is caught changing, later runs in
that folder ask its server, so that no chunk made from the old version is kept.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from stormgrid.catalog.scenes import Scene
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.result_cache import recall, remember
from stormgrid.io.rasters import Raster
from stormgrid.io.versions_seen import FileChangedError

_LIST = "replaced_files.json"


@contextmanager
def noting_replaced_files(folder: OutputFolder) -> Iterator[None]:
    try:
        yield
    except FileChangedError as error:
        remember(folder, _LIST, recall(folder, _LIST) | {error.file: True})
        raise


def asking_about_replaced_files(folder: OutputFolder, scenes: list[Scene]) -> list[Scene]:
    """Return the scenes, set to ask the server about any file that was once caught changing."""
    folder.check([])  # a folder that cannot be used is named as such before it is read
    if not (names := recall(folder, _LIST)):
        return scenes

    def asked(raster: Raster) -> Raster:
        return replace(raster, stated_version=None) if raster.name in names else raster

    return [
        replace(
            scene,
            bands={name: asked(band) for name, band in scene.bands.items()},
            masks=tuple(replace(mask, raster=asked(mask.raster)) for mask in scene.masks),
        )
        for scene in scenes
    ]
