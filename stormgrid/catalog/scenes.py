"""From STAC items to scenes: calibrated bands, and the layers that mask them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from functools import cached_property

import pystac
from odc.geo.geobox import GeoBox

from stormgrid.catalog import hls, landsat, mtl, sentinel2
from stormgrid.catalog.criteria import Period, cloud_cover, span_of, time_of
from stormgrid.catalog.downloads import skipping
from stormgrid.catalog.landsat import BANDS, Product
from stormgrid.catalog.sources import Listed, Source
from stormgrid.errors import InputError, UnreadableError, listing, warn
from stormgrid.grid.coordinates import centre_lon_lat
from stormgrid.grid.encoding import Encoding
from stormgrid.io.rasters import Raster

NOTE_PROPERTY = "stormgrid:note"
DROP_FIELD = "stormgrid:drop"  # on an asset or band named "mask": the values to drop
SURFACE, TOP_OF_ATMOSPHERE = "surface reflectance", "top-of-atmosphere reflectance"
COUNTS, SCALED, VALUES = "raw counts", "scaled values", "values of no stated kind"

_SENTINEL_2 = "Sentinel-2"


@dataclass(frozen=True)
class Mask:
    """A quality layer. A pixel is dropped if it has all of a pattern's bits, or a listed value."""

    raster: Raster
    patterns: tuple[int, ...] = ()
    values: tuple[float, ...] = ()


@dataclass(frozen=True)
class Scene:
    id: str
    time: datetime
    cloud_cover: float | None
    bands: dict[str, Raster]
    masks: tuple[Mask, ...]
    quantity: str  # what the reflective bands hold, once scaled
    thermal_constants: tuple[float, float] | None = None  # K1 and K2, if `lwir` is radiance
    note: str | None = None
    updated: str | None = None
    span: tuple[datetime, datetime] | None = None  # its first and last instant

    def is_within(self, period: Period) -> bool:
        return period.overlaps(*(self.span or (self.time, self.time)))

    @property
    def rasters(self) -> list[Raster]:
        return [*self.bands.values(), *(mask.raster for mask in self.masks)]

    @cached_property
    def is_remote(self) -> bool:
        return self.rasters[0].is_remote

    @property
    def is_stack(self) -> bool:
        """Whether several of the scene's bands lie in one file."""
        return len({band.href for band in self.bands.values()}) < len(self.bands)

    @cached_property
    def grids(self) -> list[GeoBox]:
        distinct = {
            (r.grid.shape.yx, r.grid.affine, r.grid.crs): r.grid for r in self.bands.values()
        }
        return list(distinct.values())

    @cached_property
    def grid(self) -> GeoBox:
        """The grid of the scene's finest band."""
        return min(self.grids, key=lambda grid: abs(grid.affine.determinant))

    @cached_property
    def day(self) -> date:
        """The local date: in the western Pacific, one pass straddles midnight UTC."""
        if self.time.time() == time(0):  # only the date is known
            return self.time.date()
        return (self.time + timedelta(hours=centre_lon_lat(self.grid)[0] / 15)).date()


def to_scenes(
    items: Iterable[pystac.Item],
    requester_pays: bool = False,
    damaged: list[UnreadableError] | None = None,
) -> list[Scene]:
    """A scene for each product. With `damaged`, unreadable ones are listed there and left out."""
    scenes: list[Scene] = []
    position: dict[str, int] = {}
    items = list(items)
    for item in items:
        with skipping(damaged):
            scene = _scene(Source(item, requester_pays))
            # USGS lists one product as two items: reflectance, and temperature.
            at = position.setdefault(scene.id, len(scenes))
            if at < len(scenes) and not scenes[at].bands.keys() & scene.bands.keys():
                main, other = sorted((scenes[at], scene), key=lambda s: -len(s.bands))
                scenes[at] = replace(main, bands=main.bands | other.bands)
            else:
                scenes.append(scene)
    if unmasked := [scene.id for scene in scenes if not any(m.values for m in scene.masks)]:
        warn(
            f"There is no QA band (`qa_pixel`) for {listing(unmasked, most=3)}, "
            "so clouds there are not masked."
        )
    return _beside_sentinel_2(scenes, items)


def _beside_sentinel_2(scenes: list[Scene], items: list[pystac.Item]) -> list[Scene]:
    """Say what is in doubt, and keep to the bands that both missions have."""
    kinds = {item.id: _kind_of(item) for item in items}
    if doubtful := [item.id for item in items if sentinel2.has_doubtful_offset(item)]:
        warn(
            f"The offset of {listing(doubtful, most=3)} is taken as stated, but Earth Search has "
            'misstated it for some such scenes. `collections = ["sentinel-2-c1-l2a"]` is safer.'
        )
    if _SENTINEL_2 in kinds.values() and any(landsat.identify(scene.id) for scene in scenes):
        warn(
            "Sentinel-2 and Landsat scenes share the cube, and their bands are alike but not the "
            "same. HLS adjusts one to the other. To keep one mission, set `platforms`."
        )
    lacks_thermal = {_SENTINEL_2, "S30"} & set(kinds.values())
    if not lacks_thermal or not any("lwir" in scene.bands for scene in scenes):
        return scenes
    warn("The thermal band is left out, because the Sentinel-2 scenes have none.")
    reflective = [
        replace(scene, bands={k: band for k, band in scene.bands.items() if k != "lwir"})
        for scene in scenes
    ]
    return [scene for scene in reflective if scene.bands]


def _kind_of(item: pystac.Item) -> str | None:
    """HLS's L30 or S30, or Sentinel-2 itself. An S30 item names Sentinel-2 as its platform too."""
    return hls.kind_of(item) or (_SENTINEL_2 if sentinel2.is_sentinel_2(item) else None)


