"""From STAC items to scenes: calibrated bands, and the layers that mask them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from functools import cached_property

import pystac
from odc.geo.geobox import GeoBox

from stormgrid.catalog import landsat, mtl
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
    def grids(self) -> list[GeoBox]:
        distinct = {
            (r.grid.shape.yx, r.grid.affine, r.grid.crs): r.grid for r in self.bands.values()
        }
        return list(distinct.values())

    @cached_property
    def grid(self) -> GeoBox:
        """The grid of its finest band."""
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
    """With `damaged`, scenes with an unreadable file are listed there and left out."""
    scenes: list[Scene] = []
    position: dict[str, int] = {}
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
    return scenes


def _scene(source: Source) -> Scene:
    item, listed = source.item, source.listed
    product = landsat.identify(item.id) or _product_of_files(listed)
    if product:
        if product.sensor == "M":
            raise InputError(
                f"The item {item.id} is from the MSS sensor, which has no blue or shortwave "
                "infrared. Use TM, ETM+ or OLI scenes."
            )
        by_suffix = product.file_suffixes.items()
        listed = {key: listed[suffix] for suffix, key in by_suffix if suffix in listed} | listed
    bands = {
        name: source.raster(
            listed[name], f"{name} band", product.encoding(name) if product else None
        )
        for name in BANDS
        if name in listed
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
        masks=_masks(source, listed, product),
        quantity=_unnamed_quantity(encodings),
        note=item.properties.get(NOTE_PROPERTY),
        updated=item.properties.get("updated"),
        span=span_of(item),
    )
    if product is None or any(encoding.is_float for encoding in encodings):
        return scene
    if product.level == 2:
        return replace(scene, quantity=SURFACE)
    return _calibrated(scene, product, source)


def _unnamed_quantity(encodings: list[Encoding]) -> str:
    if any(encoding.scale != 1 for encoding in encodings):
        return SCALED
    return VALUES if any(encoding.is_float for encoding in encodings) else COUNTS


def _product_of_files(listed: dict[str, Listed]) -> Product | None:
    """An item with a name of its own may still point at Level-2 files under their USGS names."""
    names = [listed[band].href.rpartition("/")[2] for band in BANDS if band in listed]
    is_level_2 = names and all(re.search(r"_S[RT]_B\d+\.TIF", n, re.IGNORECASE) for n in names)
    return landsat.identify(names[0]) if is_level_2 else None


def _masks(source: Source, listed: dict[str, Listed], product: Product | None) -> tuple[Mask, ...]:
    # 0 is no real value of Landsat's cloud bands, but it is what clipping tools pad with.
    rules: dict[str, tuple[tuple[int, ...], tuple[float, ...]]] = {
        "qa_pixel": (landsat.QA_PIXEL_PATTERNS, (0,)),
        "bqa": (landsat.BQA_PATTERNS, (0,)),
    }
    if product:
        rules["qa_radsat"] = product.radsat_patterns, ()
    if source.item.id.startswith("HLS."):
        rules["fmask"] = landsat.HLS_PATTERNS, (255,)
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
        scale, offset = metadata.rescaling(
            "RADIANCE" if name == "lwir" else "REFLECTANCE", numbers[name]
        )
        bands[name] = replace(raster, encoding=replace(raster.encoding, scale=scale, offset=offset))
    constants = metadata.thermal_constants(numbers["lwir"]) if "lwir" in bands else None
    return replace(scene, bands=bands, quantity=TOP_OF_ATMOSPHERE, thermal_constants=constants)


def are_comparable(first: str, second: str) -> bool:
    """Whether two quantities may share a composite or a model, as far as their names tell."""
    pair = {first, second}
    return len(pair) == 1 or VALUES in pair or (SCALED in pair and COUNTS not in pair)
