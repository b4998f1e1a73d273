"""Find scenes."""

from collections.abc import Sequence
from pathlib import Path

import pystac

from stormgrid.catalog.choice import choose
from stormgrid.catalog.criteria import Criteria, parse_bbox, parse_periods, time_of
from stormgrid.catalog.downloads import index_files, index_folder
from stormgrid.catalog.missions import parse_platforms, parse_tiers, tier_of
from stormgrid.catalog.profiles import BUILT_IN, Profile, built_in_name, find_profile
from stormgrid.catalog.sources import remember_catalog
from stormgrid.catalog.static import Trim, absolute, links, read_json, to_item, walk, whole_item
from stormgrid.errors import InputError, UnreadableError, nearest
from stormgrid.io.storage.archives import SUFFIXES
from stormgrid.io.storage.files import require_file
from stormgrid.io.storage.paths import storage_path
from stormgrid.io.storage.signing import Access
from stormgrid.io.storage.urls import BUCKET_SCHEMES, is_url, local_path, redact


def search(
    catalog: str | Path,
    bbox: Sequence[float] | None = None,
    dates: str | Sequence[str] | None = None,
    max_cloud: float | None = None,
    *,
    collections: str | Sequence[str] | None = None,
    platforms: str | Sequence[str] | None = None,
    tiers: str | Sequence[str] | None = None,
) -> list[pystac.Item]:
    """Find the scenes of a catalog.

    Tier 2 scenes, and those of Landsat 7 from 2017 on, are left out with a warning where better
    scenes of the same date range cover the place. Naming them in `tiers` or `platforms` keeps them.

    Parameters
    ----------
    catalog : str or Path
        "planetary-computer", "earth-search", "usgs-landsatlook", a profile of your own (.toml),
        a STAC API's URL, a STAC JSON or stac-geoparquet file or URL, or a folder of downloads.
    bbox : sequence of float, optional
        West, south, east and north, in degrees.
    dates : str or list of str, optional
        Such as "2023-05-01/2023-09-30", "2023-07" or "2023"; or a list of these.
    max_cloud : float, optional
        The most cloud cover, in percent. An item that states none is kept.
    collections : str or sequence of str, optional
        Those to search, in place of the profile's.
    platforms : str or sequence of str, optional
        The satellites to keep, such as "landsat-8", "LANDSAT_8", "L8" or "sentinel-2".
    tiers : str or sequence of str, optional
        Those of "T1", "T2" and "RT" to keep.

    Returns
    -------
    list of pystac.Item
        The matching scenes, oldest first, ready for `load_cube`.

    Raises
    ------
    InputError
        If no scene matches. The message says which criterion removed the last of them.

    Examples
    --------
    >>> import stormgrid
    >>> items = stormgrid.search("stac.json", dates="2020-05/2020-09", max_cloud=20)
    >>> [(item.id, str(item.datetime.date())) for item in items]
    [('town', '2020-06-01')]
    """
    names = (collections,) if isinstance(collections, str) else tuple(collections or ())
    area = None if bbox is None else parse_bbox(bbox)
    criteria = Criteria(
        area, parse_periods(dates), max_cloud, names, parse_platforms(platforms), parse_tiers(tiers)
    )
    choice = choose(find_items(catalog, criteria), criteria)
    choice.announce()
    return choice.kept


def find_items(
    catalog: str | Path,
    criteria: Criteria,
    damaged: list[UnreadableError] | None = None,
    trim: Trim = whole_item,
) -> list[pystac.Item]:
    """The matching items, oldest first. With `damaged`, unreadable downloads are listed there."""
    if profile := find_profile(catalog):
        is_narrowed = criteria.bbox and (criteria.periods or criteria.collections)
        if built_in_name(catalog) and not is_narrowed:
            raise InputError(
                f"{catalog} holds millions of scenes. Give `dates`, and a `bbox` or `watersheds`."
            )
        items = _remote_items(profile, criteria, damaged, trim)
        remember_catalog(items, catalog)
    else:
        place = catalog if is_url(str(catalog)) else local_path(catalog)
        items = _local_items(absolute(str(place), None), criteria, damaged, trim)
    name = redact(str(catalog))
    if not items:
        raise InputError(f"The catalog {name} has no items. Link to some with rel 'item'.")
    return sorted(criteria.select(items, name), key=lambda item: (time_of(item), item.id))


def _remote_items(
    profile: Profile, criteria: Criteria, damaged: list[UnreadableError] | None, trim: Trim
) -> list[pystac.Item]:
    if _is_parquet(profile.url):
        return _parquet_items(profile.url, criteria, profile.access(requester_pays=False), trim)
    if profile.url.startswith(BUCKET_SCHEMES) and not profile.url.lower().endswith("json"):
        folder = storage_path(profile.url)
        names = sorted(folder.sizes())
        items = index_files((str(folder / name) for name in names), damaged)
        if _are_preferred(items, has_catalog="catalog.json" in names):
            return items
        return list(walk(str(folder / "catalog.json"), trim=trim))
    landing = read_json(profile.url, trim)
    if not any(links(landing, "search")):
        return list(walk(profile.url, landing, trim))
    from stormgrid.catalog.api import Api  # pystac-client is of no use to workers

    collections = criteria.collections or profile.collections
    return Api(profile.url, landing, collections, trim).find(criteria)


def _is_parquet(href: str) -> bool:
    return redact(href).lower().endswith((".parquet", ".geoparquet"))


def _parquet_items(href: str, criteria: Criteria, access: Access, trim: Trim) -> list[pystac.Item]:
    from stormgrid.catalog.geoparquet import read_geoparquet  # pyarrow's datasets load slowly

    documents = read_geoparquet(href, criteria, access)
    return [to_item(trim(document), href, keep_own_link=True) for document in documents]


def _are_preferred(products: list[pystac.Item], has_catalog: bool) -> bool:
    """Whether to use a folder's products, and not its own catalog.

    The catalog may know more than file names do, unless they are those of Landsat scenes.
    """
    return any(map(tier_of, products)) if has_catalog else bool(products)


def _local_items(
    href: str, criteria: Criteria, damaged: list[UnreadableError] | None, trim: Trim
) -> list[pystac.Item]:
    path = Path(href)
    if not path.exists() and (near := nearest(path.name, BUILT_IN)):
        raise InputError(f"The catalog {path} does not exist. Did you mean {near!r}?")
    require_file(path, "catalog", folder_too=True)
    if _is_parquet(href) and path.is_file():
        return _parquet_items(href, criteria, Access(), trim)
    if path.is_dir() or path.name.lower().endswith(SUFFIXES):
        items = index_folder(path, damaged=damaged)
        path /= "catalog.json"
        if _are_preferred(items, has_catalog=path.is_file()):
            return items
        if not path.is_file():
            raise InputError(
                f"{href} holds no USGS Landsat product, whose files have names such as "
                "LC08_L2SP_016035_20230601_20230607_02_T1_SR_B4.TIF, and no HLS or Sentinel-2 "
                "product under its own names. Unpack a .zip first. For other GeoTIFFs, "
                "make a catalog with `stormgrid index FILES --bands ... --date ...`."
            )
    return list(walk(str(path), trim=trim))