def _scene(source: Source) -> Scene:
    item, listed = source.item, source.listed
    product = landsat.identify(item.id) or _product_of_files(listed)
    kind = None if product else _kind_of(item)
    if product:
        if re.search(r"_\d\d_(TOA|BT)$", item.id):
            raise InputError(
                f"The item {item.id} is a top-of-atmosphere ARD product, which is not read. Set "
                '`collections = ["landsat-c2ard-sr", "landsat-c2ard-st"]`.'
            )
        if product.sensor == "M":
            raise InputError(
                f"The item {item.id} is from the MSS sensor, which has no blue or shortwave "
                "infrared. Use TM, ETM+ or OLI scenes."
            )
        by_suffix = product.file_suffixes.items()
        listed = {key: listed[suffix] for suffix, key in by_suffix if suffix in listed} | listed
    elif kind:
        listed = sentinel2.layers(listed) if kind == _SENTINEL_2 else hls.layers(listed, kind)
    if kind == "S30" and "nir" in listed and listed["nir08"] is listed["nir"]:
        warn(f"{item.id} has no B8A, so B08 stands in, which HLS does not match to Landsat.")
    bands = {
        name: _band(source, listed[name], name, product, kind) for name in BANDS if name in listed
    }
    if not bands:
        raise InputError(
            f"The item {item.id} has none of the bands {listing(BANDS)}; its assets are "
            f"{listing(item.assets)}. Use those names as asset keys, or as `common_name`."
        )
    encodings = [raster.encoding for raster in bands.values()]
    scene = Scene(
        id=re.sub(r"_S[RT]$", "", item.id) if product else item.id,
        time=time_of(item),
        cloud_cover=cloud_cover(item),
        bands=bands,
        masks=_masks(source, listed, product, kind),
        quantity=_unnamed_quantity(encodings),
        note=item.properties.get(NOTE_PROPERTY),
        updated=item.properties.get("updated"),
        span=span_of(item),
    )
    if any(encoding.is_float for encoding in encodings):
        return scene
    if kind:
        is_level_1 = kind == _SENTINEL_2 and sentinel2.is_level_1(item)
        return replace(scene, quantity=TOP_OF_ATMOSPHERE if is_level_1 else SURFACE)
    if product is None:
        return scene
    if product.level == 2:
        return replace(scene, quantity=SURFACE)
    return _calibrated(scene, product, source)


def _band(
    source: Source, band: Listed, name: str, product: Product | None, kind: str | None
) -> Raster:
    if kind:
        return (sentinel2 if kind == _SENTINEL_2 else hls).band_raster(source, band, name)
    return source.raster(band, f"{name} band", product.encoding(name) if product else None)


def _unnamed_quantity(encodings: list[Encoding]) -> str:
    if any(encoding.scale != 1 for encoding in encodings):
        return SCALED
    return VALUES if any(encoding.is_float for encoding in encodings) else COUNTS


def _product_of_files(listed: dict[str, Listed]) -> Product | None:
    """The product that an item's Level-2 files are named after, though the item is not."""
    names = [listed[band].href.rpartition("/")[2] for band in BANDS if band in listed]
    is_level_2 = names and all(re.search(r"_S[RT]_B\d+\.TIF", n, re.IGNORECASE) for n in names)
    return landsat.identify(names[0]) if is_level_2 else None


def _masks(
    source: Source, listed: dict[str, Listed], product: Product | None, kind: str | None
) -> tuple[Mask, ...]:
    # 0 is no real value of Landsat's cloud bands, but it is what clipping tools pad with.
    rules: dict[str, tuple[tuple[int, ...], tuple[float, ...]]] = {
        "qa_pixel": (landsat.QA_PIXEL_PATTERNS, (0,)),
        "bqa": (landsat.BQA_PATTERNS, (0,)),
        "scl": ((), sentinel2.SCL_DROPPED),
    }
    if product:
        rules["qa_radsat"] = product.radsat_patterns, ()
    if kind in hls.BAND_NUMBERS:
        rules["fmask"] = hls.FMASK_PATTERNS, (hls.FMASK_FILL,)
    if "mask" in listed and (drop := listed["mask"].fields.get(DROP_FIELD)):
        rules["mask"] = (), tuple(drop)
    flags = Encoding("uint16") if product else None
    return tuple(
        Mask(source.raster(listed[key], "QA band", flags), *rule)
        for key, rule in rules.items()
        if key in listed
    )


def _calibrated(scene: Scene, product: Product, source: Source) -> Scene:
    """Level-1 digital numbers as top-of-atmosphere reflectance and radiance, by the MTL."""
    key = next((key for key in mtl.KEYS if key in source.listed), None)
    if key is None:
        raise InputError(
            f"The Level-1 product {scene.id} has no MTL file, which its calibration needs. "
            "Put its _MTL.txt beside the bands, or use Level-2."
        )
    metadata = mtl.read_mtl(source.href(source.listed[key]), source.access)
    bands, numbers = {}, product.band_numbers
    for name, raster in scene.bands.items():
        quantity = "RADIANCE" if name == "lwir" else "REFLECTANCE"
        scale, offset = metadata.rescaling(quantity, numbers[name])
        bands[name] = replace(raster, encoding=replace(raster.encoding, scale=scale, offset=offset))
    constants = metadata.thermal_constants(numbers["lwir"]) if "lwir" in bands else None
    return replace(scene, bands=bands, quantity=TOP_OF_ATMOSPHERE, thermal_constants=constants)


def are_comparable(first: str, second: str) -> bool:
    """Whether two quantities may share a composite or a model, as far as their names tell."""
    pair = {first, second}
    return len(pair) == 1 or VALUES in pair or (SCALED in pair and COUNTS not in pair)
