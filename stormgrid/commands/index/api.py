"""Write a STAC catalog of local files, or add to one that was written so."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from stormgrid.catalog.downloads import index_folder
from stormgrid.catalog.items import new_catalog
from stormgrid.catalog.publish import CATALOG, INDEX_ID
from stormgrid.catalog.scenes import to_scenes
from stormgrid.catalog.static import links, read_json, to_item
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.errors import InputError
from stormgrid.io.storage.archives import member_link, split_member
from stormgrid.io.storage.files import require_file
from stormgrid.io.storage.urls import local_path


def product_items(paths: Sequence[Path]) -> list[dict[str, Any]]:
    found = [require_file(path, "folder or archive", folder_too=True) for path in paths]
    items = index_folder(*found)
    if not items:
        raise InputError(
            f"{', '.join(map(str, paths))} holds no USGS Landsat product, and none of HLS or "
            "Sentinel-2. Unpack a .zip first. For your own GeoTIFFs, "
            "name the bands and the date: `--bands blue,green,red --date 2023-06-01`."
        )
    return [item.to_dict(include_self_link=False, transform_hrefs=False) for item in items]


def write_index(items: Sequence[dict[str, Any]], out: Path) -> dict[str, Any]:
    """Add items to the catalog at `out`, a folder or a file. Each replaces any of its name."""
    path = out if out.suffix.lower() == ".json" else out / CATALOG
    home = local_path(path.parent).resolve()
    folder = OutputFolder(home)
    names = {f"{path.stem}-items/{item['id']}.json": item for item in items}
    scenes = to_scenes(to_item(item, str(home / name)) for name, item in names.items())
    folder.check([path.name, *names])
    earlier = read_json(str(home / path.name)) if (home / path.name).exists() else {"id": INDEX_ID}
    if earlier.get("id") != INDEX_ID:
        raise InputError(f"{path} holds a run's results. Choose another place with `--out`.")
    root = {"rel": "root", "href": f"../{path.name}", "type": "application/json"}
    for name, item in names.items():
        folder.write_json(name, _relative(item, (home / name).parent) | {"links": [root]})
    hrefs = sorted({link["href"] for link in links(earlier, "item")} | {f"./{n}" for n in names})
    catalog = new_catalog(INDEX_ID, "Scenes indexed by stormgrid.", hrefs, path.name)
    folder.write_json(path.name, catalog)
    added = [{"id": s.id, "date": str(s.time.date()), "bands": list(s.bands)} for s in scenes]
    return {"catalog": str(home / path.name), "items": len(hrefs), "scenes": added}


def _relative(item: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Make the links relative, so that the catalog and the files can move together."""
    item = json.loads(json.dumps(item))
    for asset in item["assets"].values():
        archive, member = split_member(asset["href"]) or (asset["href"], None)
        with suppress(ValueError):  # on another drive
            archive = Path(os.path.relpath(archive, folder)).as_posix()
        asset["href"] = member_link(archive, member) if member else archive
    return item
