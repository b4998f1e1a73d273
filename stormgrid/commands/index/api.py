"""Make items of products or of a user's own GeoTIFFs, and write or extend a catalog of them."""

import json
import math
import os
import re
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stormgrid.catalog.criteria import parse_period
from stormgrid.catalog.downloads import index_folder
from stormgrid.catalog.items import GEOTIFF, extension, new_catalog, new_item
from stormgrid.catalog.landsat import BANDS
from stormgrid.catalog.publish import CATALOG, INDEX_ID
from stormgrid.catalog.scenes import DROP_FIELD, to_scenes
from stormgrid.catalog.static import links, read_json, to_item
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.errors import InputError, listing, suggestion, warn
from stormgrid.grid.resample import source_window
from stormgrid.grid.windows import whole
from stormgrid.io.rasters import band_count, open_raster
from stormgrid.io.storage.archives import member_link, split_member
from stormgrid.io.storage.files import require_file
from stormgrid.io.storage.urls import local_path

MASK, SKIP = "mask", "-"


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


@dataclass(frozen=True)
class OwnImage:
    """A user's own GeoTIFFs of one scene, and what the flags of `index` say of them."""

    files: Sequence[Path]
    bands: str | None  # "blue,green": one name per band, in the order of the files and within each
    date: str | None
    mask: Path | None = None
    drop: str | None = None  # "2,4"
    scale: float | None = None  # of the reflective bands
    offset: float | None = None
    nodata: float | None = None
    name: str | None = None


def own_item(image: OwnImage) -> dict[str, Any]:
    if not image.bands or not image.date:
        raise InputError(
            "Your own GeoTIFFs need both `--bands` and `--date`, such as "
            "`--bands blue,green,red --date 2023-06-01`. USGS products need neither."
        )
    files = [require_file(file, "image") for file in image.files]
    names = _words(image.bands.casefold())
    if image.mask:
        files.append(require_file(image.mask, "image"))
        names.append(MASK)
    counts = [band_count(file, "image") for file in files]
    _check_names(names, sum(counts), image.drop)
    scale = 1 if image.scale is None else image.scale
    if not 0 < scale < math.inf or not math.isfinite(image.offset or 0):
        raise InputError(
            f"--scale is {image.scale} and --offset is {image.offset}. "
            "Give a scale above 0, such as 0.0001."
        )
    if (image.scale, image.offset) != (None, None) and set(names) & set(BANDS) == {"lwir"}:
        warn("`--scale` and `--offset` are not used, because they are for the reflective bands.")
    first = open_raster(files[0], "image", band=1).grid
    assets, grids = {}, []
    for number, (file, count) in enumerate(zip(files, counts, strict=True), start=1):
        own, names = names[:count], names[count:]
        grid = open_raster(file, "image", band=1).grid
        if source_window(grid, first, whole(first), padded=False) is None:
            raise InputError(f"{file} does not overlap {files[0]}. Give the files of one scene.")
        if set(own) & set(BANDS):
            grids.append(grid)
        key = own[0] if count == 1 and own[0] != SKIP else f"image-{number}"
        bands = [_band(name, index, image) for index, name in enumerate(own, start=1)]
        assets[key] = {"href": str(file), "type": GEOTIFF, "roles": ["data"], "bands": bands}
    start = parse_period(image.date).start
    if re.search(r"\d{4}.*/.*\d{4}", image.date):
        warn(f"`--date` is a range, and a scene has one date, so it is given {start.date()}.")
    # Scenes in folders of their own often have the same file names, and one date.
    place = zlib.crc32(str(files[0].resolve()).encode())
    stem = re.sub(r"[^\w.-]+", "-", image.name or f"{files[0].stem}-{start.date()}-{place:08x}")
    item = new_item(stem, grids[0], {"datetime": start.isoformat()}, assets)
    if image.scale is not None or image.offset is not None:
        item["stac_extensions"].append(extension("raster", "2.0.0"))
    return item


def _words(text: str) -> list[str]:
    return re.findall(r"[^\s,;]+", text)


def _numbers(text: str) -> list[int]:
    try:
        return list(map(int, _words(text)))
    except ValueError:
        raise InputError(f"--drop is {text!r}. Give whole numbers, such as `--drop 2,4`.") from None


def _check_names(names: list[str], n_bands: int, drop: str | None) -> None:
    for name in names:
        if name not in (*BANDS, MASK, SKIP):
            hint = suggestion(name, (*BANDS, MASK, SKIP))
            raise InputError(f"There is no band {name!r}. {hint}")
        if name != SKIP and names.count(name) > 1:
            raise InputError(f"The band {name!r} is named twice. Index one scene at a time.")
    if len(names) != n_bands or not set(names) & set(BANDS):
        raise InputError(
            f"The files hold {n_bands} bands, and {len(names)} are named: {listing(names)}. "
            f"Name each in order, with {SKIP!r} for one to leave out."
        )
    if (MASK in names) != bool(drop):
        raise InputError(
            "A mask and its values go together: give `--mask FILE` or a band named `mask`, "
            "and the values to drop, such as `--drop 2,4`."
        )


def _band(name: str, index: int, image: OwnImage) -> dict[str, Any]:
    if name == SKIP:
        return {"name": f"unused-{index}"}
    if name == MASK:
        return {"name": name, DROP_FIELD: _numbers(image.drop or "")}
    fields = {"name": name, "nodata": image.nodata}
    if name != "lwir":
        fields |= {"raster:scale": image.scale, "raster:offset": image.offset}
    return {key: value for key, value in fields.items() if value is not None}
