"""Facts about Landsat products, from the USGS product guides."""

import re
from dataclasses import dataclass
from datetime import datetime

from stormgrid.grid.encoding import Encoding
from stormgrid.io.names import time_in_name

BANDS = ("blue", "green", "red", "nir08", "swir16", "swir22", "lwir")
REFLECTANCE = Encoding("uint16", 0, 0.0000275, -0.2)  # Collection 2 Level-2
TEMPERATURE = Encoding("uint16", 0, 0.00341802, 149.0)  # kelvin

# A pixel is dropped if it has every bit of any one pattern.
# QA_PIXEL: fill, dilated cloud, cirrus, cloud, shadow, snow. Bit 6, "clear", is of no use: it is
# off for TM's water and on for OLI's shadow.
QA_PIXEL_PATTERNS = tuple(1 << bit for bit in range(6))
QA_PIXEL_WATER = 1 << 7
_DROPPED_PIXEL, _TERRAIN_OCCLUSION = 1 << 9, 1 << 11  # QA_RADSAT, of TM and ETM+, and of OLI
# Collection 1's BQA: fill, terrain or dropped pixel, two saturation bits, cloud, medium or high
# cloud confidence, then high confidence of shadow, snow and cirrus.
BQA_PATTERNS = (*(1 << bit for bit in (0, 1, 2, 3, 4, 6)), 3 << 7, 3 << 9, 3 << 11)

# A U.S. Analysis Ready Data (ARD) tile has a region for a level, a tile for a path and row, and no
# tier. Its bands, scales and QA bits are those of Level-2.
PRODUCT_ID = re.compile(
    r"L(?P<sensor>[COTEM])0(?P<satellite>\d)_((?P<level>L[12][A-Z]{2})|CU|AK|HI)_(?P<path_row>\d{6})_"
    r"(?P<acquired>\d{8})(_(?P<processed>\d{8}))?_(?P<collection>\d\d)"
    r"(?(level)_(?P<tier>T1|T2|RT)|(?!\d))",
    re.IGNORECASE,
)
_OLI_BANDS = ("2", "3", "4", "5", "6", "7", "10")
_TM_BANDS = ("1", "2", "3", "4", "5", "7", "6")


@dataclass(frozen=True)
class Product:
    """What a product identifier says."""

    sensor: str
    satellite: int
    level: int
    collection: int
    acquired: datetime

    @property
    def band_numbers(self) -> dict[str, str]:
        """Each band's number, as it stands in file names and in the MTL."""
        numbers = dict(zip(BANDS, _OLI_BANDS if self.satellite >= 8 else _TM_BANDS, strict=True))
        if (self.satellite, self.level) == (7, 1):
            numbers["lwir"] = "6_VCID_1"  # low gain, which does not saturate over hot pavement
        return numbers

    @property
    def file_suffixes(self) -> dict[str, str]:
        """Each asset's key, by how its file's name ends, in lower case and without `.tif`."""
        suffixes = {}
        for band, number in self.band_numbers.items():
            level_2_prefix = "st_" if band == "lwir" else "sr_"
            prefix = "" if self.level == 1 else level_2_prefix
            suffixes[f"{prefix}b{number.lower()}"] = band
        quality = ("bqa",) if self.collection == 1 else ("qa_pixel", "qa_radsat")
        return suffixes | {key: key for key in (*quality, "mtl.txt", "mtl.json", "mtl.xml")}

    @property
    def radsat_patterns(self) -> tuple[int, ...]:
        """QA_RADSAT's bits for saturation in the six reflective bands, and for ground not seen."""
        saturated = (1 << (int(n) - 1) for band, n in self.band_numbers.items() if band != "lwir")
        return *saturated, _TERRAIN_OCCLUSION if self.satellite >= 8 else _DROPPED_PIXEL

    def encoding(self, band: str) -> Encoding:
        """Level-1 digital numbers get their scale from the MTL."""
        if self.level == 1:
            return Encoding("uint16" if self.satellite >= 8 else "uint8", 0)
        return TEMPERATURE if band == "lwir" else REFLECTANCE


def identify(text: str) -> Product | None:
    match = PRODUCT_ID.search(text)
    if match is None or (acquired := time_in_name(match["acquired"], "%Y%m%d")) is None:
        return None
    return Product(
        sensor=match["sensor"].upper(),
        satellite=int(match["satellite"]),
        level=int(match["level"][1]) if match["level"] else 2,
        collection=int(match["collection"]),
        acquired=acquired,
    )
